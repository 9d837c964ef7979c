"""A chunk of series, checked, packed and standardised for the engines."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import solve_semidefinite
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.dataset import Dataset
from jaxvol.data.series_inputs import has_inputs
from jaxvol.estimation.likelihood import Constants, ResidualSum
from jaxvol.models.means.arma import ARMA
from jaxvol.models.model import Model
from jaxvol_kernels import Engine, Order, Panel, compiled

_MIN_RETURNS = 20
_RETURNS_PER_PARAMETER = 5
_VALUES_CENTRED = 256
# Residuals this small, next to the returns, are rounding error.
_NO_VARIATION = 1e-13


@dataclass(frozen=True)
class Sample:
    """The usable series of a chunk, each divided by its least-squares residuals' size.

    Attributes:
        status: For every series of the chunk, why it cannot be used, or else `CONVERGED`.
        nobs: For every series, the number of terms in its likelihood.
        usable: The positions in the chunk of the series in `panel`.
        panel: Their rows, with the constants that `Likelihood` expects.
        scale: What each was divided by.
    """

    status: Statuses
    nobs: Indices
    usable: Indices
    panel: Panel
    scale: Floats


def pack(data: Dataset) -> Panel:
    """Return each series' rows of a return and its inputs, without the missing returns."""
    return _packed_with_extremes(data)[0]


class _Packing(NamedTuple):
    values: Floats
    returns: Floats
    lengths: Indices
    lowest: Floats
    highest: Floats


def _packed_with_extremes(data: Dataset) -> tuple[Panel, Floats, Floats]:
    values, count = np.ascontiguousarray(data.values, float), len(data.names)
    work = _Packing(values, np.empty(values.size), np.empty(count, np.int64), *np.empty((2, count)))
    rows = work.returns[: compiled(_pack, work)(0, count), None]
    if data.regressors.shape[1] or data.series_inputs.shape[2]:
        shared, own = (
            np.ascontiguousarray(x, float) for x in (data.regressors, data.series_inputs)
        )
        rows = np.empty((len(rows), 1 + shared.shape[1] + own.shape[2]))
        compiled(_pack_inputs, _PackingInputs(values, shared, own, rows))(0, count)
    return Panel.packed(rows, work.lengths), work.lowest, work.highest


def _pack(work: _Packing, first: int, stop: int) -> int:
    total = 0
    for series in range(first, stop):
        values, start, lowest, highest = work.values[series], total, math.inf, -math.inf
        for row in range(len(values)):
            value = values[row]
            work.returns[total] = value
            total += 1 if value == value else 0
            lowest, highest = min(lowest, value), max(highest, value)
        work.lengths[series], work.lowest[series], work.highest[series] = (
            total - start,
            lowest,
            highest,
        )
    return total


class _PackingInputs(NamedTuple):
    values: Floats
    shared: Floats
    own: Floats
    rows: Floats


def _pack_inputs(work: _PackingInputs, first: int, stop: int) -> int:
    total = 0
    for series in range(first, stop):
        values = work.values[series]
        for day in range(len(values)):
            if values[day] == values[day]:
                row, shared, own = work.rows[total], work.shared[day], work.own[series, day]
                row[0] = values[day]
                for column in range(len(shared)):
                    row[1 + column] = shared[column]
                for column in range(len(own)):
                    row[1 + len(shared) + column] = own[column]
                total += 1
    return total


class _Scaling(NamedTuple):
    rows: Floats
    offsets: Indices
    lengths: Indices
    divisors: Floats


def _divide(work: _Scaling, first: int, stop: int) -> int:
    for series in range(first, stop):
        start, factor = work.offsets[series], 1 / work.divisors[series]
        for row in range(start, start + work.lengths[series]):
            work.rows[row, 0] *= factor
    return 0


def min_returns(n_free: int) -> int:
    return max(_MIN_RETURNS, _RETURNS_PER_PARAMETER * n_free)


def screen(
    values: Floats,
    nobs: Indices,
    minimum: int,
    *,
    varying: bool,
    extremes: tuple[Floats, Floats] | None = None,
) -> Statuses:
    """Return why each series cannot be used, or else `CONVERGED`."""
    lowest, highest = extremes or _extremes(values)
    status = np.full(len(values), Status.CONVERGED, dtype=np.int8)
    status[(lowest == highest) & varying] = Status.CONSTANT
    status[nobs < minimum] = Status.TOO_SHORT
    status[(lowest == -np.inf) | (highest == np.inf)] = Status.NON_FINITE
    return status


