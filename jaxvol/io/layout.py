"""Which columns of a table hold dates, tickers and series."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxvol.data import vocabulary
from jaxvol.data.vocabulary import FIELDS, field_of, is_size_heading, normalised
from jaxvol.io.bars import find_bars
from jaxvol.io.content import file_stem
from jaxvol.io.date_columns import counts_rows, find_dates, is_whole
from jaxvol.io.dates import RowDates
from jaxvol.io.fields import field_column, fields_by_asset, is_single_asset_ohlc
from jaxvol.io.numbers import NumberReader
from jaxvol.io.options import option_hint
from jaxvol.io.table import CellTable
from jaxvol.io.tickers import RowTickers, find_tickers, with_latest_symbols
from jaxvol.io.wide import wide_series
from jaxvol.warnings import some_of

# As a field, this stands for the default one, unless a vendor's returns are better.
PRICES_OR_RETURNS = "prices or returns"

_MAX_BAR_COLUMNS = 40
_MAX_BAR_ROWS = 2_000
_INDEX_HEADINGS = ("", "Unnamed: 0", "index", "level_0")


class MissingFieldError(ValueError):
    """The file does not have the field that was asked for."""


@dataclass(frozen=True)
class Layout:
    """The date of each row, and the column of each series by its name.

    A long table has a ticker in each row, and one series that holds all their values.
    """

    name: Literal["wide", "long", "ohlc"]
    dates: RowDates | None
    series: dict[str, int]
    tickers: RowTickers | None = None


def find_layout(reader: NumberReader, field: str | None) -> Layout:
    table, options = reader.table, reader.table.options
    stated, dates = options.get("layout"), find_dates(table)
    columns = _other_columns(table, dates)
    tickers = None if stated in ("wide", "ohlc") else find_tickers(table, columns, dates)
    if tickers is not None:
        return _long(reader, columns, dates, tickers, field)
    if stated == "long":
        raise table.error(f"cannot find the tickers. Give {option_hint('ticker_column')}.")
    if stated != "wide" and (assets := _assets(reader, columns, dates, field)):
        if dates is None:
            _warn_of_unread_dates(
                table, {c: columns[c] for c in columns if c not in assets.values()}
            )
        return Layout("ohlc", dates, assets)
    if field not in (None, PRICES_OR_RETURNS):
        raise MissingFieldError(*table.error(f"no column holds the field {field!r}.").args)
    columns = wide_series(reader, columns, dated=dates is not None)
    if len(columns) == 1 and table.is_unnamed(min(columns)):
        return Layout("wide", dates, {file_stem(table.path): min(columns)})
    return Layout("wide", dates, {heading: column for column, heading in columns.items()})


def _other_columns(table: CellTable, dates: RowDates | None) -> dict[int, str]:
    """Return the columns that are neither the dates, nor row numbers, nor a blank margin."""
    left_out = set(dates.columns if dates else ())
    named = {*table.options.get("columns", ()), table.options.get("value_column")}
    for column in set(table.examined) - left_out:
        heading = table.headings[column]
        # Filtering or sorting a frame leaves gaps in its row numbers, but dates stand beside them.
        indexed = column == 0 and heading in _INDEX_HEADINGS and is_whole(table, column)
        indexed = indexed and dates is not None and not dates.repeats
        if heading not in named and (indexed or counts_rows(table, column)):
            left_out.add(column)
    columns = {
        column: heading
        for column, heading in enumerate(table.headings)
        if column not in left_out and not (table.is_unnamed(column) and table.is_empty(column))
    }
    if not columns:
        raise table.error("there are no series. Add a column of prices or returns for each.")
    return columns


def _long(
    reader: NumberReader,
    columns: dict[int, str],
    dates: RowDates | None,
    tickers: RowTickers,
    field: str | None,
) -> Layout:
    table = reader.table
    if dates is None:
        problem = f"this long table has no dates. Give {option_hint('date_column')}."
        raise table.heading_error(problem, tickers.column)
    columns = {column: heading for column, heading in columns.items() if column != tickers.column}
    headed = field_column(table, columns, None) is not None
    if not headed and len(bars := _bars(reader, columns, dates, tickers)) == 1:
        columns |= bars[0]
    if _vendor_returns(columns) is not None and "ticker_column" not in table.options:
        tickers = with_latest_symbols(table, tickers, dates)
    return Layout("long", dates, {"": _value_column(table, columns, field)}, tickers)


def _assets(
    reader: NumberReader, columns: dict[int, str], dates: RowDates | None, field: str | None
) -> dict[str, int]:
    """Return the column of each asset's field, or nothing unless columns are fields of assets."""
    table, options = reader.table, reader.table.options
    single = options.get("layout") == "ohlc" or "value_column" in options
    single = single or is_single_asset_ohlc(columns) or _is_one_price(table, columns)
    if not (single and "columns" not in options) and (assets := fields_by_asset(columns)):
        return {name: _field(table, fields, field) for name, fields in assets.items()}
    if "columns" in options:
        return {}
    headed = single and field_column(table, columns, field if field in FIELDS else None) is not None
    bars = [] if headed else _bars(reader, columns, dates, None)
    if len(bars) > 1 and not single:
        return {columns[_field(table, each, None)]: _field(table, each, field) for each in bars}
    if len(bars) == 1:
        # Headings outrank values.
        columns = {c: x if field_of(x) else bars[0].get(c, x) for c, x in columns.items()}
    return {file_stem(table.path): _value_column(table, columns, field)} if single or bars else {}


