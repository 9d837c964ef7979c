"""Which columns of a table hold dates, and which hold series."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from jaxvol.io.dates import are_compact_dates, looks_like_date
from jaxvol.io.table import Table

_DATE_HEADINGS = {"date", "dates", "datetime", "timestamp"}
# These are tickers too, so they name dates only above whole numbers in the first column.
_PERIOD_HEADINGS = {"", "time", "day", "month", "year", "period"}
_ASSET_HEADINGS = {"ticker", "symbol", "name", "asset", "permno"}
# In order of preference.
_CLOSES = (
    *("adjclose", "adjustedclose", "closeadj", "adjusted"),
    *("close", "closelast", "closeprice", "closingprice", "last", "price"),
)
_BESIDE_A_CLOSE = re.compile(r"(open|high|low)(price)?|vol|volume.*")
# No price in whole numbers moves the same way for this many rows on end.
_LONGEST_RUN = 30

LONG_TABLE_REMEDY = (
    "If this is a long table, with one row for each date and asset, "
    "pivot it to one column for each asset."
)


@dataclass(frozen=True)
class Layout:
    """The position of the dates, if there are any, and of each series by its name."""

    dates: int | None
    series: dict[str, int]


def find_layout(table: Table) -> Layout:
    _require_headings(table)
    counter = 0 if _counts_rows(table) else None
    dates = _date_column(table, first=0 if counter is None else 1)
    columns = [
        column
        for column, heading in enumerate(table.headings)
        if column not in (dates, counter) and (heading or len(table.text(column)))
    ]
    if not columns:
        raise table.error("there are no series. Add a column of prices or returns for each.")
    _require_distinct_names(table, columns)
    _require_one_asset_a_column(table, columns)
    if (close := _close_column(table, columns)) is not None:
        return Layout(dates, {table.path.name.removesuffix(".gz").rsplit(".", 1)[0]: close})
    _require_one_column_an_asset(table)
    return Layout(dates, {table.headings[column]: column for column in columns})


def _plain(heading: str) -> str:
    return re.sub(r"[\W\d_]", "", heading.lower())


def _require_headings(table: Table) -> None:
    headings = table.headings
    filled = [heading for heading in headings if heading]
    if sum(map(looks_like_date, filled)) > 1:
        problem = "the dates run across the page. Transpose the table to one row for each date."
        raise table.error(problem, table.heading_line)
    # Whole numbers may be tickers, but only beside a heading for the dates or as pandas' 0, 1, 2.
    numbered = filled == [str(position) for position in range(max(len(filled), 2))]
    numeric = all(re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", heading) for heading in filled)
    tickers = not headings[0] and all(map(str.isdigit, filled)) and 0 in table.text_columns()
    if any(map(looks_like_date, filled)) or (numeric and not numbered and not tickers):
        problem = "there are no headings. Add a first line that names the columns: date,AAPL,MSFT."
        raise table.error(problem, table.heading_line)


def _whole_numbers(table: Table, column: int) -> list[int]:
    """Return a column's cells if all are whole numbers, and nothing otherwise."""
    text = table.text(column)
    return [int(cell) for cell in text] if text.str.fullmatch(r"\d{1,18}").all() else []


def _counts_rows(table: Table) -> bool:
    """Say whether the first column only numbers the rows, as pandas and R do by default."""
    numbers = _whole_numbers(table, 0)
    if len(table.headings) == 1 or not numbers or numbers[0] > 1:
        return False
    return numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _date_column(table: Table, first: int) -> int | None:
    for column, heading in enumerate(table.headings[first:], first):
        if heading.lower() in _DATE_HEADINGS:
            return column
    for column in table.text_columns():
        if any(map(looks_like_date, table.text(column).head())):
            return column
    if len(table.headings) > first + 1 and (numbers := _whole_numbers(table, first)):
        one_way = len(numbers) > _LONGEST_RUN and set(np.sign(np.diff(numbers))) in ({1}, {-1})
        named = table.headings[first].lower() in _PERIOD_HEADINGS
        if named or one_way or are_compact_dates(table.text(first)):
            return first
    return None


def _require_distinct_names(table: Table, columns: list[int]) -> None:
    counts = Counter(table.headings[column] for column in columns)
    for column in columns:
        heading = table.headings[column]
        if not heading:
            raise table.error(
                f"column {column + 1} has no heading. Name it, and remove any title above the "
                "headings.",
                table.heading_line,
            )
        if counts[heading] > 1:
            raise table.error(
                f"the heading {heading!r} appears {counts[heading]} times. "
                "Keep one line of headings, with a different name for each series.",
                table.heading_line,
            )


def _require_one_asset_a_column(table: Table, columns: list[int]) -> None:
    for column in columns:
        if table.headings[column].lower() in _ASSET_HEADINGS:
            assets = table.text(column)
            if 1 < assets.nunique() <= len(assets) / 2 and not assets.str.contains(r"\.\d").all():
                line = assets.index[assets != assets.iloc[0]][0]
                raise table.error(f"a second asset starts here. {LONG_TABLE_REMEDY}", line, column)


def _close_column(table: Table, columns: list[int]) -> int | None:
    """Return the column to read if the table is one asset's open, high, low, close and volume."""
    plain = {column: _plain(table.headings[column]) for column in columns}
    closes = [column for name in _CLOSES for column in columns if plain[column] == name]
    others = [column for column in columns if _BESIDE_A_CLOSE.fullmatch(plain[column])]
    fields = len(closes) + len(others)
    # A universe may hold the tickers LOW, OPEN and LAST, but among many more.
    if not closes or fields < 2 or fields < len(columns) / 4:
        return None
    if len({plain[column] for column in closes}) < len(closes):
        return None
    return next((column for column in closes if len(table.text(column))), closes[0])


def _require_one_column_an_asset(table: Table) -> None:
    words = [set(re.split(r"[\W\d_]+", heading.lower())) for heading in table.headings]
    closes = [column for column, found in enumerate(words) if "close" in found]
    if closes and any(found & {"open", "volume"} for found in words):
        raise table.error(
            "an asset has several columns, such as open, close and volume. "
            "Keep the dates and one column of closes for each asset.",
            table.heading_line,
            closes[0],
        )