def _extremes(values: Floats) -> tuple[Floats, Floats]:
    lowest = np.fmin.reduce(values, axis=1, initial=np.inf)
    return lowest, np.fmax.reduce(values, axis=1, initial=-np.inf)


def prepare(
    data: Dataset, model: Model, engine: Engine, *, n_free: int = 0, standardise: bool = True
) -> Sample:
    """Prepare a chunk for estimating `n_free` parameters. With none, any length will do."""
    mean, values = model.mean.linear, data.values
    whole, lowest, highest = _packed_with_extremes(data)
    nobs = np.maximum(whole.lengths - mean.hold_back, 0)
    minimum = max(min_returns(n_free), model.variance.fewest_returns) if n_free else 1
    status = screen(values, nobs, minimum, varying=n_free > 0, extremes=(lowest, highest))
    if n_free and model.input_names:
        complete = np.count_nonzero(has_inputs(data, model), axis=1)
        needed = model.variance.fewest_returns if model.variance.reads_range else minimum
        status[(complete < needed) & (status != Status.NON_FINITE)] = Status.TOO_SHORT
    usable = np.flatnonzero(status == Status.CONVERGED)

    presample_returns = whole.rows[whole.offsets[usable, None] + np.arange(mean.hold_back), 0]
    raw = Panel(whole.rows, whole.offsets[usable] + mean.hold_back, nobs[usable], presample_returns)
    estimates, scale = _least_squares(mean, raw, engine)
    exact = scale <= _NO_VARIATION * np.maximum(-lowest, highest)[usable]
    status[usable[exact & (n_free > 0)]] = Status.CONSTANT
    status[usable[~np.isfinite(scale)]] = Status.FAILED
    scale[exact | ~np.isfinite(scale) | (not (standardise and model.scalable))] = 1.0

    divisors, rows = np.ones(len(values)), whole.rows
    divisors[usable] = scale
    if (divisors != 1).any():
        rows = whole.writable_rows()
        compiled(_divide, _Scaling(rows, whole.offsets, whole.lengths, divisors))(0, len(values))
    estimates /= scale[:, None] ** np.array([parameter.units for parameter in mean.parameters])
    averages = _averages(raw, model)
    none = np.empty((len(usable), 0))
    constants = Constants(presample_returns / scale[:, None], estimates, averages, none, none)
    panel = replace(raw, rows=rows, constants=constants.packed())
    kept = np.flatnonzero(status[usable] == Status.CONVERGED)
    return Sample(status, nobs, usable[kept], panel.take(kept), scale[kept])


def _least_squares(mean: ARMA, panel: Panel, engine: Engine) -> tuple[Floats, Floats]:
    """Return the estimates, which one Newton step reaches, and the residuals' root mean square."""
    squares = ResidualSum(mean)
    estimates = np.zeros((len(panel), len(mean.parameters)))
    if mean.parameters:
        at_zero = engine.totals(squares, estimates, panel, Order.HESSIAN)
        estimates = -solve_semidefinite(at_zero.hessian, at_zero.gradient)
    total = engine.totals(squares, estimates, panel, Order.VALUE).value
    return estimates, np.sqrt(total / panel.lengths)


def _averages(panel: Panel, model: Model) -> Floats:
    """Return `Constants.averages`."""
    averages, end = np.zeros((len(panel), model._n_averages)), 1 + model.n_regressors
    n_centred = model._n_averages - len(model.variance_regressors)
    for series in range(len(panel) if model._n_averages else 0):
        rows = panel.rows[panel.offsets[series] :][: panel.lengths[series]]
        if model.variance_regressors:
            averages[series, n_centred:] = rows[:, 1 + len(model.mean.regressors) : end].mean(
                axis=0
            )
        for i in range(n_centred):
            known = rows[:, end + i][rows[:, end + i] > 0]
            known = known[:: 1 + len(known) // _VALUES_CENTRED]  # Any centre gives the same fit.
            averages[series, i] = np.log(known).sum() / max(len(known), 1)
    return averages
