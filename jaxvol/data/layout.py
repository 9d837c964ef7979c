"""Which columns of a table hold dates, tickers and series, for files and frames alike.

Options come first, then headings. Values decide what a column is only where it has no heading.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.data import vocabulary
from jaxvol.data.cells import CellTable, as_text, option_hint
from jaxvol.data.date_columns import (
    RowDates,
    could_be_dates,
    counts_rows,
    find_dates,
    has_blocks,
    is_whole,
)
from jaxvol.data.fields import (
    field_column,
    fields_by_asset,
    find_bars,
    is_capitalisation,
    is_single_asset_ohlc,
    is_smooth,
    is_volume,
)
from jaxvol.data.number_text import matching
from jaxvol.data.text_dates import are_periods, looks_like_date
from jaxvol.data.tickers import RowTickers, find_tickers, with_latest_symbols
from jaxvol.data.vocabulary import FIELDS, field_of, is_date_heading, is_size_heading, normalised
from jaxvol.warnings import some_of

# As a field, this stands for the default one, unless a vendor's returns are better.
PRICES_OR_RETURNS = "prices or returns"
# And this for all the columns but the dates and tickers, as in a table of regressors.
EVERY_COLUMN = "every column"

_MAX_BAR_COLUMNS = 40
_MAX_BAR_ROWS = 2_000
_INDEX_HEADINGS = ("", "Unnamed: 0", "index", "level_0")
_INITIALS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume"}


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


def find_layout(
    table: CellTable,
    field: str | None,
    dates: RowDates | None = None,
    tickers: RowTickers | None = None,
) -> Layout:
    """Find the series that hold `field`. A frame's index may have given the dates and tickers."""
    stated, dates = table.options.get("layout"), dates or find_dates(table)
    columns = _other_columns(table, dates, field)
    if tickers is None and stated not in ("wide", "ohlc"):
        tickers = find_tickers(table, columns, dates)
    if tickers is not None:
        return _long(table, columns, dates, tickers, field)
    if stated == "long":
        raise table.error(f"cannot find the tickers. Give {option_hint('ticker_column')}.")
    if field == EVERY_COLUMN:
        return Layout("wide", dates, {str(column): column for column in columns})
    if stated != "wide" and (assets := _assets(table, columns, dates, field)):
        if dates is None:
            unread = {c: columns[c] for c in columns if c not in assets.values()}
            _warn_of_unread_dates(table, unread)
        return Layout("ohlc", dates, assets)
    if field not in (None, PRICES_OR_RETURNS):
        raise MissingFieldError(*table.error(f"no column holds the field {field!r}.").args)
    columns = _wide_series(table, columns, dated=dates is not None)
    if len(columns) == 1 and table.is_unnamed(min(columns)) and "columns" not in table.options:
        return Layout("wide", dates, {_lone_name(table, min(columns)): min(columns)})
    return Layout("wide", dates, {heading: column for column, heading in columns.items()})


def file_stem(path: Path) -> str:
    """Return the name for a file's only series."""
    name = re.sub(r"\.(gz|bz2|xz|zst)$", "", path.name)
    return "stdin" if path == Path("-") else name.rsplit(".", 1)[0]


def _lone_name(table: CellTable, column: int) -> str:
    return file_stem(table.path) if isinstance(table.path, Path) else table.headings[column]


def _other_columns(table: CellTable, dates: RowDates | None, field: str | None) -> dict[int, str]:
    """Return the columns that are neither the dates, nor row numbers, nor a blank margin."""
    left_out = set(dates.columns if dates else ())
    named = {*table.options.get("columns", ()), table.options.get("value_column")}
    for column in set(table.examined) - left_out:
        heading = table.headings[column]
        # Filtering or sorting a frame leaves gaps in its row numbers, but dates stand beside them.
        indexed = column == 0 and heading in _INDEX_HEADINGS and is_whole(table, column)
        indexed = indexed and dates is not None and not dates.repeats
        if heading not in named and (
            indexed or (field != EVERY_COLUMN and counts_rows(table, column))
        ):
            left_out.add(column)
    columns = {
        column: heading
        for column, heading in enumerate(table.headings)
        if column not in left_out and not (table.is_unnamed(column) and table.is_empty(column))
    }
    if not columns:
        raise table.error("there are no series. Add a column of prices or returns for each.")
    # Tickers are in capitals, and C, H, L and O are all listed.
    if len(columns) <= _MAX_BAR_COLUMNS and set("ohlc") <= set(columns.values()):
        return {column: _INITIALS.get(heading, heading) for column, heading in columns.items()}
    return columns


