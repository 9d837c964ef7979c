"""High and low prices, aligned with the returns."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.data.dataset import Dataset
from jaxvol.data.join import column_places, on_rows
from jaxvol.data.table import Table, read_table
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
    """Return series x time."""
    table = given
    if not isinstance(given, Table):
        table = read_table(argument, given, series=data.names, context=data.dates)
    places = column_places(table, data.names, by_position=len(data.names) == 1)
    if table.unnamed and len(table.columns) != len(data.names):
        raise ValueError(
            f"{argument} has shape {table.values.shape}, and the returns {data.shape[::-1]}. "
            "Give one price for each return, or pandas objects with the same labels."
        )
    if len(missing := data.names[places < 0]):
        raise ValueError(f"{argument} lacks {some_of(list(missing))}. Add those columns.")
    return on_rows(table, data.rows).T[places]
