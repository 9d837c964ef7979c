"""Value at risk and expected shortfall for each day, from what was known the day before."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import require_count, require_probability
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations, InnovationSource, beyond_sample
from jaxvol.forecasting.one_step import return_tail
from jaxvol.forecasting.several_days import over_several_days
from jaxvol.forecasting.simulated_paths import PathSimulator, path_count
from jaxvol.warnings import DataWarning, warn, warn_of_series


@dataclass(frozen=True)
class RiskSpec:
    """The quantile at `level` of the sum of `horizon` returns, or the mean below it."""

    level: float
    kind: Literal["var", "es"]
    source: InnovationSource
    horizon: int = 1
    n_paths: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_probability("level", self.level, example="0.01 for the worst 1%")
        require_count("horizon", self.horizon)
        if self.n_paths is not None:
            require_count("n_paths", self.n_paths, minimum=2)
        require_count("seed", self.seed, minimum=0)
        path_count(self.n_paths, self.horizon)

    @property
    def shortfall(self) -> bool:
        return self.kind == "es"


def daily_risks(
    fitted: FittedState, specs: Sequence[RiskSpec], *, later_only: bool = False
) -> tuple[list[Floats], Mask]:
    """Return each spec's series x time, and which series had a level outside their tail.

    The specs share the paths, and those of one source its fitted tail. With `later_only`, the
    days are the rows after those fitted.
    """
    innovations_from = cache(lambda source: source.innovations(fitted))
    paths = cache(partial(fitted.model_paths, later_only=later_only))
    times = slice(later_only * len(fitted.in_sample.dates), -1)
    found, outside = [], np.zeros(len(fitted.estimates.params), dtype=bool)
    for spec in specs:
        innovations: Innovations = innovations_from(spec.source)
        if spec.horizon > 1:
            values = over_several_days(
                PathSimulator(
                    innovations,
                    np.empty((spec.horizon, 0)),
                    path_count(spec.n_paths, spec.horizon),
                    spec.seed,
                ),
                spec.level,
                spec.shortfall,
                later_only,
            )
            if spec.shortfall:
                values[innovations.infinite_mean()[:, None] & ~np.isnan(values)] = -np.inf
        else:
            days = partial(FittedState.outputs, later_only=later_only)
            values = return_tail(innovations, spec.level, spec.shortfall, days, paths, times)
        found.append(values)
        outside |= innovations.outside(spec.level)
    return found, outside


def warn_of_outside(outside: Mask, names: pd.Index, level: float, method: str) -> None:
    message = (
        f"The level {level:g} lies beyond the most extreme residual for $count series ($names), "
        "so the result understates the risk. Use method='evt' or 'model'."
    )
    if method == "evt":
        message = (
            f"The level {level:g} lies outside the fitted tail for $count series ($names), so "
            "there the empirical quantile stands in. Give a larger k=, or a smaller level."
        )
    warn_of_series(names, outside, message)


def warn_of_few_paths(level: float, n_paths: int) -> None:
    if beyond_sample(level, n_paths):
        needed = 1 / min(level, 1 - level)
        warn(
            f"The level {level:g} lies beyond the most extreme of {n_paths:,} simulated paths, so "
            f"the result understates the risk. Give n_paths well above {needed:,.0f}.",
            DataWarning,
        )


def warn_of_infinite(values: Floats, names: pd.Index) -> None:
    message = (
        "For $count series ($names) the fitted tail has no mean, so the expected shortfall is "
        "minus infinity. Look for stale prices and outliers, or use method='empirical'."
    )
    warn_of_series(names, np.isneginf(values).any(axis=1), message)
