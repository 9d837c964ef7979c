"""Rows that arrive after a fit, aligned with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.coerce import as_table
from jaxvol.data.dataset import Dataset
from jaxvol.data.high_low import with_ranges
from jaxvol.data.regressors import regressors_for
from jaxvol.models.model import Model
from jaxvol.warnings import some_of


def read_new_rows(
    model: Model, blocks: Sequence[Dataset], rows: Any, x: Any, variance_x: Any, high: Any, low: Any
) -> Dataset:
    """Return the rows as a block to follow these. A series left out has no new returns."""
    fitted = blocks[0]
    block = Dataset.of(_as_frame(fitted, rows))
    needed = None if x is None and variance_x is None else block.observed
    regressors = regressors_for(model, x, variance_x, block.dates, needed)
    earlier = next(part.dates for part in blocks[::-1] if len(part.dates) or part is fitted)
    dates = _following(earlier, block.dates)
    prices = (None if given is None else _as_frame(fitted, given) for given in (high, low))
    block = with_ranges(block, model, *prices)
    labels = replace(block, names=fitted.names, dates=dates, single=fitted.single)
    return replace(labels, regressors=regressors)


def _as_frame(fitted: Dataset, rows: Any) -> pd.DataFrame:
    names = fitted.names
    if fitted.single and isinstance(rows, pd.Series):
        return rows.to_frame().set_axis(names, axis=1)
    if isinstance(rows, pd.Series):
        # One row, as `returns.iloc[-1]` gives it.
        rows = rows.to_frame().T
    if not isinstance(rows, pd.DataFrame | dict):
        array = np.asarray(as_table(np.atleast_1d(rows)))
        is_column = array.ndim == 1 and len(names) == 1
        array = array.reshape(-1, 1) if is_column else np.atleast_2d(array)
        if array.shape[1] != len(names):
            raise ValueError(
                f"new_rows has {array.shape[1]:,} columns, but the fit has {len(names):,} series. "
                "Give one column for each, or a DataFrame."
            )
        return pd.DataFrame(array, columns=names)
    frame = pd.DataFrame(as_table(rows))
    unknown = frame.columns[~frame.columns.isin(names)]
    if len(unknown) and not (fitted.single and names[0] in frame):
        raise ValueError(
            f"new_rows has series that the fit lacks: {some_of(list(unknown))}. "
            "Drop those columns, or fit them with jv.fit(data, model, start=fit)."
        )
    return frame if frame.columns.has_duplicates else frame.reindex(columns=names)


def _following(earlier: pd.Index, dates: pd.Index) -> pd.Index:
    """Return the new rows' labels, which must come after the earlier ones."""
    if not len(earlier) or not len(dates):
        return dates if len(dates) else earlier[:0]
    numbered = isinstance(dates, pd.RangeIndex) and dates.start == 0
    if earlier.dtype.kind == "i" and (numbered or (len(dates) == 1 and dates[0] == 0)):
        return pd.RangeIndex(earlier[-1] + 1, earlier[-1] + 1 + len(dates), name=earlier.name)
    if earlier.dtype.kind == "O" and not isinstance(earlier, pd.PeriodIndex):
        # Text has no order that can be trusted, so only a repeat shows.
        overlaps = bool(dates.isin(earlier).any())
    else:
        try:
            overlaps = bool(dates.min() <= earlier[-1])
        except TypeError:
            raise TypeError(
                f"new_rows is labelled like {dates[0]!r}, and the fit like {earlier[-1]!r}. "
                "Give the new rows an index of the same kind."
            ) from None
    if overlaps:
        raise ValueError(
            f"new_rows begins at {dates[0]}, but the fit already runs to {earlier[-1]}. "
            "Pass only later rows."
        )
    return dates