def _is_one_price(table: CellTable, columns: dict[int, str]) -> bool:
    """Say whether the numbers are one close with only its volume, size or changes beside it."""
    if len(columns) > _MAX_BAR_COLUMNS or (close := field_column(table, columns, None)) is None:
        return False
    others = [x for c, x in columns.items() if c != close and table.contents[c] == "numbers"]
    derived = (normalised(x) in vocabulary.CHANGE_HEADINGS or is_size_heading(x) for x in others)
    return bool(others) and (all(derived) or _vendor_returns(columns) is not None)


def _bars(
    reader: NumberReader,
    columns: dict[int, str],
    dates: RowDates | None,
    tickers: RowTickers | None,
) -> list[dict[int, str]]:
    table = reader.table
    numeric = [column for column in columns if table.contents[column] == "numbers"]
    if len(numeric) > _MAX_BAR_COLUMNS:
        # Four prices of a universe may well be in order, but then they have no such headings.
        fields = {field_of(columns[column]) for column in numeric[:_MAX_BAR_COLUMNS]}
        numeric = numeric[:_MAX_BAR_COLUMNS] if {"high", "low", "close"} <= fields else []
    if len(numeric) < 4:
        return []
    rows = np.arange(min(table.length, 50 * _MAX_BAR_ROWS))
    assets = np.zeros_like(rows) if tickers is None else tickers.codes[rows]
    rows = np.lexsort((rows if dates is None else dates.codes[rows], assets))[:_MAX_BAR_ROWS]
    numbers = {column: reader.attempt(column)[rows] for column in numeric}
    unnamed = all(map(table.is_unnamed, numeric)) or any(field_of(columns[c]) for c in numeric)
    bars = find_bars(numbers, np.diff(assets[rows]) == 0, unnamed=unnamed)
    if dates is None:
        return [_in_usual_order(table, each) for each in bars]
    return bars


def _in_usual_order(table: CellTable, bar: dict[int, str]) -> dict[int, str]:
    """Without dates, a close before the open looks just like rows that run newest first."""
    positions = {field: column for column, field in bar.items()}
    if positions["open"] < positions["close"] or field_of(table.headings[positions["close"]]):
        return bar
    raise table.error(
        "these are one asset's open, high, low and close, but either the newest row or the close "
        f"comes first. Add a column of dates, or name the close with {option_hint('value_column')}."
    )


def _field(table: CellTable, columns: dict[int, str], field: str | None) -> int:
    field = None if field == PRICES_OR_RETURNS else field
    if (column := field_column(table, columns, field)) is None:
        problem = f"no column holds the field {field or 'close'!r}."
        error = table.heading_error(f"{problem} Give {option_hint('value_column')}.")
        raise MissingFieldError(*error.args)
    return column


def _value_column(table: CellTable, columns: dict[int, str], field: str | None) -> int:
    if "value_column" in table.options:
        return table.position(table.options["value_column"])
    if field == PRICES_OR_RETURNS and (returns := _vendor_returns(columns)) is not None:
        return returns
    if field in (None, PRICES_OR_RETURNS) and field_column(table, columns, None) is None:
        numeric = [column for column in columns if table.contents[column] == "numbers"]
        numeric = [column for column in numeric if not is_size_heading(columns[column])] or numeric
        named = [c for c in numeric if normalised(columns[c]) in vocabulary.VALUE_HEADINGS]
        # Whole numbers beside the values are row numbers, codes or volumes.
        fractional = (column for column in numeric if not is_whole(table, column))
        if len(candidates := named or numeric) == 1 or len(candidates := list(fractional)) == 1:
            return candidates[0]
    return _field(table, columns, field)


def _vendor_returns(columns: dict[int, str]) -> int | None:
    """Return the column of returns that stands beside prices with no adjustment for splits."""
    words = {normalised(heading): column for column, heading in columns.items()}
    adjusted = any(field_of(heading) == "adj_close" for heading in columns.values())
    if adjusted or vocabulary.UNADJUSTED_PRICES.isdisjoint(words):
        return None
    return next((words[word] for word in vocabulary.ADJUSTED_RETURNS if word in words), None)


def _warn_of_unread_dates(table: CellTable, columns: dict[int, str]) -> None:
    """Point out a column that is left out, though it may say which way time runs."""
    suspects = []
    for column in set(table.examined) & set(columns):
        if (numbers := table.floats(column)) is not None:
            signs = np.sign(np.diff(numbers[np.isfinite(numbers)]))
            suspect = len(signs) >= 8 and abs(signs.mean()) >= 0.8 and not field_of(columns[column])
        else:
            cells = table.sample(column) if table.contents[column] != "numbers" else []
            suspect = len(cells) > 1 and all(re.search(r"\d", cell) for cell in cells)
        if suspect:
            suspects.append(columns[column] or f"column {column + 1}")
    if suspects:
        table.warnings.append(
            f"no dates were found, so the first row is taken as the oldest. If {some_of(suspects)} "
            "holds dates, write them as in 2024-01-31."
        )
