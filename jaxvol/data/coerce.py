"""Converting pandas, Polars, Arrow and NumPy data to a table of numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats


def as_table(data: Any) -> pd.DataFrame | pd.Series:
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if type(data).__module__.partition(".")[0] in ("polars", "pyarrow"):
        return _from_arrow(data)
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


def _from_arrow(data: Any) -> pd.DataFrame | pd.Series:
    """Convert Polars or Arrow data. They have no index, so a column of dates becomes it."""
    if not hasattr(data, "to_pandas"):
        raise TypeError(f"data must be a table, not a {type(data).__name__}. Collect it first.")
    table = data.to_pandas()
    if isinstance(table, pd.DataFrame) and isinstance(table.index, pd.RangeIndex):
        for name, column in table.items():
            if pd.api.types.infer_dtype(column) in ("date", "datetime", "datetime64"):
                return table.drop(columns=[name]).set_axis(pd.DatetimeIndex(column))
    return table


def grouped_index(levels: Mapping[Any, Any], ordered: str | None = None) -> pd.MultiIndex:
    """Index rows that are grouped but not sorted, so that pandas can slice them without warning."""
    factors = (pd.factorize(values, sort=name == ordered) for name, values in levels.items())
    codes, labels = zip(*factors, strict=True)
    return pd.MultiIndex(list(labels), list(codes), names=list(levels))


def numbers_in(name: str, table: pd.DataFrame | pd.Series) -> Floats:
    """Return row x column as floats, with NaN for whatever is missing."""
    dtypes = {table.dtype} if isinstance(table, pd.Series) else set(table.dtypes)
    if all(dtype.kind in "fiu" for dtype in dtypes):
        numbers = table.to_numpy(dtype=np.float64, na_value=np.nan)
        return numbers[:, None] if numbers.ndim == 1 else numbers
    frame = pd.DataFrame(table)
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
