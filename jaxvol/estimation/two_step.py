"""The first step of two-step estimation: variance parameters found by moments or least squares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np

from jaxvol._util.linalg import dot, solve_semidefinite
from jaxvol._util.ragged import autocorrelations, left_aligned
from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.models import EWMA, AbsoluteEWMA, Normal, Parkinson, Taylor, Variance
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Presample
from jaxvol.models.variances.parkinson import RANGE_PER_VOLATILITY
from jaxvol_kernels import Engine, Order, Panel, Stage

_GRID_POINTS = 24
_GOLDEN_STEPS = 36
_GOLDEN = (math.sqrt(5) - 1) / 2
_Values = dict[str, Floats]


@singledispatch
def calibrate(variance: Variance, residuals: Floats, inputs: Floats, engine: Engine) -> _Values:
    """Return the first step's parameters, from series x time (x input) with NaN for gaps."""
    raise TypeError(
        f"{variance} has no rule for {variance.first_step_parameters}. "
        "Leave first_step_parameters empty."
    )


@calibrate.register
def _taylor(variance: Taylor, residuals: Floats, inputs: Floats, engine: Engine) -> _Values:
    sizes, lengths = left_aligned(np.abs(residuals))
    observed = np.nan_to_num(autocorrelations(sizes, lengths, variance.lags))
    _, height, decay, _ = variance.parameters

    def curve(phi: Floats) -> tuple[Floats, Floats]:
        powers = phi[:, None] ** np.arange(1, variance.lags + 1)
        k = np.clip(dot(powers, observed) / dot(powers, powers), height.lower, height.upper)
        errors = observed - k[:, None] * powers
        return k, dot(errors, errors)

    phi = _best_decay(lambda phi: curve(phi)[1], decay.lower, decay.upper, len(sizes))
    return {"level": sizes.sum(axis=1) / lengths, "k": curve(phi)[0], "phi": phi}


@dataclass(frozen=True)
class _SquaredErrors:
    """The squared errors of an EWMA's state, as a forecast of the next residual's size."""

    variance: EWMA | AbsoluteEWMA

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, Scalar]:
        params = {"decay": values[0]}
        return params, self.variance.initial(params, Normal(), Presample(1.0, "sample"))

    def _step(self, params: Any, state: Any, row: Scalars) -> tuple[Scalar, Scalars]:
        error = self.variance.measure(row[0]) - state
        return self.variance.update(params, state, row[0]), (error**2,)


@calibrate.register(EWMA)
@calibrate.register(AbsoluteEWMA)
def _ewma(
    variance: EWMA | AbsoluteEWMA, residuals: Floats, inputs: Floats, engine: Engine
) -> _Values:
    present = ~np.isnan(residuals)
    lengths = np.count_nonzero(present, axis=1)
    sizes = np.sqrt(np.nansum(residuals**2, axis=1) / lengths)
    panel = Panel.packed((residuals / sizes[:, None])[present][:, None], lengths)

    def errors(decay: Floats) -> Floats:
        return engine.totals(_SquaredErrors(variance), decay[:, None], panel, Order.VALUE).value

    (decay,) = variance.parameters
    return {"decay": _best_decay(errors, decay.lower, decay.upper, len(panel))}


@calibrate.register
def _parkinson(variance: Parkinson, residuals: Floats, inputs: Floats, engine: Engine) -> _Values:
    ranges = np.where(np.isnan(residuals) | (inputs[:, :, -1] == 0), np.nan, inputs[:, :, -1])
    logs, lengths = left_aligned(np.log(ranges / RANGE_PER_VOLATILITY))
    max_order = len(variance.slopes)
    orders = np.full(len(logs), max_order)
    if isinstance(variance.p, str):
        # Every order is scored on the same observations.
        nobs = lengths - max_order
        penalty = np.log(nobs) if variance.p == "bic" else 2.0
        fits = (_autoregression(logs, lengths, p, max_order) for p in range(max_order + 1))
        spreads = [each[:, -1] for each in fits]
        orders = np.argmin([2 * nobs * np.log(sd) + p * penalty for p, sd in enumerate(spreads)], 0)
    found = np.zeros((len(logs), max_order + 2))
    for p in np.unique(orders):
        rows = np.flatnonzero(orders == p)
        found[rows[:, None], [*range(p + 1), -1]] = _autoregression(logs[rows], lengths[rows], p, p)
    return dict(zip(variance.first_step_parameters, found.T, strict=True))


def _autoregression(aligned: Floats, lengths: Indices, p: int, hold_back: int) -> Floats:
    """Return series x (the process's mean, p slopes, the errors' size), by least squares."""
    centre = aligned.sum(axis=1) / lengths
    rows = np.arange(hold_back, aligned.shape[1])
    live = rows < lengths[:, None]
    target, *lagged = ((aligned[:, rows - lag] - centre[:, None]) * live for lag in range(p + 1))
    design = np.stack([live, *lagged], axis=1, dtype=np.float64)
    moments = np.einsum("nit,nt->ni", design, target)
    fitted = solve_semidefinite(design @ design.transpose(0, 2, 1), moments)
    errors = target - np.einsum("nit,ni->nt", design, fitted)
    mean = centre + fitted[:, 0] / (1 - fitted[:, 1:].sum(axis=1))
    return np.column_stack([mean, fitted[:, 1:], np.sqrt(dot(errors, errors) / live.sum(axis=1))])


def _best_decay(cost: Callable[[Floats], Floats], lower: float, upper: float, count: int) -> Floats:
    """Minimise each series' cost on a grid that crowds towards one, and then by golden section."""
    grid = 1 - np.geomspace(1 - lower, max(1 - upper, 1e-4), _GRID_POINTS)
    grid[[0, -1]] = lower, upper
    costs = np.array([cost(np.full(count, point)) for point in grid])
    best = costs.argmin(axis=0)
    low, high = grid[np.maximum(best - 1, 0)], grid[np.minimum(best + 1, len(grid) - 1)]
    inner = low + _GOLDEN * (high - low)
    inner_cost = cost(inner)
    for _ in range(_GOLDEN_STEPS):
        # `high` is the end nearer to `inner`, whichever side that is.
        trial = high + _GOLDEN * (low - high)
        trial_cost = cost(trial)
        better = trial_cost < inner_cost
        low, high = np.where(better, low, high), np.where(better, inner, trial)
        inner, inner_cost = np.where(better, trial, inner), np.minimum(trial_cost, inner_cost)
    return np.where(inner_cost < costs.min(axis=0), inner, grid[best])
