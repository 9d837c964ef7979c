"""The warnings that jaxvol gives."""

import sys
import warnings
from collections.abc import Sequence
from types import FrameType

_NAMES_SHOWN = 5


class JaxvolWarning(UserWarning):
    """The base of every warning from jaxvol."""


class DataWarning(JaxvolWarning):
    """Some of the data cannot be used, or looks wrong."""


class ConvergenceWarning(JaxvolWarning):
    """The search for some series' estimates did not end at a maximum."""


class EngineWarning(JaxvolWarning):
    """A slower engine ran than the one preferred."""


def warn(message: str, category: type[JaxvolWarning]) -> None:
    """Warn at the line of the user's code that called into jaxvol."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxvol":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def some_of(names: Sequence[object]) -> str:
    """List the first few names, and count the rest."""
    shown = ", ".join(map(str, names[:_NAMES_SHOWN]))
    rest = len(names) - _NAMES_SHOWN
    return f"{shown} and {rest:,} more" if rest > 0 else shown
