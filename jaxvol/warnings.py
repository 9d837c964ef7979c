"""The warnings that jaxvol gives."""

import re
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from string import Template
from types import FrameType
from typing import Any

# Sizes this far apart suggest other units: per cent against decimals is a factor of 100, and a
# poor model is rarely out by more than 3.
SUSPECT_FACTOR = 20.0

_NAMES_SHOWN = 5
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_muted = ContextVar("muted", default=False)
_given: ContextVar[set[str] | None] = ContextVar("given", default=None)


class JaxvolWarning(UserWarning):
    """The base of every warning from jaxvol."""


class DataWarning(JaxvolWarning):
    """Some of the data cannot be used, or looks wrong."""


class FlagWarning(DataWarning):
    """Some series, or their fits, have a flag."""


class RevisionWarning(DataWarning):
    """New rows have replaced some of the data that a fit held."""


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
    if (given := _given.get()) is not None:
        if message in given:
            return
        given.add(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxvol":
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


def names_at(names: Any, positions: Any) -> list[Any]:
    """Return the names at these positions, without a pass over the others where they are many."""
    if hasattr(names, "take"):
        return names.take(positions).tolist()
    listed = list(names)
    return [listed[position] for position in positions]


def warn_of_series(
    names: Collection[object],
    affected: Any,
    message: str,
    category: type[JaxvolWarning] = DataWarning,
) -> None:
    """Warn once, if the mask holds any. $count in the message is as "2 of 40", and $names a few."""
    import numpy as np  # The command's help imports this module, and must not wait for NumPy.

    if len(positions := np.flatnonzero(affected)):
        chosen = names_at(names, positions)
        count, shown = f"{len(chosen):,} of {len(names):,}", some_of(list(dict.fromkeys(chosen)))
        warn(Template(message).safe_substitute(count=count, names=shown), category)


@contextmanager
def muted() -> Iterator[None]:
    """Hold back this thread's warnings about series, for a caller that gives its own summary."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@contextmanager
def without_repeats() -> Iterator[None]:
    """Give each warning once, for a caller that reads the same input for several models."""
    token = _given.set(set())
    try:
        yield
    finally:
        _given.reset(token)


def printable(text: object) -> str:
    """Spell out control characters, by which a name could command a terminal or break a line."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))


def some_of(names: Sequence[object]) -> str:
    """List the first few names, and count the rest."""
    shown = ", ".join(map(printable, names[:_NAMES_SHOWN]))
    rest = len(names) - _NAMES_SHOWN
    return f"{shown} and {rest:,} more" if rest > 0 else shown
