"""The time of each row of a table, with errors that name the line and the remedy."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from jaxvol._util.typing import Indices
from jaxvol.data.text_dates import (
    DATE_ORDERS,
    AmbiguousDateError,
    DateError,
    parse_dates,
    without_zone,
)
from jaxvol.io.options import option_hint
from jaxvol.io.table import CellTable, as_text, encoded
from jaxvol.io.text.numbers import Cells

_FORMAT = re.compile(r"(?i)(y{2,4}|dd|mm)\W?(?:dd|mm)\W?(?:y{2,4}|dd)")
_ORDERS = {"y": "ymd", "d": "dmy", "m": "mdy"}


@dataclass(frozen=True)
class RowDates:
    """Row `i` is at `index[codes[i]]`, or has no date if its code is -1. `index` is sorted."""

    columns: tuple[int, ...]
    codes: Indices
    index: pd.DatetimeIndex

    @property
    def repeats(self) -> int:
        """How many rows have the date of an earlier one."""
        return int(np.count_nonzero(self.codes >= 0)) - len(self.index)


def read_dates(table: CellTable, columns: list[int]) -> RowDates:
    """Read a column of dates, or columns of year, month and day."""
    codes, cells = table.encoded(columns[0]) if len(columns) == 1 else _joined(table, columns)
    if types.is_timestamp(cells.type) or types.is_date(cells.type):
        times = _typed_times(cells)
    else:
        times = _parsed(table, columns[0], codes, table.without_missing(as_text(cells)))
    if times.isna().all():
        raise table.error("the column of dates is empty. Fill or remove it.", column=columns[0])
    return _sorted(tuple(columns), codes, times)


def with_clock(table: CellTable, dates: RowDates, column: int) -> RowDates:
    """Add the times of day in a column, written as 9:30, 930 or 93000."""
    codes, cells = table.encoded(column)
    text = table.without_missing(as_text(cells)).to_pylist()
    if all(cell.isdecimal() for cell in text if cell):
        width = _clock_width([cell for cell in text if cell])
        text = [
            cell and ":".join(re.findall("..", cell.zfill(width))).ljust(3, ":") for cell in text
        ]
        text = [cell and cell.ljust(5, "0") for cell in text]
    stamps = pa.array([cell and f"1970-01-01 {cell}" for cell in text], pa.string())
    offsets = (_parsed(table, column, codes, stamps) - pd.Timestamp(0)).fillna(pd.Timedelta(0))
    clock = np.append(offsets.to_numpy(), np.timedelta64(0, "us"))[codes]
    rows = np.where(dates.codes < 0, -1, np.arange(table.length))
    return _sorted((*dates.columns, column), rows, dates.index[dates.codes] + clock)


def _clock_width(cells: list[str]) -> int:
    """Return the digits of a time such as 9, 930 or 93000, with its leading zero."""
    longest = max(map(len, cells), default=0)
    return longest + longest % 2


def _joined(table: CellTable, columns: list[int]) -> tuple[Indices, Cells]:
    parts = [table.text(column).cast(pa.string()) for column in columns]
    if "q" in table.headings[columns[1]].lower():
        parts[1] = pc.replace_substring_regex(parts[1], r"^(\d)$", r"Q\1")
    return encoded(pc.binary_join_element_wise(*parts, "-"))


def _typed_times(cells: Cells) -> pd.DatetimeIndex:
    if types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("us"))
    utc = pd.DatetimeIndex(cells.to_numpy(zero_copy_only=False))
    if cells.type.tz is None:
        return utc
    return without_zone(pd.DatetimeIndex(cells.to_pandas()).tz_localize(None), utc)


def _parsed(table: CellTable, column: int, codes: Indices, cells: Cells) -> pd.DatetimeIndex:
    text = pd.Series(cells.to_pylist(), dtype=object)
    if text.isna().all():
        return pd.DatetimeIndex([pd.NaT] * len(text))
    named = _FORMAT.search(table.headings[column])
    order = table.options.get("date_order") or (_ORDERS[named[1][0].lower()] if named else None)
    try:
        try:
            dates = parse_dates(text.dropna(), order)
        except DateError:
            if "date_order" in table.options or order is None:
                raise
            dates = parse_dates(text.dropna())  # A spreadsheet has rewritten them.
    except DateError as problem:
        remedy = f"Write it as in 2024-01-31, or give {option_hint('date_column')}."
        if isinstance(problem, AmbiguousDateError):
            remedy = f"Say which with {option_hint('date_order', *DATE_ORDERS)}."
        row = int(np.argmax(codes == problem.row))
        raise table.error(f"{problem}. {remedy}", row, column) from None
    return pd.DatetimeIndex(dates.reindex(text.index))


def _sorted(columns: tuple[int, ...], codes: Indices, times: pd.DatetimeIndex) -> RowDates:
    # Each version of pandas, and each format, has a resolution of its own.
    if times.unit != "ns" or not (times.dropna().to_numpy().view(np.int64) % 1000).any():
        times = times.as_unit("us")
    if not (times.is_monotonic_increasing and times.is_unique):
        ranks, distinct = pd.factorize(times, sort=True)
        codes, times = np.append(ranks, -1)[codes], pd.DatetimeIndex(distinct)
    return RowDates(columns, codes, times.rename("date"))
