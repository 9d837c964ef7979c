"""A chunk of series, packed as a panel, then checked and standardised where the engine computes.

Two compiled programs do the latter. The first finds the usable series and their lengths. The second
copies them in order of length, and divides each by the size of its least-squares residuals.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol._util.small_linalg import solve_semidefinite
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import Dataset
from jaxvol.data.zeros import ZERO_SETTINGS, is_zero_inflated
from jaxvol.estimation.likelihood import Constants, ResidualSum
from jaxvol.models.inputs import missing_value
from jaxvol.models.model import Model
from jaxvol_kernels import Batch, Engine, Order, Panel, Rows, Subroutine, tiled_offsets

_MIN_RETURNS = 20
_RETURNS_PER_PARAMETER = 5
_VALUES_CENTRED = 256
# Residuals this small, next to the returns, are rounding error.
_NO_VARIATION = 1e-13


class Survey(NamedTuple):
    """One value for each series of a chunk.

    Attributes:
        status: Why it cannot be used, or else `CONVERGED`.
        nobs: The number of terms in its likelihood.
        skipped: The number of its zeros that are left out, as days without trade.
        gaps: The number of its returns for which one of the variance's inputs is missing.
        largest: Its largest absolute return.
    """

    status: Indices
    nobs: Indices
    skipped: Indices
    gaps: Indices
    largest: Floats


@dataclass(frozen=True)
class Sample:
    """The usable series of a chunk, each divided by its least-squares residuals' size.

    Attributes:
        status, nobs, skipped: For every series of the chunk, as in `Survey`.
        usable: The positions in the chunk of the series in `panel`, which rise in length.
        panel: Their rows, with all of `Constants` but the fixed values.
        scale: What each was divided by.
    """

    status: Statuses
    nobs: Indices
    skipped: Indices
    usable: Indices
    panel: Panel
    scale: Floats

    @property
    def zero_inflated(self) -> Mask:
        return self.skipped > 0


def min_returns(n_free: int) -> int:
    return max(_MIN_RETURNS, _RETURNS_PER_PARAMETER * n_free)


def status_of(lowest: float, highest: float, nobs: int, minimum: int, must_vary: bool) -> int:
    """Return why a series with these extremes cannot be used, or else `CONVERGED`."""
    if lowest == -math.inf or highest == math.inf:
        return Status.NON_FINITE
    if nobs < minimum:
        return Status.TOO_SHORT
    return Status.CONSTANT if must_vary and lowest == highest else Status.CONVERGED


class _Surveying(NamedTuple):
    """`missing` has the value that marks each of the variance's inputs, the last columns."""

    raw: Rows
    presample: int
    zeros: int
    missing: Floats
    minimum: int
    minimum_complete: int
    must_vary: int
    result: Survey


def survey(
    raw: Panel, model: Model, engine: Engine, n_free: int = 0, zeros: str = "keep"
) -> Survey:
    """Return what the engine finds, in its own memory. With no `n_free`, any length will do."""
    extras, count = model.extras, len(raw)
    minimum = max(min_returns(n_free), extras.min_nobs) if n_free else 1
    # A first step alone reads the inputs of a two-step model.
    complete = extras.min_nobs if extras.first_step_parameters else minimum
    counts = (engine.empty((count,), np.int64) for _ in range(4))
    work = _Surveying(
        raw=Rows.of(raw, engine),
        presample=model.mean.hold_back,
        zeros=ZERO_SETTINGS.index(zeros),
        missing=np.array([missing_value(name) for name in model.input_names], float),
        minimum=minimum,
        minimum_complete=complete if n_free and model.input_names else 0,
        must_vary=n_free > 0,
        result=Survey._make([*counts, engine.empty((count,))]),
    )
    engine.run(Batch(_survey, work, raw.lengths))
    return work.result


def _survey(work: _Surveying, first: int, stop: int) -> int:
    for series in range(first, stop):
        has_zeros = _survey_series(work, series, False)
        if has_zeros and is_zero_inflated(work.raw, series, work.presample, work.zeros):
            _survey_series(work, series, True)
    return 0


def _survey_series(work: _Surveying, series: int, skips_zeros: bool) -> bool:
    """Fill in a series' findings, and return whether it has any zero."""
    raw, result = work.raw, work.result
    count, zeros, skipped, gaps, lowest, highest = 0, 0, 0, 0, math.inf, -math.inf
    for t in range(raw.lengths[series]):
        row = raw.rows[raw.offsets[series] + t * raw.stride]
        value = row[0]
        if value != value:
            continue
        zeros += 1 if value == 0 else 0
        if skips_zeros and value == 0 and count >= work.presample:
            skipped += 1
            continue
        count += 1
        lowest, highest = min(lowest, value), max(highest, value)
        for k in range(len(work.missing)):
            if not row[len(row) - len(work.missing) + k] > work.missing[k]:
                gaps += 1
                break
    nobs = max(count - work.presample, 0)
    counted = nobs if count - gaps >= work.minimum_complete else 0
    result.status[series] = status_of(lowest, highest, counted, work.minimum, work.must_vary != 0)
    result.nobs[series], result.skipped[series], result.gaps[series] = nobs, skipped, gaps
    result.largest[series] = max(-lowest, highest)
    return zeros > 0


