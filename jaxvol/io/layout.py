"""Which columns of a table hold dates, tickers and series."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from jaxvol.data import vocabulary
from jaxvol.data.text_dates import are_compact_dates, looks_like_date
from jaxvol.data.vocabulary import is_date_heading, normalised
from jaxvol.io.fields import field_column, fields_by_asset, is_single_asset_ohlc
from jaxvol.io.options import option_hint
from jaxvol.io.text.cells import CellTable
from jaxvol.io.text.encoding import STANDARD_INPUT
from jaxvol.io.text.numbers import looks_like_number

# No price in whole numbers moves the same way for this many rows on end.
_MAX_MONOTONE_RUN = 30


class MissingFieldError(ValueError):
    """The file does not have the field that was asked for."""


@dataclass(frozen=True)
class Layout:
    """The columns that make up the dates, and that of each series by its name.

    A long table has a column of tickers, and one series that holds all their values.
    """

    name: str
    dates: list[int]
    series: dict[str, int]
    tickers: int | None = None


def find_layout(table: CellTable, field: str | None) -> Layout:
    options, headings = table.options, table.headings
    stated = options.get("layout")
    counter = 0 if _has_row_numbers(table) else None
    dates = _date_columns(table, first=0 if counter is None else 1)
    columns = {
        column: heading
        for column, heading in enumerate(headings)
        if column not in (*dates, counter) and (heading or len(table.text(column)))
    }
    if not columns:
        raise table.error("there are no series. Add a column of prices or returns for each.")
    tickers = None if stated in ("wide", "ohlc") else _ticker_column(table, columns, dates)
    if tickers is not None:
        if not dates:
            problem = f"this long table has no dates. Give {option_hint('date_column')}."
            raise table.error(problem, table.heading_line, tickers)
        columns.pop(tickers, None)
        return Layout("long", dates, {"": _value_column(table, columns, field)}, tickers)
    if stated == "long":
        raise table.error(f"cannot find the tickers. Give {option_hint('ticker_column')}.")
    ohlc = stated == "ohlc" or "value_column" in options or is_single_asset_ohlc(columns)
    if stated != "wide" and ohlc and "columns" not in options:
        return Layout("ohlc", dates, {_asset_name(table): _value_column(table, columns, field)})
    if stated != "wide" and (assets := fields_by_asset(columns)):
        series = {name: _field(table, fields, field) for name, fields in assets.items()}
        return Layout("ohlc", dates, series)
    if field is not None:
        raise MissingFieldError(*table.error(f"no column holds the field {field!r}.").args)
    if "columns" in options:
        columns = {table.position(name): name for name in options["columns"]}
    _require_distinct_names(table, columns)
    if len(columns) == 1 and list(columns.values()) == [f"column {min(columns) + 1}"]:
        return Layout("wide", dates, {_asset_name(table): min(columns)})
    return Layout("wide", dates, {heading: column for column, heading in columns.items()})


def _asset_name(table: CellTable) -> str:
    if table.path == STANDARD_INPUT:
        return "stdin"
    return re.sub(r"\.(gz|bz2|xz)$", "", table.path.name).rsplit(".", 1)[0]


def _field(table: CellTable, columns: dict[int, str], field: str | None) -> int:
    if (column := field_column(table, columns, field)) is None:
        hint = option_hint("value_column")
        problem = f"no column holds the field {field or 'close'!r}. Give {hint}."
        raise MissingFieldError(*table.error(problem, table.heading_line).args)
    return column


def _value_column(table: CellTable, columns: dict[int, str], field: str | None) -> int:
    if "value_column" in table.options:
        return table.position(table.options["value_column"])
    close = field_column(table, columns, None)
    returns = [heading for heading in columns.values() if normalised(heading) in ("ret", "return")]
    if field is None and close is not None and returns and normalised(columns[close]) == "prc":
        # CRSP's prices are not adjusted for splits, and its returns are not logarithms.
        problem = f"there are both prices and returns. Choose with {option_hint('value_column')}."
        raise table.error(problem, table.heading_line, close)
    if field is None and close is None:
        numeric = [column for column in columns if _is_numeric(table, column)]
        named = [
            column for column in numeric if normalised(columns[column]) in vocabulary.VALUE_HEADINGS
        ]
        if len(candidates := named or numeric) == 1:
            return candidates[0]
    return _field(table, columns, field)


def _is_numeric(table: CellTable, column: int) -> bool:
    return any(map(looks_like_number, table.text(column).head(20)))


def _whole_numbers(table: CellTable, column: int) -> list[int]:
    """Return a column's cells if all are whole numbers, and nothing otherwise."""
    text = table.text(column)
    return [int(cell) for cell in text] if text.str.fullmatch(r"[0-9]{1,19}").all() else []