def _long(
    table: CellTable,
    columns: dict[int, str],
    dates: RowDates | None,
    tickers: RowTickers,
    field: str | None,
) -> Layout:
    if dates is None:
        problem = f"this long table has no dates. Give {option_hint('date_column')}."
        raise table.heading_error(problem, tickers.column)
    columns = {column: heading for column, heading in columns.items() if column != tickers.column}
    every = Layout("long", dates, {str(column): column for column in columns}, tickers)
    if field == EVERY_COLUMN:
        return every
    if field_column(table, columns, None) is None:
        columns |= _bar(table, columns, dates, tickers)
    is_renamed = tickers.column >= 0 and "ticker_column" not in table.options
    if is_renamed and _vendor_returns(columns) is not None:
        tickers = with_latest_symbols(table, tickers, dates)
    try:
        return Layout("long", dates, {"": _value_column(table, columns, field)}, tickers)
    except MissingFieldError:
        if isinstance(table.path, Path) or field not in (None, PRICES_OR_RETURNS):
            raise
        return every  # A frame's columns may have two levels: the heading, and the ticker.


def _assets(
    table: CellTable, columns: dict[int, str], dates: RowDates | None, field: str | None
) -> dict[str, int]:
    """Return the column of each asset's field, or nothing unless columns are fields of assets."""
    options = table.options
    single = options.get("layout") == "ohlc" or "value_column" in options
    single = single or is_single_asset_ohlc(columns) or _is_one_price(table, columns)
    if not (single and "columns" not in options) and (assets := fields_by_asset(columns)):
        return {name: _field(table, fields, field) for name, fields in assets.items()}
    if "columns" in options:
        return {}
    headed = single and field_column(table, columns, field if field in FIELDS else None) is not None
    bar = {} if headed else _bar(table, columns, dates, None)
    if not (single or bar):
        return {}
    columns = {c: x if field_of(x) else bar.get(c, x) for c, x in columns.items()}
    column = _value_column(table, columns, field)
    return {_lone_name(table, column): column}


def _is_one_price(table: CellTable, columns: dict[int, str]) -> bool:
    """Say whether the numbers are one close with only its volume, size or changes beside it."""
    if len(columns) > _MAX_BAR_COLUMNS or (close := field_column(table, columns, None)) is None:
        return False
    others = [x for c, x in columns.items() if c != close and table.contents[c] == "numbers"]
    derived = (normalised(x) in vocabulary.CHANGE_HEADINGS or is_size_heading(x) for x in others)
    return bool(others) and (all(derived) or _vendor_returns(columns) is not None)


def _bar(
    table: CellTable, columns: dict[int, str], dates: RowDates | None, tickers: RowTickers | None
) -> dict[int, str]:
    """Return the columns of one asset's prices by their values, unless headings deny it."""
    numeric = [column for column in columns if table.contents[column] == "numbers"]
    if not 4 <= len(numeric) <= _MAX_BAR_COLUMNS:
        return {}
    rows = np.arange(min(table.length, 50 * _MAX_BAR_ROWS))
    assets = np.zeros_like(rows) if tickers is None else tickers.codes[rows]
    rows = np.lexsort((rows if dates is None else dates.codes[rows], assets))[:_MAX_BAR_ROWS]
    numbers = {column: table.attempt(column)[rows] for column in numeric}
    if not (bars := find_bars(numbers, np.diff(assets[rows]) == 0)):
        return {}
    # Four futures of one market may lie as close as a bar's prices, so their names must count.
    is_one_asset = tickers is not None or {"layout", "value_column"} & set(table.options)
    if not (is_one_asset or any(table.is_unnamed(c) or field_of(columns[c]) for c in bars[0])):
        names, hint = some_of([columns[c] for c in sorted(bars[0])]), option_hint("layout", "ohlc")
        table.notes.append(f"{names} are series of their own: for one asset's bars give {hint}")
        return {}
    at = {field: column for column, field in bars[0].items()}
    # Without dates, a close before the open looks just like rows that run newest first.
    is_reversed = at["close"] < at["open"] and not field_of(table.headings[at["close"]])
    if len(bars) > 1 and "value_column" not in table.options:
        problem = "these are several assets' open, high, low and close. Head them as in AAPL.Close,"
        raise table.error(f"{problem} or name the closes with {option_hint('columns')}.")
    if dates is None and is_reversed:
        raise table.error(
            "these are one asset's open, high, low and close, but either the newest row or the "
            "close comes first. Add a column of dates, or name the close with "
            f"{option_hint('value_column')}."
        )
    return bars[0]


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


