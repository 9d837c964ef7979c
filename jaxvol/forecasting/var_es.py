"""Value at risk and expected shortfall for each day, from what was known the day before.

For one return they are the innovation's, scaled by the conditional moments. For the sum of
several, they come from paths that are simulated from each day's state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import require_count, require_probability
from jaxvol.estimation.filtering import FilteredPaths, flat_state, paths_may_explode
from jaxvol.estimation.fitted_state import FittedState, OutputReader
from jaxvol.forecasting.innovations import Innovations, InnovationSource, beyond_sample
from jaxvol.forecasting.lower_tails import sample_tail
from jaxvol.forecasting.simulated_paths import (
    PathSimulator,
    by_step,
    cap_volatility,
    path_count,
    series_generators,
    trade_draws,
)
from jaxvol.parallel.chunks import CELLS_PER_CHUNK
from jaxvol.warnings import DataWarning, warn, warn_of_series
from jaxvol_kernels import Order, Panel

# Levels are kept this far from 0 and 1, where quantiles are infinite.
_EDGE = 1e-12
_BISECTIONS = 14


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
    days = partial(FittedState.outputs, later_only=later_only)
    times = slice(len(fitted.in_sample.dates) if later_only else 0, -1)
    risks, outside = [], np.zeros(len(fitted.estimates.params), dtype=bool)
    for spec in specs:
        innovations: Innovations = innovations_from(spec.source)
        if spec.horizon > 1:
            values = _over_several_days(innovations, spec, later_only)
        else:
            values = return_tail(innovations, spec.level, spec.shortfall, days, paths, times)
        risks.append(values)
        outside |= innovations.outside(spec.level)
    return risks, outside


def return_tail(
    innovations: Innovations,
    level: float,
    shortfall: bool,
    read_outputs: OutputReader,
    paths: Callable[[], FilteredPaths],
    times: slice,
) -> Floats:
    """Return the quantile at `level` of one return, or the mean below it, as series x time.

    `paths` gives the model's moments. `times` picks the same rows of the probabilities of a trade.
    """
    # The tail comes first: filtering its residuals also computes the paths, which are then cached.
    tail, fitted = innovations.tail(level, shortfall, read_outputs), innovations.fitted
    mean, volatility = paths()
    figures = mean + volatility * tail
    if len(zero_inflated := np.flatnonzero(fitted.zero_inflated)):
        thin = replace(innovations, fitted=fitted.take(zero_inflated))

        def given_a_trade(levels: Floats, shortfall: bool) -> Floats:
            z = thin.tail(levels.clip(_EDGE, 1 - _EDGE), shortfall, read_outputs)
            return mean[zero_inflated] + volatility[zero_inflated] * z

        figures[zero_inflated] = _with_mass_at_zero(
            given_a_trade, fitted.trade_probability[:, times], level, shortfall
        )
    return figures


def _with_mass_at_zero(
    tail: Callable[[Floats, bool], Floats], probability: Floats, level: float, shortfall: bool
) -> Floats:
    """Return the figure of a return that is 0, or with this probability has the `tail` given."""
    # The levels, given a trade, if the quantile is a loss and if it is a gain.
    loss, gain = level / probability, 1 - (1 - level) / probability
    lower, upper = tail(loss, False), tail(gain, False)
    is_loss, is_gain = (lower < 0) & (loss < 1), (upper > 0) & (gain > 0)
    if not shortfall:
        return np.select([is_loss, is_gain, ~np.isnan(lower)], [lower, upper, 0.0], np.nan)
    share = np.where(is_loss, loss, gain)
    if (on_the_mass := ~(is_loss | is_gain | np.isnan(lower))).any():
        low, high = gain.clip(0, 1), loss.clip(0, 1)
        for _ in range(_BISECTIONS):  # For the probability of a loss.
            middle = (low + high) / 2
            negative = tail(middle, False) < 0
            low, high = np.where(negative, middle, low), np.where(negative, high, middle)
        share = np.where(on_the_mass, low, share)
    return probability * share / level * tail(share, True)


def _over_several_days(innovations: Innovations, spec: RiskSpec, later_only: bool) -> Floats:
    """Return series x time for the sum of several returns. A series' days share their draws."""
    fitted, horizon = innovations.fitted, spec.horizon
    n_paths = path_count(spec.n_paths, horizon)
    simulator = PathSimulator(innovations, np.empty((horizon, 0)), n_paths, spec.seed)
    if fitted.model.n_regressors:
        raise ValueError(
            "A horizon beyond 1 would need the regressors' future values on every day. "
            "Use fit.forecast(horizon, x=...).cumulative for the last."
        )
    days = len(fitted.data.dates) - (len(fitted.in_sample.dates) if later_only else 0)
    values = np.full((len(fitted.estimates.params), days), np.nan)
    generators = series_generators(fitted.in_sample, simulator.seed)
    for series in np.flatnonzero(np.isfinite(fitted.estimates.params).all(axis=1)).tolist():
        alone = fitted.take(np.array([series]))
        marks, *states = alone.outputs(flat_state, later_only=later_only)[:, 0]
        state, scored = np.reshape(states, (-1, days)).T, np.flatnonzero(marks == 0)
        rng = generators[series]
        rows = simulator.rows([series], [rng])
        uniforms = trade_draws(rng, horizon, n_paths) if fitted.zero_inflated[series] else None
        width = state.shape[1] + len(fitted.model.parameters) + 2 * horizon
        size = max(CELLS_PER_CHUNK // (4 * n_paths * width), 1)
        for first in range(0, len(scored), size):
            chunk, trades = scored[first : first + size], None
            if uniforms is not None:
                trades = uniforms <= alone.trade_probability[0, -1 - days + chunk, None, None]
            sums = _sums(simulator, alone.estimates.params, state[chunk], rows, trades)
            values[series, chunk] = sample_tail(sums, spec.level).figure(spec.shortfall)
    if spec.shortfall:
        values[innovations.infinite_mean()[:, None] & ~np.isnan(values)] = -np.inf
    return values


def _sums(
    simulator: PathSimulator, params: Floats, states: Floats, rows: Panel, trades: Mask | None
) -> Floats:
    """Return day x path. `trades` is day x step x path."""
    fitted, horizon, n_paths = simulator.fitted, len(simulator.regressors), simulator.n_paths
    engine, recursion = fitted.estimator.engine, simulator.innovations.recursion
    panel = rows.take(np.tile(np.arange(n_paths), len(states)))
    panel = panel.with_constants(states.repeat(n_paths, axis=0))
    params = params.repeat(len(panel), axis=0)
    if trades is None and not paths_may_explode(fitted.model):
        return engine.totals(recursion, params, panel, Order.VALUE).value.reshape(-1, n_paths)
    paths = by_step(engine.paths(recursion, params, panel).outputs, n_paths, horizon)
    with np.errstate(all="ignore"):
        cap_volatility(fitted.model, paths, panel)
        return np.asarray(paths.returns.sum(axis=1, where=True if trades is None else trades))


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
