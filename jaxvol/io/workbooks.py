"""Excel and OpenDocument workbooks, read through python-calamine as typed cells."""

import inspect
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats
from jaxvol.data.cells import CellTable, ReadOptions, missing_marks, number_text, option_hint
from jaxvol.data.number_text import Cells, looks_like_number
from jaxvol.data.text_dates import is_compact_date, looks_like_date
from jaxvol.io.content import decoding
from jaxvol.io.sections import Rows, find_sections, table_of

Sheet = list[list[Any]]

_NUMBERS = {int, float}
_DATES = {date, datetime}
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d{2,4}\b")


@dataclass(frozen=True)
class SheetRows(Rows):
    """A sheet's typed cells. Its `lines` hold only those that are text, for searches."""

    sheet: Sheet

    def cells(self, row: int, *, strict: bool = False) -> list[str]:
        return [_text(cell) for cell in self.sheet[row]]


def sheet_rows(path: Path, content: bytes, options: ReadOptions) -> tuple[SheetRows, list[str]]:
    """Return the rows of the sheet with the table, and a note of that choice."""
    sheet, notes = _chosen_sheet(path, content, options.get("sheet"))
    skipped = options.get("skip_rows", 0)
    numbers = [n for n, row in enumerate(sheet, 1) if n > skipped and row.count("") < len(row)]
    if not numbers:
        raise file_error(path, "the sheet is empty. It needs a row of headings, then the data.")
    # A margin of empty columns would hide which column is the first.
    margin = min(next(i for i, cell in enumerate(sheet[n - 1]) if cell != "") for n in numbers)
    rows = [sheet[number - 1][margin:] for number in numbers]
    lines = ["\t".join([x if type(x) is str else "" for x in row]).encode() for row in rows]
    return SheetRows(path, lines, numbers, "", rows), notes


def read_workbook(path: Path, content: bytes, options: ReadOptions) -> CellTable:
    source, notes = sheet_rows(path, content, options)
    sections = find_sections(source, options.get("header_rows"))
    missing, columns, typed_numbers = missing_marks(options), [], {}
    for column, cells in enumerate(zip(*(source.sheet[row] for row in sections.rows), strict=True)):
        array, mixed = _column(cells, missing)
        if (row := _misread_date(cells)) is not None:
            raise source.error(
                f"{cells[row]!r} is text among dates whose days are all 12 or less, so the "
                "spreadsheet has probably swapped their days and months. Import the dates again.",
                sections.rows[row],
            )
        columns.append(pa.chunked_array([array]))
        if mixed is not None:
            typed_numbers[column] = mixed
    table = table_of(source, sections, columns, options)
    return replace(table, typed_numbers=typed_numbers, notes=notes + table.notes)


def _chosen_sheet(path: Path, content: bytes, wanted: str | None) -> tuple[Sheet, list[str]]:
    """Return the sheet named, or else the only one with a table, and a note of that choice."""
    try:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum
    except ImportError:
        problem = "workbooks need python-calamine: pip install python-calamine."
        raise file_error(path, problem) from None

    with decoding(path, "workbook", or_else=", or has a password or a stray cell far away"):
        book = CalamineWorkbook.from_filelike(BytesIO(content))
        listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        # Add-ins keep their working in sheets that the user cannot even unhide.
        names = [
            x.name for x in listed if x.visible != SheetVisibleEnum.VeryHidden or x.name == wanted
        ]
        sheets = {name: _cells(book, name) for name in names if wanted in (None, name)}
    if len(sheets) > 1:
        sizes = {name: sum(any(map(_is_number, row)) for row in sheets[name]) for name in names}
        sheets = {name: sheet for name, sheet in sheets.items() if sizes[name] > 1}
    if len(sheets) > 1:
        dated = [name for name, sheet in sheets.items() if _dated_rows(sheet) >= sizes[name] / 2]
        if len(dated) == 1 and sizes[dated[0]] >= max(sizes.values()) / 2:
            sheets = {dated[0]: sheets[dated[0]]}
    if len(sheets) != 1:
        raise file_error(path, f"choose one of the sheets {names} with {option_hint('sheet')}.")
    ((name, sheet),) = sheets.items()
    return sheet, [f"sheet {name!r} of {len(names)}"] if len(names) > 1 else []


def _cells(book: Any, name: str) -> Sheet:
    # python-calamine 0.12 warns unless it is given this option, which early versions lack.
    has_option = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
    options = {"load_merged_cells": False} if has_option else {}
    return book.get_sheet_by_name(name, **options).to_python(skip_empty_area=False)


def _is_number(cell: Any) -> bool:
    return type(cell) in _NUMBERS or (type(cell) is str and looks_like_number(cell))


def _dated_rows(sheet: Sheet) -> int:
    def is_date(text: str) -> bool:
        return is_compact_date(text) or looks_like_date(text)

    return sum(any(is_date(_text(cell)) for cell in row[:6]) for row in sheet)


def _text(cell: Any) -> str:
    if type(cell) in _NUMBERS:
        return number_text(cell)
    if type(cell) is datetime and cell.time() == time():
        cell = cell.date()
    return " ".join(str(cell).splitlines()).strip()


def _column(cells: Sequence[Any], missing: frozenset[str]) -> tuple[Cells, Floats | None]:
    """Return a typed column, or else its text along with whichever cells are numbers."""
    kinds = set(map(type, cells))
    if str in kinds and all(cell.strip() in missing for cell in cells if type(cell) is str):
        kinds.remove(str)
    if kinds and kinds <= _DATES:
        days = (datetime.combine(cell, time()) if type(cell) is date else cell for cell in cells)
        stamps = [None if type(day) is str else day for day in days]
        return pa.array(stamps, pa.timestamp("us")), None
    numbers = None
    if kinds & _NUMBERS:
        numbers = np.array([cell if type(cell) in _NUMBERS else np.nan for cell in cells], float)
        if kinds <= _NUMBERS and not np.isnan(numbers).all():
            return pa.array(numbers, from_pandas=True), None
    return pa.array([_text(cell) or None for cell in cells], pa.string()), numbers


def _misread_date(cells: Sequence[Any]) -> int | None:
    """Find a date that stayed text when a spreadsheet read a column in the wrong order."""
    days = [cell.day for cell in cells if type(cell) in _DATES]
    if not days or max(days) > 12:
        return None
    texts = ((row, _DAY_AND_MONTH.match(c)) for row, c in enumerate(cells) if type(c) is str)
    return next((row for row, found in texts if found and max(map(int, found.groups())) > 12), None)
