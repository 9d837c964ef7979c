"""The warnings that jaxvol gives."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

# Sizes this far apart suggest other units: per cent against decimals is a factor of 100, and a
# poor model is rarely out by more than 3.
SUSPECT_FACTOR = 20.0

_NAMES_SHOWN = 5
_muted = ContextVar("muted", default=False)


class JaxvolWarning(UserWarning):
    """The base of every warning from jaxvol."""


class DataWarning(JaxvolWarning):
    """Some of the data cannot be used, or looks wrong."""


class ConvergenceWarning(JaxvolWarning):
    """The search for some series' estimates did not end at a maximum."""


class RegimeWarning(JaxvolWarning):
    """The fitted regimes of some series mean little."""


class EngineWarning(JaxvolWarning):
    """A slower engine ran than the one preferred."""


def warn(message: str, category: type[JaxvolWarning]) -> None:
    """Warn at the line of the user's code that called into jaxvol."""
    if _muted.get() and category is not EngineWarning:
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxvol":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def muted() -> Iterator[None]:
    """Hold back this thread's warnings about series, for a caller that gives its own summary."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def some_of(names: Sequence[object]) -> str:
    """List the first few names, and count the rest."""
    shown = ", ".join(map(str, names[:_NAMES_SHOWN]))
    rest = len(names) - _NAMES_SHOWN
    return f"{shown} and {rest:,} more" if rest > 0 else shown