# Among more unnamed columns than this, none is taken for a volume by its values.
_FEW_COLUMNS = 8
# It allows for a currency or a unit that is not known.
_NUMBER_LIKE = r"[-+(]?[0-9][0-9., ]*[^0-9]{0,4}|[^0-9]{1,4}[0-9]+[.,][0-9.,]+"
_MAX_SHARE_OF_NUMBERS = 0.2
_REMARK_HEADING = re.compile(r"(?i)_flags?$|^(notes|remarks?|comments?)$")


def _wide_series(table: CellTable, columns: dict[int, str], *, dated: bool) -> dict[int, str]:
    """Return the columns that are series, and record why any other is left out."""
    options = table.options
    if "columns" in options:
        columns = {table.position(name): name for name in options["columns"]}
    else:
        remarks = [c for c in columns if _is_remark(table, c, dated)]
        if remarks and len(remarks) < len(columns):
            table.notes.append(f"{some_of([columns[c] for c in remarks])} left out as text")
            columns = {c: heading for c, heading in columns.items() if c not in remarks}
        if options.get("layout") != "wide":
            columns = _without_other_numbers(table, columns)
    _require_distinct_names(table, columns)
    if sum(normalised(heading) in vocabulary.MONTHS for heading in columns.values()) == 12:
        table.warnings.append(
            "the columns are named after months, and each is read as a series. If they are the "
            "months of one series, give each month a row."
        )
    return columns


def _is_remark(table: CellTable, column: int, dated: bool) -> bool:
    content = table.contents[column]
    if content in ("numbers", "dates"):
        return content == "dates"
    if content == "nothing":
        return _REMARK_HEADING.search(table.headings[column]) is not None
    text = table.text(column).drop_null()
    distinct = pc.unique(text)
    # Without dates, full columns of text may be dates in an unknown spelling, or tickers.
    if not dated and len(text) > 0.9 * table.length and len(distinct) > 1:
        return False
    return bool(matching(distinct, _NUMBER_LIKE).mean() < _MAX_SHARE_OF_NUMBERS)


def _without_other_numbers(table: CellTable, columns: dict[int, str]) -> dict[int, str]:
    examined = [column for column in table.examined if column in columns]
    found = {c: "dates" for c in examined if _is_calendar(table, c) or could_be_dates(table, c)}
    sized = [c for c, heading in columns.items() if len(heading) > 4 and is_size_heading(heading)]
    for column in sized:
        # A fund may be named after dividends, and an index after capitalisation.
        values = table.attempt(column)
        large = np.nanmax(values, initial=0) >= 1e7
        if not (values < 0).any() and (large or not is_smooth(values)):
            found[column] = "sizes"
    if len(columns) <= _FEW_COLUMNS and all(map(table.is_unnamed, columns)):
        numbers = {column: table.attempt(column) for column in columns if column not in found}
        prices = [values for values in numbers.values() if is_smooth(values)]
        for column, values in numbers.items():
            caps = (is_capitalisation(values, each) for each in prices)
            if prices and (is_volume(values) or any(caps)):
                found[column] = "sizes"
    if len(found) == len(columns):
        return columns
    for kind, what in (("dates", "dates"), ("sizes", "volumes, capitalisations or payouts")):
        if names := [columns[column] for column in sorted(found) if found[column] == kind]:
            table.warnings.append(
                f"columns that look like {what} are left out ({some_of(names)}). To read every "
                f"column as a series, give {option_hint('layout', 'wide')}."
            )
    return {column: heading for column, heading in columns.items() if column not in found}


def _is_calendar(table: CellTable, column: int) -> bool:
    """Say whether a column holds the year, the month or the like. DAY is also a ticker."""
    if normalised(table.headings[column]) not in vocabulary.CALENDAR_HEADINGS:
        return False
    cells = table.sample(column)
    limit = 2100 if normalised(table.headings[column]) == "year" else 53
    return bool(cells) and all(cell.isdecimal() and int(cell) <= limit for cell in cells)


def _require_distinct_names(table: CellTable, columns: dict[int, str]) -> None:
    counts = Counter(columns.values())
    for column, heading in columns.items():
        if not heading:
            remedy = f"Name it, or give {option_hint('columns')}."
            raise table.heading_error(f"column {column + 1} has no heading. {remedy}")
        if counts[heading] > 1:
            problem = f"the heading {heading!r} appears {counts[heading]} times."
            raise table.heading_error(f"{problem} Give each series a different name.")


