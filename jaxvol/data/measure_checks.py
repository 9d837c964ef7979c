"""Checks that a realised measure is one, and that it belongs to the dates of the returns.

The loops keep to what `jaxvol_kernels.compiled` takes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.flags import Flag
from jaxvol._util.typing import Floats, Mask
from jaxvol.data.data_flags import days_flag
from jaxvol.data.dataset import Dataset
from jaxvol.warnings import DataWarning, warn
from jaxvol_kernels import compiled

_SERIES_EXAMINED, _MIN_DAYS = 9, 200
_MAX_NEGATIVE = 0.2
# A daily measure's logarithm changes by 0.4 to 1 a day, a month's average by 0.05, a price by 0.01.
_MIN_CHANGE = 0.02
# Against the recent geometric mean. Real days reach a few hundred times it, but not a hundredth.
_LOWEST, _HIGHEST = math.log(1 / 100), math.log(1_000)
_SMOOTHING, _MAX_STEP, _FIRST_DAYS = 0.15, 2.0, 10
# A correlation that marks a misdated measure is beyond both this and so many standard errors.
_MIN_CORRELATION, _STANDARD_ERRORS = 0.07, 3.5


def check_measure(argument: str, values: Floats) -> None:
    """Check for a mistake in the whole argument, which is series x time."""
    values = values[:: max(len(values) // _SERIES_EXAMINED, 1)]
    known = np.isfinite(values)
    if known.sum() >= _MIN_DAYS and (values < 0).sum() > _MAX_NEGATIVE * known.sum():
        raise ValueError(
            f"{argument} is often negative, so it is no variance. If it holds logarithms, pass "
            f"np.exp({argument})."
        )
    logs = (np.log(row[(row > 0) & (row < np.inf)]) for row in values)
    changes = [np.median(np.abs(np.diff(row))) for row in logs if len(row) >= _MIN_DAYS]
    if changes and np.median(changes) < _MIN_CHANGE:
        warn(
            f"{argument} hardly moves from day to day, as prices do. Give each day's variance, "
            "such as jv.realised.from_ohlc computes.",
            DataWarning,
        )


class MeasureScreening(NamedTuple):
    """`extreme` is series x time. `shift` is 1 for a measure a day late, and -1 for one early."""

    extreme: Mask
    shift: Floats

    def flags(self, data: Dataset) -> dict[str, Flag]:
        def misdated(i: int) -> str:
            late = "a day late: it rises with the day before's return"
            return late if self.shift[i] > 0 else "a day early, which is a look-ahead"

        return {
            "extreme_measure": days_flag(self.extreme, ~np.isnan(data.values), data.dates),
            "misdated_measure": Flag(self.shift != 0, misdated),
        }


class _Work(NamedTuple):
    logs: Floats
    returns: Floats
    extreme: Floats
    moments: Floats  # Four sums of products, and the product of the sums of squares.
    nobs: Floats
    changes: Floats  # One series' changes of ln x,
    sizes: Floats  # and the sizes of its returns.


def screen_measure(measure: Floats, returns: Floats) -> MeasureScreening:
    """Both are series x time. Days without a positive measure or a return are passed over."""
    with np.errstate(all="ignore"):
        logs = np.ascontiguousarray(np.log(measure))
    count, length = logs.shape
    found = np.zeros((count, length)), np.zeros((count, 5)), np.zeros(count)
    work = _Work(logs, np.ascontiguousarray(returns, float), *found, *np.empty((2, length + 1)))
    compiled(_screen, work)(0, count)
    with np.errstate(all="ignore"):
        older, late, same_day, early = work.moments.T[:4] / np.sqrt(work.moments[:, 4])
    clear = np.maximum(_STANDARD_ERRORS / np.sqrt(np.maximum(work.nobs, 1)), _MIN_CORRELATION)
    # A day's own return lifts the measure for that day only. Volatility that it raises stays up.
    is_late, is_early = (
        (up > clear) & (down < -up / 2) for up, down in ((late, older), (early, same_day))
    )
    return MeasureScreening(work.extreme > 0, is_late * 1.0 - is_early)


def _screen(work: _Work, first: int, stop: int) -> int:
    for series in range(first, stop):
        logs, returns = work.logs[series], work.returns[series]
        count, level, previous, usual = 0, 0.0, 0.0, 0.0
        for row in range(len(logs)):
            if math.isfinite(logs[row]) and math.isfinite(returns[row]):
                gap, size = logs[row] - level, abs(returns[row])
                if count < _FIRST_DAYS:
                    level, usual = level + gap / (count + 1), usual + (size - usual) / (count + 1)
                else:
                    work.extreme[series, row] = 1 if gap < _LOWEST or gap > _HIGHEST else 0
                    level += _SMOOTHING * max(min(gap, _MAX_STEP), -_MAX_STEP)
                    usual += 0.01 * (min(size, 10 * usual) - usual)
                work.changes[count] = max(min(logs[row] - previous, 4.0), -4.0)
                work.sizes[count] = min(size, 8 * usual)
                count, previous = count + 1, logs[row]
        work.nobs[series] = count
        if count >= _MIN_DAYS:
            _correlate(work, series, count)
    return 0


def _correlate(work: _Work, series: int, count: int) -> None:
    """Correlate the changes, whose mean is about 0, with the sizes at lags 2, 1, 0 and -1."""
    changes, sizes, days = work.changes, work.sizes, count - 3
    total, squares, moves, drift = 0.0, 0.0, 0.0, 0.0
    older, late, same_day, early = 0.0, 0.0, 0.0, 0.0
    for day in range(2, count - 1):
        change = changes[day]
        total, squares = total + sizes[day], squares + sizes[day] * sizes[day]
        moves, drift = moves + change * change, drift + change
        older, late = older + change * sizes[day - 2], late + change * sizes[day - 1]
        same_day, early = same_day + change * sizes[day], early + change * sizes[day + 1]
    found, centre = work.moments[series], drift * total / days
    found[0], found[1] = older - centre, late - centre
    found[2], found[3] = same_day - centre, early - centre
    found[4] = moves * (squares - total * total / days)
