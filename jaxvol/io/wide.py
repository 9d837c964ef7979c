"""Which columns of a wide table are series, and which are remarks, volumes or further dates."""

import re
from collections import Counter

import numpy as np
import pyarrow.compute as pc

from jaxvol.data import vocabulary
from jaxvol.data.vocabulary import is_size_heading, normalised
from jaxvol.io import bars
from jaxvol.io.date_columns import could_be_dates
from jaxvol.io.numbers import NumberReader
from jaxvol.io.options import option_hint
from jaxvol.io.table import CellTable
from jaxvol.io.text.numbers import matching
from jaxvol.warnings import some_of

# Among more columns than this, none is taken for a volume by its values alone.
_FEW_COLUMNS = 8
# It allows for a currency or a unit that is not known.
_NUMBER_LIKE = r"[-+(]?[0-9][0-9., ]*[^0-9]{0,4}|[^0-9]{1,4}[0-9]+[.,][0-9.,]+"
_MAX_SHARE_OF_NUMBERS = 0.2
_REMARK_HEADING = re.compile(r"(?i)_flags?$|^(notes|remarks?|comments?)$")


def wide_series(reader: NumberReader, columns: dict[int, str], *, dated: bool) -> dict[int, str]:
    """Return the columns that are series, and record why any other is left out."""
    table, options = reader.table, reader.table.options
    if "columns" in options:
        columns = {table.position(name): name for name in options["columns"]}
    else:
        remarks = [c for c in columns if _is_remark(table, c, dated)]
        if remarks and len(remarks) < len(columns):
            table.notes.append(f"{some_of([columns[c] for c in remarks])} left out as text")
            columns = {c: heading for c, heading in columns.items() if c not in remarks}
        if options.get("layout") != "wide":
            columns = _without_other_numbers(reader, columns)
    _require_distinct_names(table, columns)
    if (
        len(columns) >= 12
        and sum(normalised(x) in vocabulary.MONTHS for x in columns.values()) == 12
    ):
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


def _without_other_numbers(reader: NumberReader, columns: dict[int, str]) -> dict[int, str]:
    table = reader.table
    examined = [column for column in table.examined if column in columns]
    found = {c: "dates" for c in examined if _is_calendar(table, c) or could_be_dates(table, c)}
    sized = [c for c, heading in columns.items() if len(heading) > 4 and is_size_heading(heading)]
    for column in sized:
        # A fund may be named after dividends, and an index after capitalisation.
        values = reader.attempt(column)
        large = np.nanmax(values, initial=0) >= 1e7
        if not (values < 0).any() and (large or not bars.is_smooth(values)):
            found[column] = "sizes"
    if len(columns) <= _FEW_COLUMNS:
        numbers = {column: reader.attempt(column) for column in columns if column not in found}
        prices = [values for values in numbers.values() if bars.is_smooth(values)]
        for column, values in numbers.items():
            caps = (bars.is_capitalisation(values, each) for each in prices)
            if prices and (bars.is_volume(values) or any(caps)):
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
