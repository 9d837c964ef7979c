"""Converting Polars, Arrow, xarray and NumPy data to pandas, and pandas columns to numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.data.row_dates import dates_in
from jaxvol.data.text_dates import on_one_calendar


def to_pandas(name: str, data: Any) -> pd.DataFrame | pd.Series:
    """Return the argument `name` with all the labels that its container holds."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    library = type(data).__module__.partition(".")[0]
    if library == "xarray":
        return _from_xarray(name, data)
    if isinstance(data, Mapping):
        return _from_mapping(name, data)
    if library == "dask":
        return to_pandas(name, data.compute())
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if library == "polars":
        raise TypeError(f"{name} must be a table, not a {type(data).__name__}. Collect it first.")
    if hasattr(data, "__arrow_c_stream__"):
        import pyarrow

        return pyarrow.table(data).to_pandas()
    return _from_array(name, data)


def _from_array(name: str, data: Any) -> pd.DataFrame | pd.Series:
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, list) and data and isinstance(data[0], Mapping):
        return pd.DataFrame(data)
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. Pad short series with NaN.") from None
    if array.ndim == 0:
        raise TypeError(
            f"{name} must be a DataFrame, a Series or an array, not {data!r}. "
            "To read a file, use jv.read_returns(path)."
        )
    _require_two_axes(name, array.shape)
    if array.ndim == 1 and array.dtype.names is None:
        return pd.Series(array)
    return pd.DataFrame(array, copy=False)


def _from_xarray(name: str, data: Any) -> pd.DataFrame | pd.Series:
    if isinstance(data, Mapping):  # A data set, whose variables are the columns.
        return data.to_dataframe()[list(data)]  # type: ignore[attr-defined]
    _require_two_axes(name, data.shape)
    if data.ndim == 0:
        data = data.expand_dims("row")
    dated = (
        key
        for key, coordinate in data.coords.items()
        if coordinate.ndim == 1 and dates_in(coordinate.to_index()).found is not None
    )
    if (time := next(dated, None)) is not None:
        (axis,) = data[time].dims
        return data.transpose(axis, ...).to_pandas().set_axis(data[time].to_index())
    stamps = [each for each in data.coords.values() if each.ndim == 0 and each.dtype.kind == "M"]
    if stamps and data.ndim == 1:  # The cross-section of one date.
        return data.to_pandas().to_frame(pd.Timestamp(stamps[0].to_numpy()[()])).T
    axes = [axis for axis in data.dims if str(axis).lower() in ("time", "date")]
    return data.transpose(*axes, ...).to_pandas()


def _from_mapping(name: str, data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {}
    for key, given in data.items():
        column = pd.Series(given) if np.ndim(given) == 0 else to_pandas(f"{name}[{key!r}]", given)
        if column.ndim != 1:
            raise ValueError(f"{name}[{key!r}] is a table. Give one series for each name.")
        columns[key] = column
    indexes = [column.index for column in columns.values()]
    if all(index.equals(indexes[0]) for index in indexes):
        return pd.DataFrame(columns)
    dates = [dates_in(index).found for index in indexes]
    dated = [index if each is None else each for index, each in zip(indexes, dates, strict=True)]
    days = on_one_calendar(dated)
    if days is dated and len({None if each is None else each.tz is None for each in dates}) > 1:
        raise ValueError(
            f"The series in {name} have different kinds of index, so they cannot be lined up. "
            "Give all of them dates, and all or none a time zone."
        )
    if days is not dated or len({str(index.dtype) for index in indexes}) > 1:
        columns = {key: columns[key].set_axis(x) for key, x in zip(columns, days, strict=True)}
    if all(index.is_unique for index in indexes):
        return pd.DataFrame(columns)
    # In long form, where repeated dates are dealt with.
    return pd.concat(columns, names=["series"]).to_frame()


def _require_two_axes(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise ValueError(f"{name} must be time x series, not an array of shape {shape}.")


def numbers_in(name: str, table: pd.DataFrame | pd.Series) -> Floats:
    """Return row x column as floats, with NaN for whatever is missing."""
    dtypes = {table.dtype} if isinstance(table, pd.Series) else set(table.dtypes)
    if all(dtype.kind in "fiu" for dtype in dtypes):
        if all(isinstance(dtype, np.dtype) for dtype in dtypes):
            numbers = table.to_numpy(dtype=np.float64)  # `na_value` would cost a pass and a copy.
        else:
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
