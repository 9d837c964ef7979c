"""From a file to its numbers as dates x series, oldest first."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import nearest
from jaxvol.data import vocabulary
from jaxvol.data.row_dates import show_label
from jaxvol.data.vocabulary import normalised
from jaxvol.io import content, typed
from jaxvol.io.dates import RowDates
from jaxvol.io.layout import Layout, find_layout
from jaxvol.io.limits import require_shape
from jaxvol.io.numbers import NumberReader
from jaxvol.io.options import ReadOptions, option_hint
from jaxvol.io.reshaping import upright_tables
from jaxvol.io.table import CellTable, as_text
from jaxvol.io.text.delimited import read_delimited
from jaxvol.io.text.encoding import ENCODING_REMEDY
from jaxvol.io.tickers import warn_of_respellings
from jaxvol.io.workbooks import read_workbook
from jaxvol.warnings import DataWarning, some_of, warn

_READERS = {
    "text": read_delimited,
    "workbook": read_workbook,
    "parquet": typed.read_parquet,
    "stata": typed.read_stata,
}


@dataclass(frozen=True)
class FileValues:
    """A file's numbers, how it was understood, and whether a vendor's heading says "returns"."""

    frame: pd.DataFrame
    description: str
    are_returns: bool


def read_values(path: Path, field: str | None, options: ReadOptions) -> FileValues:
    if content.is_parquet(path):  # Arrow reads it faster than Python copies it.
        table = typed.read_parquet(path, path, options)
    else:
        form, data = content.load(path, options.get("encoding"))
        table = _READERS[form](path, data, options)
        del data
    parts = [_read_part(part, field) for part in upright_tables(table)]
    frame = parts[0].frame
    if len(parts) > 1:
        frame = pd.concat([part.frame for part in parts], axis=1, sort=True)
        if len(repeated := frame.columns[frame.columns.duplicated()]):
            problem = (
                f"several blocks are named {repeated[0]!r}. Give each series a different name."
            )
            raise table.heading_error(problem)
    if table.guessed_encoding and not all(map(str.isascii, frame.columns)):
        table.warnings.append(
            f"the text is not UTF-8, and is read as {table.guessed_encoding}, so names may be "
            f"misspelt. {ENCODING_REMEDY}"
        )
    for message in dict.fromkeys(table.warnings):
        warn(f"{path}: {message}", DataWarning)
    description = ", ".join(dict.fromkeys([parts[0].description, *table.notes]))
    return FileValues(frame, description, parts[0].are_returns)


def _read_part(table: CellTable, field: str | None) -> FileValues:
    reader = NumberReader(table)
    layout = find_layout(reader, field)
    columns = list(layout.series.values())
    numbers = _numbers(reader, columns)
    if all(np.isnan(row).all() for row in numbers):
        raise table.error("there are no numbers below the headings. Add prices or returns.")
    names = list(layout.series) if layout.tickers is None else layout.tickers.names
    if layout.dates is not None:
        numbers = _by_date(table, layout, layout.dates, numbers)
    if layout.tickers is not None:
        warn_of_respellings(table, names, numbers)
    index = None if layout.dates is None else layout.dates.index
    frame = pd.DataFrame(numbers.T, index, names, copy=False)
    if layout.name != "wide" and "columns" in table.options:
        for name in table.options["columns"]:
            if name not in names:
                raise table.error(f"there is no series {name!r}.{nearest(name, names)}")
        frame = frame[list(table.options["columns"])]
    returns = normalised(table.headings[columns[0]]) in vocabulary.ADJUSTED_RETURNS
    vendor = not vocabulary.UNADJUSTED_PRICES.isdisjoint(map(normalised, table.headings[:100]))
    return FileValues(frame, _describe(table, layout), layout.name != "wide" and returns and vendor)


def _numbers(reader: NumberReader, columns: list[int]) -> Floats:
    """Return series x row."""
    table = reader.table
    numbers = np.empty((len(columns), table.length))
    for row, column in zip(numbers, columns, strict=True):
        row[:] = reader.column(column)
    if len(columns) == 1 and normalised(table.headings[columns[0]]) in vocabulary.SIGNED_PRICES:
        if count := np.count_nonzero(numbers < 0):
            table.notes.append(f"{count:,} negative prices taken as quote midpoints")
        np.abs(numbers, out=numbers)
    for column in sorted(set(columns) & set(reader.letter_codes))[:1]:
        note = f"letters such as {reader.letter_codes[column]!r} taken as missing"
        if normalised(table.headings[column]) in vocabulary.ADJUSTED_RETURNS:
            table.notes.append(note)
        else:
            remedy = f"Give {option_hint('missing', reader.letter_codes[column])} to confirm it."
            table.warnings.append(f"{table.headings[column]!r} has {note}. {remedy}")
    return numbers


def _by_date(table: CellTable, layout: Layout, dates: RowDates, numbers: Floats) -> Floats:
    """Return series x date."""
    count, tickers = len(dates.index), layout.tickers
    slots, width, placed = dates.codes, count, dates.codes >= 0
    if tickers is not None:
        require_shape(table.path, count, len(tickers.names))
        slots = tickers.codes.astype(np.int64) * count + dates.codes
        width, placed = count * len(tickers.names), placed & (tickers.codes >= 0)
    elif count == table.length and (np.diff(slots) == 1).all():
        return numbers
    rows = None
    if not placed.all():
        if len(stray := np.flatnonzero(~placed & ~np.isnan(numbers).all(axis=0))):
            absent = "date" if dates.codes[stray[0]] < 0 else "ticker"
            problem = f"the row has values but no {absent}. Add its {absent}, or remove the row."
            raise table.error(problem, int(stray[0]))
        rows = np.flatnonzero(placed)
        slots, numbers = slots[rows], numbers[:, rows]
    result = np.full((len(numbers), width), np.nan)
    taken = np.zeros(width, bool)
    taken[slots] = True
    repeated = np.count_nonzero(taken) < len(slots)
    for column, values, row in zip(layout.series.values(), numbers, result, strict=True):
        if not repeated:
            row[slots] = values
            continue
        # Overlapping downloads repeat rows, and the row of a dividend may have no price.
        known = np.flatnonzero(~np.isnan(values))
        row[slots[known]] = values[known]
        if (row[slots[known]] != values[known]).any():
            positions = known if rows is None else rows[known]
            raise _conflict(table, dates, column, positions, slots[known], values[known])
    return result.reshape(-1, count)


def _conflict(
    table: CellTable, dates: RowDates, column: int, rows: Indices, slots: Indices, values: Floats
) -> ValueError:
    _, firsts, inverse = np.unique(slots, return_index=True, return_inverse=True)
    later = int(np.argmax(values != values[firsts[inverse]]))
    return table.error(
        f"the date {show_label(dates.index[dates.codes[rows[later]]])} is also on "
        f"{table.place(rows[firsts[inverse[later]]])}, with another value. Keep one of the rows. "
        f"If this is a long table, name the column of assets with {option_hint('ticker_column')}.",
        int(rows[later]),
        column,
    )


def _describe(table: CellTable, layout: Layout) -> str:
    def named(column: int) -> str:
        return table.headings[column] or f"column {column + 1}"

    parts = [f"{'OHLC' if layout.name == 'ohlc' else layout.name} table"]
    if layout.name != "wide":
        parts.append(f"values from {some_of([named(c) for c in layout.series.values()])}")
    if layout.tickers is not None:
        parts.append(f"assets from {named(layout.tickers.column)}")
    if (dates := layout.dates) is not None:
        row = table.length - 1 - int(np.argmax(dates.codes[::-1] >= 0))
        written = as_text(table.columns[dates.columns[0]][row : row + 1])[0].as_py()
        read = f"{dates.index[dates.codes[row]]:%Y-%m-%d}"
        if not written.startswith(read):
            parts.append(f"{written} read as {read}")
    return ", ".join(parts)
