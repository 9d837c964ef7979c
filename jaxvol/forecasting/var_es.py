"""Value at risk and expected shortfall for each day, from what was known the day before."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from jaxvol._util.limits import require_path_steps
from jaxvol._util.typing import Floats, Mask, Scalars
from jaxvol._util.validation import require_count, require_probability
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations, InnovationSource, beyond_sample
from jaxvol.forecasting.simulated_paths import draw_rows, tail_of_sample
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params
from jaxvol.parallel.chunks import CELLS_PER_CHUNK
from jaxvol.warnings import DataWarning, warn, warn_of_series
from jaxvol_kernels import Order, Panel


@dataclass(frozen=True)
class RiskSpec:
    """The quantile at `level` of the sum of `horizon` returns, or the mean below it."""

    level: float
    kind: Literal["var", "es"]
    source: InnovationSource
    horizon: int = 1
    n_paths: int = 5_000
    seed: int = 0

    def __post_init__(self) -> None:
        require_probability("level", self.level, example="0.01 for the worst 1%")
        require_count("horizon", self.horizon)
        require_count("n_paths", self.n_paths, minimum=2)
        require_count("seed", self.seed, minimum=0)
        require_path_steps(self.n_paths, self.horizon)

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
    # Put off until after a tail, whose residuals bring the paths with them.
    paths = cache(lambda: fitted.later_paths if later_only else fitted.paths)
    found, outside = [], np.zeros(len(fitted.estimates.params), dtype=bool)
    for spec in specs:
        innovations: Innovations = innovations_from(spec.source)
        if spec.horizon > 1:
            values = _over_several_days(innovations, spec, later_only)
            if spec.shortfall:
                values[innovations.infinite_mean()[:, None] & ~np.isnan(values)] = -np.inf
        else:
            days = partial(FittedState.outputs, later_only=later_only)
            tail = innovations.tail(spec.level, spec.shortfall, days)
            values = paths().mean + paths().volatility * tail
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


def _flat_state(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    # A state may be empty, and the first output tells which days have one.
    return jnp.zeros(()), *ravel_pytree(state)[0]


def _over_several_days(innovations: Innovations, spec: RiskSpec, later_only: bool) -> Floats:
    """Simulate from each day's state. The days of a series share their draws."""
    fitted, horizon, n_paths = innovations.fitted, spec.horizon, spec.n_paths
    model, engine = fitted.model, fitted.estimator.engine
    if model.n_regressors:
        raise ValueError(
            "A horizon beyond 1 would need the regressors' future values on every day. "
            "Use fit.forecast(horizon, x=...).cumulative for the last."
        )
    days = len(fitted.data.dates) - later_only * len(fitted.in_sample.dates)
    values = np.full((len(fitted.estimates.params), days), np.nan)
    for series in np.flatnonzero(np.isfinite(fitted.estimates.params).all(axis=1)).tolist():
        alone = fitted.take(np.array([series]))
        marks, *states = alone.outputs(_flat_state, later_only=later_only)[:, 0]
        state, scored = np.reshape(states, (-1, days)).T, np.flatnonzero(marks == 0)
        rows = draw_rows(innovations, series, np.empty((horizon, 0)), n_paths, spec.seed)
        width = state.shape[1] + len(model.parameters) + 4
        size = max(CELLS_PER_CHUNK // (4 * n_paths * width), 1)
        for first in range(0, len(scored), size):
            chunk = scored[first : first + size]
            offsets = np.tile(np.arange(n_paths) * horizon, len(chunk))
            starts = np.repeat(state[chunk], n_paths, axis=0)
            panel = Panel(rows, offsets, np.full(len(offsets), horizon), starts)
            params = np.repeat(alone.estimates.params, len(offsets), axis=0)
            sums = engine.totals(innovations.recursion, params, panel, Order.VALUE).value
            sample = sums.reshape(len(chunk), n_paths)
            values[series, chunk] = tail_of_sample(sample, spec.level, spec.shortfall)
    return values
