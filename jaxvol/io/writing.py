"""Atomic writes of tables of results, as CSV, Parquet, JSON or Excel.

A value keeps its type where the format has that type, and becomes text otherwise. A character that
the format cannot hold becomes its backslash escape, so that names stay distinct.
"""

import datetime
import io
import json
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from decimal import Decimal
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_scalar

from jaxvol._util.files import file_error, removing, replacing, temporary_beside
from jaxvol.io.folders import files_in
from jaxvol.warnings import DataWarning, some_of, warn

_SUFFIXES = ".csv", ".parquet", ".json", ".xlsx"
_EXCEL_ROWS = 2**20 - 1  # The headings take one.
_EXCEL_COLUMNS = 2**14
_EXCEL_CHARACTERS = 2**15 - 1
_EXCEL_DIGITS = 15
_EXCEL_FIRST_YEAR = 1900
# An XML parser would also turn a carriage return into a line feed.
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]")
# Excel reads _x0041_ as "A", unless its first underscore is itself escaped.
_EXCEL_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")
# Text that a spreadsheet would take for a formula, perhaps after trimming it or narrowing its
# full-width signs. A signed number is none.
_FORMULA = re.compile(r"[\t\r]|[\s\ufeff]*([=@\uff1d\uff20\uff0b\uff0d]|[+-](?![0-9.]+\Z))")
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
    if table and suffix not in _SUFFIXES:
        raise file_error(path, f"the name must end in one of {', '.join(_SUFFIXES)}.")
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
        _require_excel_count(path, n_rows, _EXCEL_ROWS, "rows")
        _require_excel_count(path, len(headings), _EXCEL_COLUMNS, "columns")
        _require_excel_lengths(path, chain(headings, names))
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
def table_writer(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that adds rows to a temporary file, which replaces `path` on success."""
    suffix, n_rows = path.suffix.lower(), 0
    held: list[pd.DataFrame] = []  # Parquet and Excel are written at the end.

    def write(table: pd.DataFrame) -> None:
        nonlocal n_rows
        require_room(path, n_rows + len(table), table.columns)
        if suffix == ".csv":
            file.write(csv_text(table, header=not file.tell()).encode())
        elif suffix == ".json":
            # pandas' own writer rounds to a fixed number of decimals, which ruins a small omega.
            keys = [_as_text(heading) for heading in table.columns]
            for number, row in enumerate(_rows(table), n_rows):
                record = json.dumps(dict(zip(keys, map(_json_value, row), strict=True)))
                file.write(f"{',' if number else ''}\n{record}".encode())
        else:
            if suffix == ".xlsx":
                texts = (column for _, column in table.items() if not _is_plain(column))
                _require_excel_lengths(path, chain.from_iterable(texts))
            held.append(table)
        n_rows += len(table)

    with replacing(path) as temporary, temporary.open("wb") as file:
        if suffix == ".json":
            file.write(b"[")
        yield write
        if suffix == ".json":
            file.write(b"\n]\n")
        elif suffix == ".parquet":
            _write_parquet(held, file)
        elif suffix == ".xlsx":
            _write_excel(held, file)


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    """Return a table as CSV, without its index. An apostrophe keeps a formula-like name text."""
    safe = table.set_axis([csv_label(heading) for heading in table.columns], axis=1)
    for position, (_, column) in enumerate(table.items()):
        if not _is_plain(column):
            safe.isetitem(position, pd.array([_csv_value(cell) for cell in column], dtype=object))
    pieces = safe.to_csv(index=False, header=header, lineterminator=_QUOTED_ENDING).split('"')
    pieces[::2] = [unquoted.replace(_QUOTED_ENDING, "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces)


def csv_label(value: object) -> str:
    """Return text, with an apostrophe in front if it could pass for a formula."""
    text = _as_text(value).replace("\0", r"\x00")  # Many readers end a field at a NUL.
    return f"'{text}" if _FORMULA.match(text) else text


def _csv_value(value: Any) -> object:
    is_number = isinstance(value, int | float | Decimal | np.number)
    return value if is_number or _is_missing(value) else csv_label(value)


def _json_value(value: Any) -> object:
    value = _finite_or_none(value)
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, tuple | list):
        return [_json_value(part) for part in value]
    return value.isoformat() if hasattr(value, "isoformat") else _as_text(value)


def _write_parquet(tables: list[pd.DataFrame], file: BinaryIO) -> None:
    import pyarrow.parquet

    columns = {
        _as_text(heading): _parquet_column([table.iloc[:, position] for table in tables])
        for position, heading in enumerate(tables[0].columns)
    }
    rows = pyarrow.Table.from_pandas(pd.DataFrame(columns, copy=False), preserve_index=False)
    pyarrow.parquet.write_table(rows, file)


def _parquet_column(chunks: list[pd.Series]) -> pd.Series:
    """Join a column's chunks: as they are if Arrow keeps the values, and otherwise as text."""
    import pyarrow

    # Parquet has categories only of text.
    if any(_as_text(label) != label for label in getattr(chunks[0].dtype, "categories", ())):
        chunks = [chunk.astype(object) for chunk in chunks]
    column = pd.concat([chunk.rename(None) for chunk in chunks], ignore_index=True)
    with suppress(pyarrow.ArrowException, OverflowError, TypeError, ValueError):
        if column.dtype != object:
            pyarrow.array(column)
            return column
        # Arrow coerces some mixtures in silence (beside a date, 5 is 1970-01-06) and crashes on
        # others. It also drops nanoseconds and the zone of a time of day.
        if infer_dtype(parts := _parts(column)) not in ("mixed", "mixed-integer", "empty"):
            converted = pyarrow.array(column, from_pandas=True).to_pylist()
            if _parts(converted) == parts:
                return column
    texts = [None if _is_missing(value) else _as_text(value) for value in column]
    return pd.Series(texts, dtype="string")


def _parts(values: Iterable[Any]) -> list[object]:
    """Return the values that are not missing, with names of several levels taken apart."""
    levels = (value if isinstance(value, tuple | list) else [value] for value in values)
    return [part for part in chain.from_iterable(levels) if not _is_missing(part)]


def _write_excel(tables: list[pd.DataFrame], file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import WriteOnlyCell
    from openpyxl.worksheet._writer import WorksheetWriter, create_temporary_file

    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def as_cell(value: object) -> object:
        if not isinstance(value, str | float):
            return value
        # Left to itself, openpyxl rounds a float to 16 digits and takes "=1" for a formula.
        cell = WriteOnlyCell(sheet, str(value))
        cell.data_type = "s" if isinstance(value, str) else "n"
        return cell

    rows: Iterable[Any] = chain([tables[0].columns], *map(_rows, tables))
    # openpyxl stages the sheet in a file. After a failed write it would leave that file, its stream
    # and the archive open, and each would print a traceback when collected. So we own all three.
    with removing(Path(staged := create_temporary_file())):
        with Path(staged).open("wb") as stream:
            sheet._writer = WorksheetWriter(sheet, stream)
            with closing(sheet._writer), closing(sheet):
                sheet._writer.write_top()
                for row in rows:
                    sheet.append([as_cell(_excel_value(value)) for value in row])
        sheet._writer.out = staged
        book.save(archive := io.BytesIO())
    file.write(archive.getbuffer())


def _excel_value(value: Any) -> object:
    value = _finite_or_none(value)
    if value is None or isinstance(value, float | datetime.timedelta):
        return value
    if isinstance(value, int | Decimal) and (number := Decimal(value)).is_finite():
        digits = max(len(number.as_tuple().digits), abs(number.adjusted()))
        return value if digits <= _EXCEL_DIGITS else str(value)  # Excel rounds a long identifier.
    if isinstance(value, datetime.date | datetime.time):
        early = isinstance(value, datetime.date) and value.year < _EXCEL_FIRST_YEAR
        return value.isoformat() if early or getattr(value, "tzinfo", None) else value
    text = _NOT_XML.sub(lambda match: match[0].encode("unicode_escape").decode(), _as_text(value))
    return _EXCEL_ESCAPE.sub("_x005F_", text)


def _require_excel_count(path: Path, count: int, limit: int, noun: str) -> None:
    if count > limit:
        problem = f"{count:,} {noun} do not fit in an Excel sheet, which holds {limit:,}."
        raise file_error(path, f"{problem} Write .csv or .parquet.")


def _require_excel_lengths(path: Path, values: Iterable[object]) -> None:
    for value in map(_excel_value, values):
        # Excel counts the code units of UTF-16.
        if isinstance(value, str) and len(value.encode("utf-16-le")) > 2 * _EXCEL_CHARACTERS:
            raise file_error(
                path,
                f"the text that starts {value[:20]!r} does not fit in an Excel cell, which holds "
                f"{_EXCEL_CHARACTERS:,} characters. Shorten it, or write .csv or .parquet.",
            )


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    # An enumeration of strings would print its member's name.
    text = str.__str__(value) if isinstance(value, str) else str(value)
    # UTF-8 has no lone surrogates, which stand for the undecodable bytes in a file's name.
    return text.encode(errors="backslashreplace").decode()


def _rows(table: pd.DataFrame) -> Iterator[Sequence[Any]]:
    yield from table.astype(object).to_numpy()


def _is_plain(column: pd.Series) -> bool:
    """Whether the column's type admits only numbers or times, and so no text."""
    return column.dtype.kind in "fiubmM"


def _repeated(labels: Iterable[object]) -> str:
    counts = Counter(map(_as_text, labels))
    return some_of([repr(text) for text, count in counts.items() if count > 1])


def _is_missing(value: Any) -> bool:
    return is_scalar(value) and bool(pd.isna(value))


def _finite_or_none(value: Any) -> Any:
    """Return None for NaN and infinity, which JSON and Excel lack, and NumPy's numbers unboxed."""
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if _is_missing(value):
        return None
    return value.item() if isinstance(value, np.bool_ | np.integer) else value