class _Standardising(NamedTuple):
    """Item i is series `usable[i]` of `raw` and `surveyed`, and series i of the rest.

    Attributes:
        constants: As `Constants` has them. The presample returns begin them, the least-squares
            estimates begin at `presample`, and the scale, two moments and the length end them.
        has_units: Whether each of those estimates scales with the returns.
        centred, averaged: The columns that have their mean logarithm, then their mean, taken.
        curvature: The sum of squares, with its derivatives, where the mean's parameters are zero.
        squares, sizes, fourth_powers: Sums over the least-squares residuals.
    """

    raw: Rows
    surveyed: Survey
    usable: Indices
    packed: Rows
    constants: Floats
    status: Indices
    presample: int
    has_units: Indices
    centred: Indices
    averaged: Indices
    must_vary: int
    divides: int
    curvature: Subroutine
    squares: Subroutine
    sizes: Subroutine
    fourth_powers: Subroutine
    items: Indices


def prepare(
    raw: Panel,
    model: Model,
    engine: Engine,
    *,
    n_free: int = 0,
    zeros: str = "keep",
    standardise: bool = True,
) -> Sample:
    """Prepare the rows of `raw_panel` for estimating `n_free` parameters."""
    surveyed = survey(raw, model, engine, n_free, zeros)
    status, nobs, skipped = (np.asarray(field) for field in surveyed[:3])
    usable = np.flatnonzero(status == Status.CONVERGED)
    usable = usable[nobs[usable].argsort(kind="stable")]

    mean, count, lengths = model.mean.linear, len(usable), nobs[usable]
    tile, size = min(engine.tile, max(count, 1)), len(mean.parameters)
    offsets, n_rows = tiled_offsets(lengths, tile)
    rows = engine.empty((n_rows, raw.rows.shape[1]))
    constants = engine.empty((count, mean.hold_back + size + model.n_averages + 4))
    panel, estimates = Panel(rows, offsets, lengths, constants, tile), engine.empty((count, size))

    def total(power: int, order: Order = Order.VALUE) -> Subroutine:
        results = engine.empty((count, order.width(size)))
        return Subroutine((ResidualSum(mean, power), order), estimates, panel, results)

    end, n_averaged = 1 + model.n_regressors, len(model.variance_regressors)
    work = _Standardising(
        raw=Rows.of(raw, engine),
        surveyed=surveyed,
        usable=usable,
        packed=Rows(rows, offsets, lengths, tile),
        constants=constants,
        status=engine.empty((count,), np.int64),
        presample=mean.hold_back,
        has_units=np.array([parameter.units != 0 for parameter in mean.parameters], np.int64),
        centred=np.arange(end, end + model.n_averages - n_averaged),
        averaged=np.arange(end - n_averaged, end),
        must_vary=n_free > 0,
        divides=standardise and model.scalable,
        curvature=total(2, Order.HESSIAN),
        squares=total(2),
        sizes=total(1),
        fourth_powers=total(4),
        items=np.arange(count),
    )
    engine.run(Batch(_standardise, work, lengths, scratch=5 * size * (size + 1)))
    status[usable] = outcome = np.asarray(work.status)
    panel = panel.with_constants(np.asarray(constants))
    if len(kept := np.flatnonzero(outcome == Status.CONVERGED)) < count:
        usable, panel = usable[kept], panel.take(kept)
    scale = Constants.of(model, panel.constants).scale[:, 0]
    return Sample(status.astype(np.int8), nobs, skipped, usable, panel, scale)


