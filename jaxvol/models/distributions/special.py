"""The functions of `scipy.special`, imported on first use because fitting needs none of them."""

from collections.abc import Callable
from importlib import import_module

from jaxvol._util.typing import Floats


def __getattr__(name: str) -> Callable[..., Floats]:
    if name.startswith("_"):
        raise AttributeError(name)
    function: Callable[..., Floats] = getattr(import_module("scipy.special"), name)
    return function
