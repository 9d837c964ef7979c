"""Tables that must be turned or cut before they have one row for each date."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from jaxvol.data import vocabulary
from jaxvol.data.text_dates import looks_like_date
from jaxvol.data.vocabulary import is_date_heading, normalised
from jaxvol.io.date_columns import has_blocks
from jaxvol.io.fields import is_single_asset_ohlc
from jaxvol.io.numbers import NumberReader
from jaxvol.io.table import CellTable, as_text
from jaxvol.io.text.sections import are_periods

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
        columns=[table.columns[column] for column in columns],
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
    reader = NumberReader(table)
    numbers = np.array([reader.column(column) for column in periods]).T.copy()
    labels = {
        column: [cell or "" for cell in as_text(table.columns[column]).to_pylist()]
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
        columns=columns,
        types=[column.type for column in columns],
        length=len(periods),
        lines=[column + 1 for column in periods],
        line_word="column",
        typed_numbers={},
    )
