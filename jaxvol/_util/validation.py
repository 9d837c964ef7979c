"""Checks of the arguments of public functions, and the limits on their sizes."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real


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


# The largest counts that a user may ask for. docs/limits.md states them.

# By the argument's name. One that is absent costs no more for being large, as `window` does.
LIMITS = {
    "horizon": 100_000,
    "n_paths": 10_000_000,
    "n_boot": 1_000_000,
    "replicates": 10_000_000,
    "n_obs": 100_000_000,
    "burn": 10_000_000,
    "n_series": 10_000_000,
    "lags": 100_000,
    "points": 10_000_000,
    "max_breaks": 100_000,
    "threads": 4_096,
    "workers": 1_024,
}
OTHER_COUNTS = 10**12
# The numbers in one result, which take 8 GB.
MAX_CELLS = 10**9
# The steps of one series' paths, which are in memory together, with several arrays for each.
MAX_PATH_STEPS = 10**8
# One matrix then takes 0.8 GB, and its eigenvectors take minutes.
MAX_SERIES_IN_COVARIANCE = 10_000
MAX_SERIES_IN_FULL_LIKELIHOOD = 50


def require_cells(**sizes: int) -> None:
    _require_product(MAX_CELLS, sizes)


def require_path_steps(n_paths: int, horizon: int) -> None:
    _require_product(MAX_PATH_STEPS, {"n_paths": n_paths, "horizon": horizon})


def _require_product(limit: int, sizes: dict[str, int]) -> None:
    if (product := math.prod(map(int, sizes.values()))) > limit:
        factors = " x ".join(f"{name} ({size:,})" for name, size in sizes.items())
        raise ValueError(
            f"{factors} is {product:,}, and the limit is {limit:,}. "
            "Ask for less, or do the work in parts."
        )
