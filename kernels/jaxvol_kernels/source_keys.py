"""Keys that name compiled code by what it is made from, so that a later process traces nothing.

Only objects of registered packages have one, since only their source is watched for changes.
"""

import dataclasses
import hashlib
import os
import sys
import time
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import jax
import llvmlite

_PLAIN = str, int, float, type(None), Enum
# Each package's folder, and when it began to be imported.
_folders = {"jaxvol_kernels": (os.path.dirname(__file__), time.time())}


class _ForeignError(Exception):
    """Some code lies outside the registered packages."""


def register_package(name: str, imported_at: float) -> None:
    """Let an imported package's functions and frozen dataclasses be known by name and value."""
    _folders[name] = sys.modules[name].__path__[0], imported_at


def registered_modules() -> list[ModuleType]:
    """Return the modules of the registered packages that have been imported."""
    loaded = list(sys.modules.items())
    return [module for name, module in loaded if name.partition(".")[0] in _folders]


def source_key(*things: object) -> str | None:
    """Return text that changes with these things and with their code, or None if there is none."""
    modules: set[str] = set()
    try:
        text = _described(things, modules)
        settings = [_settings(name) for name in sorted(modules)]
    except _ForeignError:
        return None
    if None in (stamps := [_stamp(*each) for _, each in sorted(_folders.items())]):
        return None
    return repr((text, settings, stamps, jax.__version__, llvmlite.__version__))


def _described(thing: Any, modules: set[str]) -> str:
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if isinstance(thing, tuple | list):
        return f"({','.join(_described(each, modules) for each in thing)})"
    if isinstance(thing, type) or (isinstance(thing, FunctionType) and not thing.__closure__):
        if not _is_ours(thing) or "<" in thing.__qualname__:
            raise _ForeignError
        modules.update(x.__module__ for x in getattr(thing, "__mro__", [thing]) if _is_ours(x))
        return f"{thing.__module__}.{thing.__qualname__}"
    if dataclasses.is_dataclass(thing):
        values = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
        return _described((type(thing), values), modules)
    raise _ForeignError


def _is_ours(thing: Any) -> bool:
    return thing.__module__.partition(".")[0] in _folders


def _settings(module: str) -> list[str]:
    """Return a module's constants, and raise if a function in it has been replaced from outside."""
    constants = []
    for name, value in list(vars(sys.modules[module]).items()):
        if name.isupper() and isinstance(value, (*_PLAIN, tuple)):
            constants.append(f"{name}={value!r}")
        elif isinstance(value, type) and value.__module__ == module:
            for member in vars(value).values():
                _require_unpatched(getattr(member, "fget", member))
        else:
            _require_unpatched(value)
    return constants


def _require_unpatched(value: Any) -> None:
    if isinstance(value, FunctionType) and not _is_ours(value):
        package = value.__module__.partition(".")[0]
        is_generated = package.startswith("namedtuple_")
        if not (is_generated or package in (*sys.stdlib_module_names, "jax", "numpy")):
            raise _ForeignError


@cache
def _stamp(folder: str, imported_at: float) -> str | None:
    """Digest the source files, unless they may not be the ones that this process runs."""
    digest, paths = hashlib.sha256(), sorted(Path(folder).rglob("*.py"))
    try:
        for path in paths:
            digest.update(hashlib.sha256(path.read_bytes()).digest())
            if path.stat().st_ctime > imported_at:
                return None
    except OSError:
        return None
    return digest.hexdigest() if paths else None
