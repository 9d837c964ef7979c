"""Checks of the arguments of public functions."""

from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real

from jaxvol._util.limits import LIMITS, OTHER_COUNTS


def nearest(word: object, known: Collection[str]) -> str:
    """Return a sentence that suggests the known word most like this one, if any is."""
    spellings = {name.lower(): name for name in known}
    matches = get_close_matches(str(word).lower(), spellings, n=1, cutoff=0.5)
    return f" Did you mean {spellings[matches[0]]!r}?" if matches else ""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.{nearest(value, choices)}")


def require_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    if int(value) > (limit := LIMITS.get(name, OTHER_COUNTS)) and name != "seed":
        raise ValueError(f"{name} is {value:,}, and the limit is {limit:,}. Ask for less.")
    return int(value)


def require_probability(name: str, value: object, example: str = "0.95 for 95%") -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be between 0 and 1 ({example}), not {value!r}.")
    return float(value)


def require_bool(name: str, value: object) -> None:
    import numpy as np  # `jaxvol --help` loads this module, and must stay light.

    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
