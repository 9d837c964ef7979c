"""Atomic writes of tables of results, as CSV, Parquet, JSON or Excel."""

import json
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import pandas as pd

from jaxvol._util.files import file_error, replacing, temporary_beside
from jaxvol.io.folders import files_in
from jaxvol.io.output_values import (
    as_text,
    csv_label,
    csv_value,
    excel_value,
    json_value,
    parquet_column,
)
from jaxvol.warnings import DataWarning, some_of, warn

Write = Callable[[pd.DataFrame], object]

_EXCEL_ROWS = 2**20 - 1  # The headings take one.
_EXCEL_COLUMNS = 2**14
_EXCEL_CHARACTERS = 2**15 - 1
# The csv module quotes a field that holds any character of the line's ending. These would start a
# new row or cell in some spreadsheet, and that cell could be a formula.
_QUOTED_ENDING = ";\t\r\n"


def require_writable(path: Path, inputs: Sequence[Path] = (), *, table: bool = True) -> None:
    """Raise now if writing would fail later, or replace an input. Inputs may be folders."""
    suffix, target = path.suffix.lower(), Path(os.path.realpath(path))
    sources = chain.from_iterable(map(files_in, inputs))
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise file_error(path, "this is an input file. Write the results under another name.")
    if target.exists() and not target.is_file():
        raise file_error(path, "this is a folder or a device. Name a file, such as fits.csv.")
    if table and suffix not in _WRITERS:
        raise file_error(path, f"the name must end in one of {', '.join(_WRITERS)}.")
    if table and suffix == ".xlsx" and find_spec("openpyxl") is None:
        raise file_error(path, "Excel files need openpyxl: pip install openpyxl.")
    if not target.parent.is_dir():
        raise file_error(path, f"there is no folder {target.parent}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise file_error(path, "the file is read-only. Write the results under another name.")
    try:
        with temporary_beside(target) as temporary:
            temporary.touch()
    except OSError as error:
        problem = f"cannot write in its folder ({error.strerror}). Choose another."
        raise file_error(path, problem) from None


def require_room(
    path: Path, n_rows: int, headings: Collection[object] = (), names: Collection[object] = ()
) -> None:
    """Raise now if the format cannot hold a table with these headings and names of series."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        _require_excel_size(path, n_rows, len(headings))
        _require_excel_lengths(path, map(excel_value, chain(headings, names)))
    if suffix in (".json", ".parquet") and (repeated := _repeated(headings)):
        problem = f"several columns would be named {repeated}. Rename them, or write .csv."
        raise file_error(path, problem)
    if repeated := _repeated(dict.fromkeys(names)):
        warn(
            f"Different series have names that are the same as text ({repeated}). "
            f"Rename them, or tell them apart in {path} by their order.",
            DataWarning,
        )


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index, in the format that the file's extension names."""
    with table_writer(path) as write:
        write(table)


@contextmanager
def table_writer(path: Path) -> Iterator[Write]:
    """Yield a function that adds rows to a temporary file, which replaces `path` on success."""
    suffix, n_rows = path.suffix.lower(), 0

    def write(table: pd.DataFrame) -> None:
        nonlocal n_rows
        n_rows += len(table)
        require_room(path, n_rows, table.columns)
        if suffix == ".xlsx":
            texts = (column for _, column in table.items() if not _is_plain(column))
            _require_excel_lengths(path, map(excel_value, chain.from_iterable(texts)))
        add(table)

    with replacing(path) as temporary, _WRITERS[suffix](temporary) as add:
        yield write


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    """Return a table as CSV, without its index. An apostrophe keeps a formula-like name text."""
    safe = table.set_axis([csv_label(heading) for heading in table.columns], axis=1)
    for position, (_, column) in enumerate(table.items()):
        if not _is_plain(column):
            safe.isetitem(position, pd.array([csv_value(cell) for cell in column], dtype=object))
    pieces = safe.to_csv(index=False, header=header, lineterminator=_QUOTED_ENDING).split('"')
    pieces[::2] = [unquoted.replace(_QUOTED_ENDING, "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces)


def _is_plain(column: pd.Series) -> bool:
    """Whether the column's type admits only numbers or times, and so no text."""
    return column.dtype.kind in "fiubmM"


def _repeated(labels: Iterable[object]) -> str:
    counts = Counter(map(as_text, labels))
    return some_of([repr(text) for text, count in counts.items() if count > 1])


def _require_excel_size(path: Path, n_rows: int, n_columns: int) -> None:
    for count, limit, noun in (n_rows, _EXCEL_ROWS, "rows"), (n_columns, _EXCEL_COLUMNS, "columns"):
        if count > limit:
            problem = f"{count:,} {noun} do not fit in an Excel sheet, which holds {limit:,}."
            raise file_error(path, f"{problem} Write .csv or .parquet.")


def _require_excel_lengths(path: Path, values: Iterable[object]) -> None:
    for value in values:
        # Excel counts the code units of UTF-16.
        if isinstance(value, str) and len(value.encode("utf-16-le")) > 2 * _EXCEL_CHARACTERS:
            raise file_error(
                path,
                f"the text that starts {value[:20]!r} does not fit in an Excel cell, which holds "
                f"{_EXCEL_CHARACTERS:,} characters. Shorten it, or write .csv or .parquet.",
            )


def _rows(table: pd.DataFrame) -> Iterable[Sequence[Any]]:
    return table.astype(object).to_numpy()


@contextmanager
def _csv(path: Path) -> Iterator[Write]:
    with path.open("wb") as file:
        yield lambda table: file.write(csv_text(table, header=not file.tell()).encode())


@contextmanager
def _parquet(path: Path) -> Iterator[Write]:
    import pyarrow.parquet

    # A column has one type in the whole file, which its first rows do not settle.
    tables: list[pd.DataFrame] = []
    yield tables.append
    columns = {}
    for position, heading in enumerate(tables[0].columns):
        chunks = [table.iloc[:, position].rename(None) for table in tables]
        columns[as_text(heading)] = parquet_column(chunks)
    rows = pyarrow.Table.from_pandas(pd.DataFrame(columns, copy=False), preserve_index=False)
    with path.open("wb") as file:  # Arrow cannot open a path that is not UTF-8.
        pyarrow.parquet.write_table(rows, file)


@contextmanager
def _json(path: Path) -> Iterator[Write]:
    separators = chain([""], repeat(",\n"))

    def write(table: pd.DataFrame) -> None:
        # pandas' own writer rounds to a fixed number of decimals, which ruins a small omega.
        keys = [as_text(heading) for heading in table.columns]
        for row in _rows(table):
            record = dict(zip(keys, map(json_value, row), strict=True))
            file.write(next(separators) + json.dumps(record))

    with path.open("w", encoding="utf-8") as file:
        file.write("[\n")
        yield write
        file.write("\n]\n")


@contextmanager
def _excel(path: Path) -> Iterator[Write]:
    from openpyxl import Workbook
    from openpyxl.cell.cell import WriteOnlyCell

    tables: list[pd.DataFrame] = []
    yield tables.append
    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def as_cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"  # Otherwise a name that starts with "=" is stored as a formula.
        return cell

    for row in chain([list(tables[0].columns)], *map(_rows, tables)):
        sheet.append([as_cell(excel_value(value)) for value in row])
    book.save(path)


_WRITERS = {".csv": _csv, ".parquet": _parquet, ".json": _json, ".xlsx": _excel}
