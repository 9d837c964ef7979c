"""From lines to a rectangle of cells under one line of headings."""

import csv
import re
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.io.source import Source, file_error

MISSING_MARKS = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "null", "NULL")

_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}
_QUOTED = re.compile(r'"[^"]*"')


@dataclass(frozen=True)
class Table:
    """A file's cells. Their rows are labelled by line number and their columns by position."""

    path: Path
    headings: list[str]
    heading_line: int
    cells: pd.DataFrame

    def error(self, problem: str, line: int | None = None, column: int | None = None) -> ValueError:
        heading = None if column is None else self.headings[column] or None
        return file_error(self.path, problem, line=line, column=heading)

    def text(self, column: int) -> pd.Series:
        """Return the cells of a column that are not missing, as trimmed text."""
        cells = self.cells[column].dropna()
        # One empty cell is enough to make the parser read whole numbers as floats.
        if cells.dtype.kind == "f" and (cells.abs() < 2**53).all() and (cells % 1 == 0).all():
            cells = cells.astype(np.int64)
        trimmed = cells.astype(str).str.strip()
        return trimmed[~trimmed.isin(MISSING_MARKS)]

    def text_columns(self) -> list[int]:
        return [i for i, dtype in enumerate(self.cells.dtypes) if dtype.kind not in "fiu"]

    def numbers(self, columns: list[int]) -> NDArray[np.float64]:
        """Return rows x columns, with NaN where a cell is missing. Raise at any other text."""
        cells = self.cells[columns]
        for column in sorted(set(columns) & set(self.text_columns())):
            cells[column] = self._parse_numbers(column)
        return cells.to_numpy(dtype=np.float64, copy=True)

    def _parse_numbers(self, column: int) -> pd.Series:
        text = self.text(column)
        numbers = pd.to_numeric(text, errors="coerce").astype(np.float64)
        if len(unreadable := text[numbers.isna()]):
            raise self.error(
                f"{unreadable.iloc[0]!r} is not a number. Write numbers plainly, as in 1234.5, "
                "leave missing cells empty, and remove notes and further lines of headings.",
                unreadable.index[0],
                column,
            )
        return numbers.reindex(self.cells.index)


def read_table(source: Source) -> Table:
    _require_commas(source)
    headings = [cell.strip() for cell in _split(source, 0)]
    if len(source.lines) == 1:
        raise file_error(source.path, "there is only one line. Add rows below the headings.")
    _require_rectangle(source, len(headings))
    # Headings stay out of the parser, which would rename repeats and read "NA" as missing.
    cells = pd.read_csv(
        BytesIO(b"\n".join(source.lines[1:])),
        header=None,
        keep_default_na=False,
        na_values=MISSING_MARKS,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )
    cells.index = pd.Index(source.numbers[1:])
    return Table(source.path, headings, source.numbers[0], cells)


def _split(source: Source, row: int) -> list[str]:
    text = source.lines[row].decode().rstrip()
    try:
        return next(csv.reader([text], skipinitialspace=True, strict=True), [""])
    except csv.Error:
        problem = "the quotes do not pair up. Close them, and keep each row on one line."
        raise file_error(source.path, problem, line=source.numbers[row]) from None


def _require_commas(source: Source) -> None:
    first = _QUOTED.sub("", source.lines[0].decode().strip())
    for separator, name in _OTHER_SEPARATORS.items():
        if first.count(separator) > first.count(","):
            raise file_error(
                source.path,
                f"the cells are separated by {name}. "
                "Save the file with commas between cells and points for decimals.",
                line=source.numbers[0],
            )


def _require_rectangle(source: Source, width: int) -> None:
    # The parser pads short rows, which would hide a cut-off file or a shifted column.
    for row, line in enumerate(source.lines):
        count = len(_split(source, row)) if b'"' in line else line.count(b",") + 1
        if count != width:
            raise file_error(
                source.path,
                f"the number of cells is {count}, but on line {source.numbers[0]}, taken for the "
                f"headings, it is {width}. Remove titles and notes, write numbers without commas, "
                "and give every row one cell for each heading.",
                line=source.numbers[row],
            )
