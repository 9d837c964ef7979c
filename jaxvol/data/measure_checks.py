"""Checks that a realised measure is one, and that it belongs to the dates of the returns."""

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.data.dataset import Dataset
from jaxvol.warnings import DataWarning, warn

_SERIES_EXAMINED, _MIN_DAYS = 9, 200
_MAX_NEGATIVE = 0.2
# A daily measure's logarithm changes by 0.4 to 1 a day, a month's average by 0.05, a price by 0.01.
_MIN_CHANGE = 0.02
_CLEAR_CORRELATION = 0.15


def check_measure(argument: str, values: Floats, data: Dataset) -> None:
    """`values` is series x time, on the rows of the data."""
    some = np.arange(0, len(values), max(len(values) // _SERIES_EXAMINED, 1))
    values, returns = values[some], data.take(some).values
    known = np.isfinite(values)
    if known.sum() >= _MIN_DAYS and (values < 0).sum() > _MAX_NEGATIVE * known.sum():
        raise ValueError(
            f"{argument} is often negative, so it is no variance. If it holds logarithms, pass "
            f"np.exp({argument})."
        )
    found = [row for pair in zip(values, returns, strict=True) if (row := _statistics(*pair))]
    if not found:
        return
    change, *correlations = np.median(found, axis=0)
    if change < _MIN_CHANGE:
        warn(
            f"{argument} hardly moves from day to day, as prices do. Give each day's variance, "
            "such as jv.realised.from_ohlc computes.",
            DataWarning,
        )
        return
    # A day's own return lifts the measure for that day only. Volatility that it raises stays up.
    older, late, same_day, early = correlations
    is_early = early > _CLEAR_CORRELATION and same_day < -early / 2
    if is_early or (late > _CLEAR_CORRELATION and older < -late / 2):
        day = "next day's return, which is a look-ahead" if is_early else "day before's return"
        warn(
            f"{argument} seems to be a day out: it rises with the size of the {day}. Row t must "
            "hold the measure of day t itself, without a shift.",
            DataWarning,
        )


def _statistics(measure: Floats, returns: Floats) -> list[float]:
    """Return the typical change of ln x, and its correlations with |r| at lags 2, 1, 0, -1."""
    kept = (measure > 0) & np.isfinite(measure) & np.isfinite(returns)
    if kept.sum() < _MIN_DAYS:
        return []
    changes, sizes = np.diff(np.log(measure[kept]))[1:-1], np.abs(returns[kept])
    sizes = np.minimum(sizes, np.quantile(sizes, 0.99))
    with np.errstate(all="ignore"):
        found = [np.corrcoef(changes, sizes[i : i + len(changes)])[0, 1] for i in range(4)]
    return [float(np.median(np.abs(changes))), *np.nan_to_num(found)]
