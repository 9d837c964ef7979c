"""High and low prices, aligned with the returns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.data.coerce import as_table, numbers_in
from jaxvol.data.dataset import Dataset
from jaxvol.models.model import Model
from jaxvol.warnings import DataWarning, some_of, warn


def with_ranges(data: Dataset, model: Model, high: Any, low: Any) -> Dataset:
    """Give the data `ln(high / low)`, or 0 where that is missing, if the model reads it."""
    if not model.variance.reads_range:
        return data
    if high is None or low is None:
        raise ValueError(
            f"{model.variance} needs each day's highest and lowest price. "
            "Pass high= and low=, laid out like the returns."
        )
    highs, lows = _lined_up("high", high, data), _lined_up("low", low, data)
    sound = (lows > 0) & (lows <= highs) & np.isfinite(highs)
    wrong = ~(sound | np.isnan(highs) | np.isnan(lows) | np.isnan(data.values))
    if len(names := data.names[np.flatnonzero(wrong.any(axis=1))]):
        warn(
            f"On {wrong.sum():,} days of {some_of(list(names))}, high is below low, or one of them "
            "is not a positive price. Those ranges count as missing: check the two arguments.",
            DataWarning,
        )
    ratios = np.divide(highs, lows, out=np.ones_like(highs), where=sound)
    return replace(data, series_inputs=np.log(ratios)[:, :, None])


def _lined_up(argument: str, given: Any, data: Dataset) -> Floats:
    """Return series x time. Pandas objects go by label, and arrays by position."""
    table = as_table(given)
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    if isinstance(given, pd.Series | pd.DataFrame):
        if len(data.names) > 1 or frame.shape[1] > 1:
            if len(missing := data.names[~data.names.isin(frame.columns)]):
                raise ValueError(f"{argument} lacks {some_of(list(missing))}. Add those columns.")
            frame = frame[data.names]
        undated = isinstance(data.dates, pd.RangeIndex) and frame.index.dtype.kind != "i"
        if not (undated or frame.index.equals(data.dates)):
            if frame.index.has_duplicates or not data.dates.isin(frame.index).any():
                raise ValueError(f"{argument} must have the dates of the returns, each once.")
            frame = frame.reindex(data.dates)
    if frame.shape != data.shape[::-1]:
        raise ValueError(
            f"{argument} has shape {frame.shape}, and the returns {data.shape[::-1]}. "
            "Give one price for each return, or pandas objects with the same labels."
        )
    return numbers_in(argument, frame).T
