"""The largest counts that a user may ask for. docs/limits.md states them."""

import math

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
