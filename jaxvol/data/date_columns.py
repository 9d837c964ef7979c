"""Finding the columns of dates and times, and reading the time of each row from them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from jaxvol._util.typing import Floats, Indices
from jaxvol.data import vocabulary
from jaxvol.data.cells import CellTable, as_text, encoded, number_text, option_hint
from jaxvol.data.number_text import Cells
from jaxvol.data.text_dates import (
    DATE_ORDERS,
    EPOCHS,
    AmbiguousDateError,
    AmbiguousEpochError,
    DateError,
    as_written,
    is_compact_date,
    parse_dates,
)
from jaxvol.data.vocabulary import is_date_heading, normalised

_FORMAT = re.compile(r"(?i)(y{2,4}|dd|mm)\W?(?:dd|mm)\W?(?:y{2,4}|dd)")
_ORDERS = {"y": "ymd", "d": "dmy", "m": "mdy"}


@dataclass(frozen=True)
class RowDates:
    """Row `i` is at `index[codes[i]]`, or has no date if its code is -1. `index` is sorted."""

    columns: tuple[int, ...]
    codes: Indices
    index: pd.DatetimeIndex

    @classmethod
    def of(cls, times: pd.DatetimeIndex) -> "RowDates":
        """Take each row's time as it is, with NaT for none."""
        if not times.is_monotonic_increasing:
            ranks, distinct = pd.factorize(times, sort=True)
            return cls((), ranks, pd.DatetimeIndex(distinct))
        is_new = np.append(True, times[1:] != times[:-1])[: len(times)]
        return cls((), is_new.cumsum() - 1, times[is_new])

    @property
    def times(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.index[self.codes].where(self.codes >= 0))

    @property
    def repeats(self) -> int:
        """How many rows have the date of an earlier one."""
        return int(np.count_nonzero(self.codes >= 0)) - len(self.index)


def read_dates(table: CellTable, columns: list[int], epoch: str | None = None) -> RowDates:
    """Read a column of dates, or columns of year, month and day."""
    codes, cells = table.encoded(columns[0]) if len(columns) == 1 else _joined(table, columns)
    if types.is_timestamp(cells.type) or types.is_date(cells.type):
        times = _typed_times(cells, keep_zone=not isinstance(table.path, Path))
    else:
        times = _parsed(table, columns[0], codes, table.without_missing(as_text(cells)), epoch)
    if times.isna().all():
        raise table.error("the column of dates is empty. Fill or remove it.", column=columns[0])
    return _sorted(tuple(columns), codes, times)


def with_clock(table: CellTable, dates: RowDates, column: int) -> RowDates:
    """Add the times of day in a column, written as 9:30, 930 or 93000."""
    codes, cells = table.encoded(column)
    text = table.without_missing(as_text(cells)).to_pylist()
    if all(cell.isdecimal() for cell in text if cell):
        # An hour may have lost its leading zero, and may stand alone.
        width = 2 * math.ceil(max((len(cell) for cell in text if cell), default=0) / 2)
        text = [x and ":".join(re.findall("..", x.zfill(width).ljust(4, "0"))) for x in text]
    stamps = pa.array([cell and f"1970-01-01 {cell}" for cell in text], pa.string())
    offsets = (_parsed(table, column, codes, stamps) - pd.Timestamp(0)).fillna(pd.Timedelta(0))
    clock = np.append(offsets.to_numpy(), np.timedelta64(0, "us"))[codes]
    rows = np.where(dates.codes < 0, -1, np.arange(table.length))
    return _sorted((*dates.columns, column), rows, dates.index[dates.codes] + clock)


def _joined(table: CellTable, columns: list[int]) -> tuple[Indices, Cells]:
    parts = [table.text(column).cast(pa.string()) for column in columns]
    if "q" in table.headings[columns[1]].lower():
        parts[1] = pc.replace_substring_regex(parts[1], r"^(\d)$", r"Q\1")
    return encoded(pc.binary_join_element_wise(*parts, "-"))


def _typed_times(cells: Cells, *, keep_zone: bool) -> pd.DatetimeIndex:
    if types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("us"))
    utc = pd.DatetimeIndex(cells.to_numpy(zero_copy_only=False))
    if cells.type.tz is None:
        return utc
    stamps = pd.DatetimeIndex(cells.to_pandas())
    return stamps if keep_zone else as_written(stamps.tz_localize(None), utc, stamps.tz)


