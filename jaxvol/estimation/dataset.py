"""The user's data, in one form."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.warnings import DataWarning, some_of, warn
from jaxvol_kernels.panel import Floats, Indices

# The size of a chunk bounds working memory, whatever the size of the data.
CELLS_A_CHUNK = 4_000_000
SERIES_A_CHUNK = 2_048


@dataclass(frozen=True)
class Dataset:
    """Returns as series x time, with their labels. `single` results lose the series axis."""

    values: Floats
    names: pd.Index
    dates: pd.Index
    single: bool

    @classmethod
    def of(cls, data: Any) -> Self:
        table = _as_table(data)
        frame = table.to_frame() if isinstance(table, pd.Series) else table
        if frame.shape[1] == 0:
            raise ValueError("data has no columns. Give one column for each series of returns.")
        if frame.columns.has_duplicates:
            repeated = some_of(list(frame.columns[frame.columns.duplicated()].unique()))
            raise ValueError(f"data repeats the column names {repeated}. Make each name unique.")
        if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and (
            not frame.index.is_monotonic_increasing
        ):
            warn(
                "The dates of data do not ascend, and its rows are taken in the order given. "
                "To put the oldest first, use data.sort_index().",
                DataWarning,
            )
        # A copy, so that outputs computed later do not depend on what the caller does meanwhile.
        values = np.array(numbers_in("data", frame).T, order="C")
        return cls(values, frame.columns, frame.index, isinstance(table, pd.Series))

    def chunks(self) -> Iterator[slice]:
        count, length = self.values.shape
        most = min(max(CELLS_A_CHUNK // max(length, 1), 8), SERIES_A_CHUNK)
        size = math.ceil(count / math.ceil(count / most)) if count else 1
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def take(self, series: Indices, *, single: bool) -> Self:
        return replace(self, values=self.values[series], names=self.names[series], single=single)

    def by_series(self, values: Any, name: str) -> Any:
        """Label one value a series."""
        return values.tolist()[0] if self.single else pd.Series(values, self.names, name=name)

    def by_column(self, values: Floats, columns: Any) -> Any:
        """Label series x columns."""
        if self.single:
            return pd.Series(values[0], columns, name=self.names[0], copy=True)
        return pd.DataFrame(values, self.names, columns, copy=True)

    def over_time(self, values: Floats) -> Any:
        """Label series x time, as dates x series."""
        if self.single:
            return pd.Series(values[0], self.dates, name=self.names[0], copy=True)
        return pd.DataFrame(values.T, self.dates, self.names, copy=True)


def _as_table(data: Any) -> pd.DataFrame | pd.Series:
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame({name: pd.Series(series) for name, series in data.items()})
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError("data has rows of unequal length. Pad short series with NaN.") from None
    if array.ndim == 0:
        raise TypeError(
            f"data must be a DataFrame, a Series or an array of returns, not {data!r}. "
            "To read a file, use jv.read_returns(path)."
        )
    if array.ndim > 2:
        raise ValueError(f"data must be time x series, not an array of shape {array.shape}.")
    return pd.Series(array) if array.ndim == 1 else pd.DataFrame(array, copy=False)


def numbers_in(name: str, frame: pd.DataFrame) -> Floats:
    """Return a table as floats, with NaN for whatever is missing."""
    if all(dtype.kind in "fiu" for dtype in set(frame.dtypes)):
        return frame.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.column_stack([_column_numbers(name, column) for _, column in frame.items()])


def _column_numbers(name: str, column: pd.Series) -> Floats:
    remedy = "Keep only numbers in the columns, and put dates in the index."
    if column.dtype.kind in "mMcb":
        raise TypeError(f"{name} has {column.dtype} values in column {column.name!r}. {remedy}")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    unreadable = np.flatnonzero(np.isnan(numbers) & column.notna().to_numpy())
    if len(unreadable):
        row = unreadable[0]
        raise TypeError(
            f"{name} has {column.iloc[row]!r} in column {column.name!r}, "
            f"row {column.index[row]}. {remedy}"
        )
    return numbers
