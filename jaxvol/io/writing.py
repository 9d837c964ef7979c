"""Atomic writes of tables of results, as CSV, Parquet, JSON or Excel."""

import json
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import pandas as pd

from jaxvol._util.files import file_error, replacing, scratch_beside
from jaxvol.io.returns import files_in

Write = Callable[[pd.DataFrame], object]

_EXCEL_ROWS = 2**20
# Text that a spreadsheet would take for a formula. A signed number is none.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![0-9.]+$)")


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
        scratch_beside(target).cleanup()
    except OSError as error:
        problem = f"cannot write in its folder ({error.strerror}). Choose another."
        raise file_error(path, problem) from None


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index, in the format that the file's extension names."""
    with table_writer(path) as write:
        write(table)


@contextmanager
def table_writer(path: Path) -> Iterator[Write]:
    """Yield a function that adds rows to a temporary file, which replaces `path` on success."""
    with replacing(path) as temporary, _WRITERS[path.suffix.lower()](temporary) as write:
        yield write


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    """Return a table as CSV, without its index. An apostrophe keeps a formula-like name text."""

    def escaped(cell: Any) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = table.set_axis([escaped(heading) for heading in table.columns], axis=1)
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O":
            safe.isetitem(position, pd.array([escaped(cell) for cell in column], dtype=object))
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    """Return the cells, with None for NaN and infinity, which JSON and Excel lack."""

    def or_none(cell: Any) -> object:
        return None if pd.isna(cell) or (isinstance(cell, float) and math.isinf(cell)) else cell

    rows = table.astype(object).itertuples(index=False, name=None)
    return [list(map(or_none, row)) for row in rows]


@contextmanager
def _csv(path: Path) -> Iterator[Write]:
    with path.open("wb") as file:
        yield lambda table: file.write(csv_text(table, header=not file.tell()).encode())


@contextmanager
def _parquet(path: Path) -> Iterator[Write]:
    import pyarrow.parquet

    writer = None

    def write(table: pd.DataFrame) -> None:
        nonlocal writer
        rows = pyarrow.Table.from_pandas(table, writer and writer.schema, preserve_index=False)
        writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(path, rows.schema))
        writer.write_table(rows)

    with ExitStack() as stack:
        yield write


@contextmanager
def _json(path: Path) -> Iterator[Write]:
    separators = chain([""], repeat(",\n"))

    def write(table: pd.DataFrame) -> None:
        # pandas' own writer rounds to a fixed number of decimals, which ruins a small omega.
        for row in _rows(table):
            record = dict(zip(table.columns, row, strict=True))
            file.write(next(separators) + json.dumps(record, default=lambda date: date.isoformat()))

    with path.open("w", encoding="utf-8") as file:
        file.write("[\n")
        yield write
        file.write("\n]\n")


@contextmanager
def _excel(path: Path) -> Iterator[Write]:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    tables: list[pd.DataFrame] = []
    yield tables.append
    table = pd.concat(tables)
    if len(table) >= _EXCEL_ROWS:
        raise ValueError(
            f"{len(table):,} rows do not fit in an Excel sheet. Write .csv or .parquet."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def as_cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        cell.data_type = "s"  # Otherwise a name that starts with "=" is stored as a formula.
        return cell

    for row in [list(table.columns), *_rows(table)]:
        sheet.append([as_cell(value) for value in row])
    book.save(path)


_WRITERS = {".csv": _csv, ".parquet": _parquet, ".json": _json, ".xlsx": _excel}