def _parsed(
    table: CellTable, column: int, codes: Indices, cells: Cells, epoch: str | None = None
) -> pd.DatetimeIndex:
    text = pd.Series(cells.to_pylist(), dtype=object)
    if text.isna().all():
        return pd.DatetimeIndex([pd.NaT] * len(text))
    named = _FORMAT.search(table.headings[column])
    order = table.options.get("date_order") or (_ORDERS[named[1][0].lower()] if named else None)
    epoch = table.options.get("epoch", epoch)
    try:
        try:
            dates = parse_dates(text.dropna(), order, epoch)
        except DateError:
            if "date_order" in table.options or order is None:
                raise
            dates = parse_dates(text.dropna(), None, epoch)  # A spreadsheet has rewritten them.
    except DateError as problem:
        remedy = f"Write it as in 2024-01-31, or give {option_hint('date_column')}."
        if isinstance(problem, AmbiguousEpochError):
            remedy = f"Give day 0, for a spreadsheet, R or SAS: {option_hint('epoch', *EPOCHS)}."
        elif isinstance(problem, AmbiguousDateError):
            remedy = f"Say which with {option_hint('date_order', *DATE_ORDERS)}."
        row = int(np.argmax(codes == problem.row))
        raise table.error(f"{problem}. {remedy}", row, column) from None
    return pd.DatetimeIndex(dates.reindex(text.index))


def _sorted(columns: tuple[int, ...], codes: Indices, times: pd.DatetimeIndex) -> RowDates:
    # Each version of pandas, and each format, has a resolution of its own.
    if times.unit != "ns" or not times.dropna().nanosecond.any():
        times = times.as_unit("us")
    if not (times.is_monotonic_increasing and times.is_unique):
        ranked = RowDates.of(times)
        codes, times = np.append(ranked.codes, -1)[codes], ranked.index
    return RowDates(columns, codes, pd.DatetimeIndex(pd.Series(times, name="date")))


# No price in whole numbers moves the same way for this many rows on end.
_MAX_MONOTONE_RUN = 30
# Fewer numbers than this may follow a calendar by chance.
_MIN_DATES = 8
_DATE_WORD = re.compile("(?i)date|time|day|yy|period|stamp|^ts$")
_CLOCK = re.compile(r"\d\d?:\d\d(?::[\d.]+)?(?: ?[AaPp][Mm])?")
_CLOCK_DIGITS = re.compile(r"(?:[01]?\d|2[0-3])(?:[0-5]\d){0,2}")
_DAY = 86_400


def find_dates(table: CellTable) -> RowDates | None:
    if "date_column" in table.options:
        return _timed(table, [table.position(table.options["date_column"])])
    written = [column for column in table.examined if table.contents[column] == "dates"]
    headed = [column for column in table.examined if is_date_heading(table.headings[column])]
    if (parts := _calendar_parts(table)) and not (written and len(parts) < 3):
        return _timed(table, parts)
    # Dates of payment, of expiry or of the download stand out by being few.
    if candidates := sorted({*written, *headed}, key=lambda c: (c not in headed, c)):
        if len(candidates) > 1 and not has_blocks(table, sorted(candidates)):
            counts = {column: len(table.encoded(column)[1]) for column in candidates}
            candidates = [c for c in candidates if counts[c] >= max(counts.values()) / 2]
        if candidates[0] in headed or _is_filled(table, candidates[0]):
            return _timed(table, candidates[:1])
    numeric = next((c for c in table.examined if could_be_dates(table, c)), None)
    if numeric is None and (numeric := _leading_periods(table)) is None:
        return _timed(table, candidates[:1]) if candidates else None
    return _timed(table, [numeric])


def has_blocks(table: CellTable, columns: list[int]) -> bool:
    """Say whether each of these columns of dates has numbers of its own to its right."""
    if len(columns) < 2:
        return False
    ends = [*columns[1:], len(table.headings)]
    sizes = [table.contents[a + 1 : b].count("numbers") for a, b in zip(columns, ends, strict=True)]
    alike = len({normalised(table.headings[column]) for column in columns}) == 1
    return all(sizes) and (alike or len(set(sizes)) == 1)


