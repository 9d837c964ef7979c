"""The risk of the sum of several returns from each day on, simulated from that day's state."""

import numpy as np

from jaxvol._util.typing import Floats, Mask
from jaxvol.estimation.bounded_filter import paths_may_explode
from jaxvol.estimation.filtering import flat_state
from jaxvol.forecasting.sample_tails import sample_tail
from jaxvol.forecasting.simulated_paths import (
    PathSimulator,
    by_step,
    cap_volatility,
    series_generators,
    trade_draws,
)
from jaxvol.parallel.chunks import CELLS_PER_CHUNK
from jaxvol_kernels import Order, Panel


def over_several_days(
    simulator: PathSimulator, level: float, shortfall: bool, later_only: bool
) -> Floats:
    """Return series x time. The days of a series share their draws."""
    fitted, horizon, n_paths = simulator.fitted, len(simulator.regressors), simulator.n_paths
    if fitted.model.n_regressors:
        raise ValueError(
            "A horizon beyond 1 would need the regressors' future values on every day. "
            "Use fit.forecast(horizon, x=...).cumulative for the last."
        )
    days = len(fitted.data.dates) - later_only * len(fitted.in_sample.dates)
    values = np.full((len(fitted.estimates.params), days), np.nan)
    generators = series_generators(fitted.in_sample, simulator.seed)
    for series in np.flatnonzero(np.isfinite(fitted.estimates.params).all(axis=1)).tolist():
        alone = fitted.take(np.array([series]))
        marks, *states = alone.outputs(flat_state, later_only=later_only)[:, 0]
        state, scored = np.reshape(states, (-1, days)).T, np.flatnonzero(marks == 0)
        rows, zero_inflated = (
            simulator.rows([series], [generators[series]]),
            fitted.zero_inflated[series],
        )
        uniforms = trade_draws(generators[series], horizon, n_paths) if zero_inflated else None
        width = state.shape[1] + len(fitted.model.parameters) + 2 * horizon
        size = max(CELLS_PER_CHUNK // (4 * n_paths * width), 1)
        for first in range(0, len(scored), size):
            chunk, trades = scored[first : first + size], None
            if uniforms is not None:
                trades = uniforms <= alone.trade_probability[0, -1 - days + chunk, None, None]
            sums = _sums(simulator, alone.estimates.params, state[chunk], rows, trades)
            values[series, chunk] = sample_tail(sums, level)[shortfall]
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
