"""Writing files of results, whole or not at all."""

import json
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from jaxvol.io.source import file_error

# Text that a spreadsheet would take for a formula. A signed number is none.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![0-9.]+$)")


def require_writable(path: Path, inputs: Sequence[Path] = (), *, table: bool = True) -> None:
    """Raise now if writing would fail later, or would replace one of the inputs."""
    suffix, target = path.suffix.lower(), Path(os.path.realpath(path))
    if target.exists() and any(source.exists() and target.samefile(source) for source in inputs):
        raise file_error(path, "this is an input file. Write the results under another name.")
    if target.exists() and not target.is_file():
        raise file_error(path, "this is a folder or a device. Name a file, such as fits.csv.")
    if table and suffix not in _WRITERS:
        raise file_error(path, f"the name must end in one of {', '.join(_WRITERS)}.")
    if table and suffix == ".xlsx" and find_spec("openpyxl") is None:
        raise file_error(path, "Excel files need an extra: pip install 'jaxvol[excel]'.")
    if not target.parent.is_dir():
        raise file_error(path, f"there is no folder {target.parent}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise file_error(path, "the file is read-only. Write the results under another name.")
    try:
        _scratch_beside(target).cleanup()
    except OSError as error:
        problem = f"cannot write in its folder ({error.strerror}). Choose another."
        raise file_error(path, problem) from None


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index, in the format that the file's extension names."""
    with replacing(path) as draft:
        _WRITERS[path.suffix.lower()](table, draft)


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as CSV, without its index. An apostrophe keeps a formula-like name text."""

    def literal(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = table.set_axis([literal(heading) for heading in table.columns], axis=1)
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O":
            safe.isetitem(position, pd.array([literal(cell) for cell in column], dtype=object))
    return safe.to_csv(index=False, lineterminator="\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which replaces `path` only once it is complete and on the disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise file_error(path, "this is a folder or a device. Name a file.")
    try:
        with _scratch_beside(target) as scratch:
            draft = Path(scratch, path.name)
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise OSError(f"{path}: cannot write the file ({error.strerror or error}).") from None


def _scratch_beside(target: Path) -> TemporaryDirectory[str]:
    # A rename is atomic only within one file system.
    return TemporaryDirectory(prefix=".jaxvol-", dir=target.parent)


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    """Return the cells, with None for NaN and infinity, which JSON and Excel lack."""

    def plain(cell: Any) -> Any:
        return None if pd.isna(cell) or (isinstance(cell, float) and math.isinf(cell)) else cell

    return [
        list(map(plain, row)) for row in table.astype(object).itertuples(index=False, name=None)
    ]


def _write_json(table: pd.DataFrame, path: Path) -> None:
    # pandas' own writer rounds to a fixed number of decimals, which ruins a small omega.
    rows = (dict(zip(table.columns, row, strict=True)) for row in _rows(table))
    records = [json.dumps(row, default=lambda date: date.isoformat()) for row in rows]
    path.write_text("[\n" + ",\n".join(records) + "\n]\n", encoding="utf-8")


def _write_excel(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def literal(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        cell.data_type = "s"  # Otherwise a name that starts with "=" is stored as a formula.
        return cell

    for row in [list(table.columns), *_rows(table)]:
        sheet.append([literal(value) for value in row])
    book.save(path)


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    ".csv": lambda table, path: path.write_bytes(csv_text(table).encode()),
    ".parquet": lambda table, path: table.to_parquet(path, index=False),
    ".json": _write_json,
    ".xlsx": _write_excel,
}