def _standardise(work: _Standardising, first: int, stop: int) -> int:
    """Take a few series at a time through every step, while their rows are in the cache."""
    width = work.squares.width
    for block in range((stop - first + width - 1) // width):
        start = first + block * width
        if _standardise_block(work, start, min(width, stop - start)) != 0:
            return 1
    return 0


def _standardise_block(work: _Standardising, first: int, count: int) -> int:
    items = work.items
    for i in range(first, first + count):
        _pack(work, i)
        _average_inputs(work, i)
    if len(work.has_units) > 0:
        if work.curvature(items, first, count) != 0:
            return 1
        for i in range(first, first + count):
            _least_squares(work.curvature.results[i], work.squares.params[i])
    if work.squares(items, first, count) != 0:
        return 1
    for i in range(first, first + count):
        _divide(work, i)
    if work.sizes(items, first, count) != 0 or work.fourth_powers(items, first, count) != 0:
        return 1
    for i in range(first, first + count):
        constants, nobs = work.constants[i], work.packed.lengths[i]
        scale = constants[len(constants) - 4]
        variance = work.squares.results[i, 0] / nobs / scale / scale
        constants[len(constants) - 3] = work.sizes.results[i, 0] / nobs
        kurtosis = work.fourth_powers.results[i, 0] / nobs / variance / variance
        constants[len(constants) - 2], constants[len(constants) - 1] = kurtosis, nobs
    return 0


def _pack(work: _Standardising, i: int) -> None:
    """Copy the rows of a series' likelihood, and set its presample returns aside."""
    raw, packed, series = work.raw, work.packed, work.usable[i]
    skips_zeros, count = work.surveyed.skipped[series] > 0, -work.presample
    for j in range(len(work.constants[i])):
        work.constants[i, j] = 0.0
    for j in range(len(work.has_units)):
        work.squares.params[i, j] = 0.0
    for t in range(raw.lengths[series]):
        row = raw.rows[raw.offsets[series] + t * raw.stride]
        value = row[0]
        if value != value or (skips_zeros and value == 0 and count >= 0):
            continue
        if count < 0:
            work.constants[i, work.presample + count] = value
        else:
            copy = packed.rows[packed.offsets[i] + count * packed.stride]
            copy[0] = value
            for column in range(1, len(row)):
                copy[column] = row[column]
        count += 1


def _average_inputs(work: _Standardising, i: int) -> None:
    packed, place = work.packed, work.presample + len(work.has_units)
    for k in range(len(work.centred)):
        work.constants[i, place + k] = _typical_log(packed, i, work.centred[k])
    for k in range(len(work.averaged)):
        total = 0.0
        for t in range(packed.lengths[i]):
            total += packed.rows[packed.offsets[i] + t * packed.stride, work.averaged[k]]
        work.constants[i, place + len(work.centred) + k] = total / packed.lengths[i]


def _typical_log(packed: Rows, i: int, column: int) -> float:
    """Return the mean logarithm of some positive values. Any centre gives the same model."""
    known = 0
    for t in range(packed.lengths[i]):
        known += packed.rows[packed.offsets[i] + t * packed.stride, column] > 0
    every, n_passed, total, count = 1 + known // _VALUES_CENTRED, 0, 0.0, 0
    for t in range(packed.lengths[i]):
        value = packed.rows[packed.offsets[i] + t * packed.stride, column]
        if value > 0:
            if n_passed == count * every:
                total, count = total + np.log(value), count + 1
            n_passed += 1
    return total / max(count, 1)


def _least_squares(totals: Floats, estimates: Floats) -> None:
    """Take the one Newton step that reaches the least sum of squares."""
    size = len(estimates)
    hessian, descent = np.zeros((size, size)), np.zeros(size)
    for j in range(size):
        descent[j] = -totals[1 + j]
        for k in range(size):
            hessian[j, k] = totals[1 + size + j * size + k]
    solve_semidefinite(hessian, descent, estimates)


def _divide(work: _Standardising, i: int) -> None:
    """Divide a series by the root mean square of its residuals, if it has one."""
    packed, constants, estimates = work.packed, work.constants[i], work.squares.params[i]
    scale = np.sqrt(work.squares.results[i, 0] / packed.lengths[i])
    is_exact = scale <= _NO_VARIATION * work.surveyed.largest[work.usable[i]]
    work.status[i] = Status.CONSTANT if is_exact and work.must_vary != 0 else Status.CONVERGED
    if not math.isfinite(scale):
        work.status[i] = Status.FAILED
    if is_exact or not math.isfinite(scale) or work.divides == 0:
        scale = 1.0
    constants[len(constants) - 4], factor = scale, 1 / scale
    for t in range(packed.lengths[i] if scale != 1 else 0):
        packed.rows[packed.offsets[i] + t * packed.stride, 0] *= factor
    for j in range(work.presample):
        constants[j] /= scale
    for j in range(len(estimates)):
        estimates[j] /= scale if work.has_units[j] != 0 else 1.0
        constants[work.presample + j] = estimates[j]


# Returns and their inputs as the rows of a panel, before any is checked or standardised.


def raw_panel(data: Dataset) -> Panel:
    """Return each series' rows of a return, which may be missing, and its inputs."""
    (count, length), rows = data.shape, np.asarray(data.values, float)[:, :, None]
    if data.regressors.shape[1] or data.series_inputs.shape[2]:
        rows = np.dstack([rows, data.inputs])
    rows = np.ascontiguousarray(rows).reshape(count * length, rows.shape[2])
    return Panel.packed(rows, np.full(count, length))


def pack(data: Dataset) -> Panel:
    """Return the same without the missing returns."""
    rows = raw_panel(data).rows
    present = ~np.isnan(rows[:, 0])
    lengths = np.count_nonzero(present.reshape(data.shape), axis=1)
    return Panel.packed(rows.compress(present, axis=0), lengths)


def dataset_of(raw: Panel) -> Dataset:
    """Return a copy of the series as a data set without labels, padded at the end with NaN."""
    raw = raw.on_host()
    longest = raw.lengths.max(initial=0)
    if np.all(raw.lengths == longest):
        cut = sliding_window_view(raw.rows, longest, axis=0)[raw.offsets].transpose(0, 2, 1)
    else:
        cut = raw.rows.take(raw.offsets[:, None] + np.arange(longest), axis=0, mode="clip")
        cut[np.arange(longest) >= raw.lengths[:, None], 0] = np.nan
    labels = pd.RangeIndex(len(raw)), pd.RangeIndex(longest)
    return Dataset(cut[:, :, 0], *labels, False, np.empty((longest, 0)), cut[:, :, 1:])
