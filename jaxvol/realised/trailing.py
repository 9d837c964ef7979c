"""Windows and lags over each series' own days. Every array is series x time."""

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask


def trailing_mean(values: Floats | Mask, usable: Mask, window: int) -> Floats:
    """Average the last `window` usable days. NaN on other days, and until there are so many."""
    sums = np.where(usable, values, 0.0).cumsum(axis=1)[usable]
    counts = usable.cumsum(axis=1)[usable]
    earlier = np.zeros(len(sums))
    earlier[window:] = sums[: max(len(sums) - window, 0)]
    earlier[counts == window] = 0.0
    earlier[counts < window] = np.nan
    means = np.full(usable.shape, np.nan)
    means[usable] = (sums - earlier) / window
    return means


def trailing_variance(values: Floats, usable: Mask, window: int) -> Floats:
    """Return the sample variance, with divisor `window - 1`, over the same days."""
    mean, mean_square = (trailing_mean(each, usable, window) for each in (values, values**2))
    return np.maximum(mean_square - mean**2, 0.0) * (window / (window - 1))


def previous_rows(present: Mask) -> Indices:
    """Return the last earlier row that is `present`, or -1."""
    rows = np.full(present.shape, -1)
    rows[:, 1:] = np.where(present[:, :-1], np.arange(present.shape[1] - 1), -1)
    return np.maximum.accumulate(rows, axis=1)


def at_rows(values: Floats, rows: Indices) -> Floats:
    """Return each series' values on these rows, and NaN for -1."""
    return np.where(rows < 0, np.nan, np.take_along_axis(values, rows, axis=1))


def previous(values: Floats) -> Floats:
    """Return the last earlier value that is not missing."""
    return at_rows(values, previous_rows(~np.isnan(values)))