def _has_row_numbers(table: CellTable) -> bool:
    """Say whether the first column only numbers the rows, as pandas and R do by default."""
    numbers = _whole_numbers(table, 0)
    if len(table.headings) == 1 or not numbers:
        return False
    # Filtering or sorting a frame leaves gaps in its row numbers, but dates stand beside them.
    unnamed = table.headings[0] in ("", "Unnamed: 0")
    if unnamed and any(
        normalised(heading) in vocabulary.DATE_HEADINGS for heading in table.headings[1:3]
    ):
        return True
    return numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _date_columns(table: CellTable, first: int) -> list[int]:
    words = [heading.lower() for heading in table.headings[first : first + 3]]
    if words[:2] == ["year", "month"] and "date_column" not in table.options:
        return list(range(first, first + 2 + (words[2:] == ["day"])))
    if (column := _date_column(table, first)) is None:
        return []
    if column + 1 in table.text_columns:
        beside = table.text(column + 1)
        if len(beside) and beside.str.fullmatch(r"\d\d?:\d\d(?::[\d.]+)?(?: ?[AP]M)?").all():
            return [column, column + 1]
    return [column]


def _date_column(table: CellTable, first: int) -> int | None:
    if "date_column" in table.options:
        return table.position(table.options["date_column"])
    for column, heading in enumerate(table.headings[first:], first):
        if is_date_heading(heading):
            return column
    for column in table.text_columns:
        if any(map(looks_like_date, table.text(column).head())):
            return column
    if len(table.headings) > first + 1 and (numbers := _whole_numbers(table, first)):
        steps = np.sign(np.diff(np.array(numbers, np.float64)))
        monotone = len(numbers) > _MAX_MONOTONE_RUN and set(steps) in ({1}, {-1})
        named = table.headings[first].lower() in vocabulary.PERIOD_HEADINGS
        if named or monotone or are_compact_dates(table.text(first)):
            return first
    return None


def _ticker_column(table: CellTable, columns: dict[int, str], dates: list[int]) -> int | None:
    if "ticker_column" in table.options:
        return table.position(table.options["ticker_column"])
    repeats = bool(dates) and table.cells[dates].dropna().duplicated().any()
    text = [column for column in table.text_columns if column in columns]
    for column in text:
        if normalised(columns[column]) in vocabulary.ASSET_HEADINGS and len(columns) > 1:
            names = table.cells[column].dropna().astype(str)
            several = 1 < names.nunique() <= len(names) / 2 or (repeats and names.nunique() > 1)
            whole = names.str.fullmatch(r"\d+").all() and (repeats or len(columns) == 2)
            constant = names.nunique() == 1 < len(table.text(column))
            alone = constant and not is_single_asset_ohlc(columns)
            if (several and whole) or ((several or alone) and not _is_numeric(table, column)):
                return column
    if repeats and len(columns) > 1:
        for column in text:
            if not _is_numeric(table, column) and table.text(column).nunique() > 1:
                return column
    return None


def _require_distinct_names(table: CellTable, columns: dict[int, str]) -> None:
    counts = Counter(columns.values())
    for column, heading in columns.items():
        if not heading:
            remedy = f"Name it, or give {option_hint('columns')}."
            raise table.error(f"column {column + 1} has no heading. {remedy}", table.heading_line)
        if counts[heading] > 1:
            problem = f"the heading {heading!r} appears {counts[heading]} times."
            raise table.error(f"{problem} Give each series a different name.", table.heading_line)