_HEADINGS_EXAMINED = 30


def upright_tables(table: CellTable) -> list[CellTable]:
    """Return the table, or its transpose, or the blocks that each have their own dates."""
    if "date_column" in table.options:
        return [table]
    dated = [column for column, content in enumerate(table.contents) if content == "dates"]
    headed = [i for i in table.examined if is_date_heading(table.headings[i])]
    if not headed and 0 not in dated and (periods := _dated_headings(table)):
        return [_transposed(table, periods)]
    if len(headed) > 1:  # Then dates may be numbers.
        dated = sorted({*dated, *(i for i, x in enumerate(table.headings) if is_date_heading(x))})
    if not has_blocks(table, dated) or not _are_assets(table, dated):
        return [table]
    blocks = [range(a, b) for a, b in zip(dated, [*dated[1:], len(table.headings)], strict=True)]
    if wanted := table.options.get("columns"):
        chosen = [table.position(name) for name in wanted]
        kept = [[block[0], *(c for c in chosen if c in block[1:])] for block in blocks]
        return [_part(table, columns) for columns in kept if len(columns) > 1]
    table.notes.append(f"{len(blocks)} blocks with their own dates")
    return [_part(table, list(block)) for block in blocks]


def _are_assets(table: CellTable, dated: list[int]) -> bool:
    """Tell assets side by side from one table with a second date, such as a bar's end."""
    others = {c: heading for c, heading in enumerate(table.headings) if c not in dated}
    labelled = any(normalised(x) in vocabulary.ASSET_HEADINGS for x in table.headings[: dated[1]])
    widths = set(np.diff(dated))
    stated = {"value_column", "ticker_column"} & set(table.options)
    uneven = table.is_unnamed(dated[1]) and len(table.headings) - dated[-1] > max(widths)
    return not (stated or labelled or uneven or is_single_asset_ohlc(others))


def _part(table: CellTable, columns: list[int]) -> CellTable:
    options = table.options.copy()
    options.pop("columns", None)
    typed = table.typed_numbers
    return replace(
        table,
        headings=[table.headings[column] for column in columns],
        column=lambda position: table.column(columns[position]),
        types=[table.types[column] for column in columns],
        options=options,
        typed_numbers={new: typed[old] for new, old in enumerate(columns) if old in typed},
        first_column=columns[0],
    )


def _dated_headings(table: CellTable) -> list[int]:
    """Return the columns whose headings are dates, if the dates run across the page."""
    headings = table.headings
    start = headings[:_HEADINGS_EXAMINED]
    if sum(map(looks_like_date, start)) >= max(len(start) / 2, 2):
        first = next(i for i, heading in enumerate(headings) if looks_like_date(heading))
        return [i for i in range(first, len(headings)) if any(map(str.isdigit, headings[i]))]
    numeric = [column for column, heading in enumerate(headings) if heading.isdecimal()]
    # Tickers may be numbers that run like years, but then no column names the rows.
    labelled = table.contents[0] == "text"
    periods = [headings[column] for column in numeric]
    return numeric if are_periods(periods) and (labelled or len(periods[0]) == 8) else []


def _transposed(table: CellTable, periods: list[int]) -> CellTable:
    numbers = np.array([table.numbers(column) for column in periods]).T.copy()
    labels = {
        column: [cell or "" for cell in as_text(table.column(column)).to_pylist()]
        for column in range(periods[0])
    }
    rows = [row for row in range(table.length) if not np.isnan(numbers[row]).all()]
    options = [[cells[row] for row in rows] for cells in labels.values()]
    by_content = sorted(labels, key=lambda column: table.contents[column] != "text")
    distinct = (options[i] for i in by_content if len(set(options[i]) - {""}) == len(rows))
    joined = [" ".join(filter(None, parts)) for parts in zip(*options, strict=True)]
    names = next(distinct, joined or [f"column {row + 2}" for row in rows])
    dates = pa.array([table.headings[column] for column in periods])
    columns = [pa.chunked_array([each]) for each in (dates, *numbers[rows])]
    table.notes.append("dates across the page")
    return replace(
        table,
        headings=["date", *names],
        column=columns.__getitem__,
        types=[column.type for column in columns],
        length=len(periods),
        place=lambda row: f"column {periods[row] + 1}",
        typed_numbers={},
    )