def could_be_dates(table: CellTable, column: int) -> bool:
    """Say whether numbers are days such as 20240131, or else step as a calendar or clock does."""
    if table.contents[column] != "numbers" or len(table.headings) == 1:
        return False
    numbers = table.floats(column)
    if numbers is None or len(numbers := numbers[np.isfinite(numbers)]) < table.length / 2:
        return False
    sample = numbers[:: max(len(numbers) // 20, 1)]
    if np.abs(sample).max() < 1600:
        return False
    compact = [len(x) in (8, 12, 14) and is_compact_date(x[:8]) for x in map(number_text, sample)]
    # One damaged date must be reported, and not turn the others into prices.
    if np.mean(compact) >= 0.8 and (numbers.min() < numbers.max() or column == 0):
        return True
    signs = np.sign(np.diff(numbers))
    if min(np.count_nonzero(signs > 0), np.count_nonzero(signs < 0)) > np.count_nonzero(signs) / 8:
        # Rows of a long table that are sorted by date rise in steps. Any others are no dates.
        return False
    try:
        dates = read_dates(table, [column], EPOCHS[0]).index  # Any epoch gives the same steps.
    except ValueError:
        return _DATE_WORD.search(table.headings[column]) is not None and _are_whole(numbers)
    if _DATE_WORD.search(table.headings[column]):
        return len(dates) > 1
    return len(dates) >= _MIN_DATES and _follow_a_calendar(dates)


def counts_rows(table: CellTable, column: int) -> bool:
    """Say whether a column only numbers the rows, as pandas and R do by default."""
    numbers = table.floats(column) if table.contents[column] == "numbers" else None
    if numbers is None or len(table.headings) == 1 or numbers[0] not in (0, 1):
        return False
    steps = np.diff(numbers[~np.isnan(numbers)])
    return bool((steps == 1).all()) and (column == 0 or len(steps) >= _MIN_DATES)


def is_whole(table: CellTable, column: int) -> bool:
    numbers = table.floats(column) if table.contents[column] == "numbers" else None
    return numbers is not None and _are_whole(numbers[:50]) and _are_whole(numbers)


def _are_whole(numbers: Floats) -> bool:
    return bool(((numbers == np.floor(numbers)) | np.isnan(numbers)).all())


def _is_filled(table: CellTable, column: int) -> bool:
    return table.column(column).null_count <= table.length / 2


def _follow_a_calendar(dates: pd.DatetimeIndex) -> bool:
    """Say whether most steps are one day, week, month, quarter or year, or whole minutes alike."""
    steps = np.diff(dates.tz_localize(None).to_numpy()) / np.timedelta64(1, "s")
    usual = np.sort(steps)[len(steps) // 2]
    spans = ((1, 1), (7, 7), (28, 33), (89, 94), (362, 368))
    known = any(low <= round(usual / _DAY, 1) <= high for low, high in spans)
    known = known or (usual < _DAY and usual % 60 == 0)
    return bool(known and np.mean(np.abs(steps - usual) <= usual / 9) >= 0.5)


def _leading_periods(table: CellTable) -> int | None:
    """Return a first column of whole numbers that must be time, so that a fault in it is told."""
    first = int(counts_rows(table, 0))
    if len(table.headings) <= first + 1 or not is_whole(table, first):
        return None
    numbers = table.floats(first)
    assert numbers is not None
    steps = np.diff(numbers[~np.isnan(numbers)])
    monotone = len(steps) >= _MAX_MONOTONE_RUN and ((steps > 0).all() or (steps < 0).all())
    named = table.headings[first].lower() in vocabulary.PERIOD_HEADINGS
    return first if named or monotone else None


def _calendar_parts(table: CellTable) -> list[int]:
    """Return the columns of the year, the month or quarter, and perhaps the day."""
    found: dict[str, int] = {}
    for column in table.examined:
        part = vocabulary.DATE_PART_HEADINGS.get(normalised(table.headings[column]))
        is_name = part != "day" and table.contents[column] == "text"
        if part and (is_name or is_whole(table, column)):
            found.setdefault(part, column)
    if "day" in found and max(map(len, table.sample(found["day"]))) > 2:
        return []  # It holds whole dates, such as 20240131.
    for parts in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
        if set(parts) <= set(found):
            columns = [found[part] for part in parts]
            whole_dates = (could_be_dates(table, c) for c in table.examined if c not in columns)
            return [] if len(parts) < 3 and any(whole_dates) else columns
    return []


def _timed(table: CellTable, columns: list[int]) -> RowDates:
    """Read dates, with the times of day in any other column."""
    dates = read_dates(table, columns)
    if not dates.index.is_normalized:
        return dates
    beside = max(columns) + 1
    for column in sorted(set(table.examined) - set(columns), key=lambda column: column != beside):
        if (column == beside or dates.repeats) and _is_clock(table, column, dates):
            return with_clock(table, dates, column)
    return dates


def _is_clock(table: CellTable, column: int, dates: RowDates) -> bool:
    if types.is_time(table.types[column]):
        return True
    if table.contents[column] == "text":
        return all(map(_CLOCK.fullmatch, table.sample(column)))
    named = normalised(table.headings[column]) in vocabulary.CLOCK_HEADINGS
    unnamed = column == max(dates.columns) + 1 and table.is_unnamed(column)
    if not (dates.repeats and (named or unnamed) and is_whole(table, column)):
        return False
    cells = table.sample(column)
    if len(cells) < 2 or not all(map(_CLOCK_DIGITS.fullmatch, cells)):
        return False
    # Without a heading, only round times can be told from the codes of assets.
    return named or all(int(cell) % (5 if len(cell) <= 4 else 100) == 0 for cell in cells)
