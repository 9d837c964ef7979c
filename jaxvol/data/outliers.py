"""Winsorising returns at a multiple of their standard deviation."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_count
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.data.reader import read_table


def clip_outliers(data: Any, sd: float = 3.0, *, train_size: int | None = None) -> FrameOrSeries:
    """Return a copy with each series clipped at `sd` standard deviations about its mean.

    Labels and shape are kept, and an array stays an array. NaNs and infinities stay as they are,
    and count towards neither moment. A series with no spread to measure is left alone.

    Args:
        data: Returns, with time down the rows.
        sd: The limit, in sample standard deviations.
        train_size: Take the mean and standard deviation from only this many oldest rows, so that
            a test period does not leak into them. Every row is clipped all the same.

    >>> clip_outliers([-1.0, 0.0, 1.0, 9.0], sd=2, train_size=3)
    array([-1.,  0.,  1.,  2.])
    """
    if isinstance(sd, bool) or not isinstance(sd, Real):
        raise TypeError(f"sd must be a number of standard deviations, such as 3, not {sd!r}.")
    if not float(sd) > 0:
        raise ValueError(f"sd must be above 0 (3 clips at three standard deviations), not {sd}.")
    table = read_table("data", data)
    values, rows = table.values, table.rows
    if train_size is not None and require_count("train_size", train_size, minimum=2) > len(values):
        raise ValueError(
            f"train_size is {train_size:,}, but data has {len(values):,} rows. "
            "Leave it out to use them all."
        )
    lower, upper = _limits(values[:train_size], float(sd))
    values, labels = np.where(np.isinf(values), values, np.clip(values, lower, upper)), rows.labels
    # Labels carry the order to whatever reads the result. An array cannot, so it is sorted.
    if table.is_pandas and rows.row_of is not None and len(rows.row_of) == len(labels):
        values, labels = values[rows.row_of], labels[rows.row_of]
    else:
        table.warn_of_order()
    if isinstance(data, pd.Series) and table.single:
        return pd.Series(values[:, 0], labels, name=data.name)
    if table.is_pandas:
        return pd.DataFrame(values, labels, table.columns)
    values = values[:, 0] if table.single else values
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.MaskedArray(values, np.ma.getmaskarray(data).copy())
    return values


def _limits(values: Floats, sd: float) -> tuple[Floats, Floats]:
    finite = np.isfinite(values)
    counts = np.count_nonzero(finite, axis=0)
    highest = np.max(values, axis=0, where=finite, initial=-np.inf)
    varies = highest > np.min(values, axis=0, where=finite, initial=np.inf)
    with np.errstate(all="ignore"):
        mean = np.sum(values, axis=0, where=finite) / counts
        reach = sd * np.sqrt(np.sum((values - mean) ** 2, axis=0, where=finite) / (counts - 1))
        return np.where(varies, mean - reach, -np.inf), np.where(varies, mean + reach, np.inf)
