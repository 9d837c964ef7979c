"""From compressed files, workbooks and Parquet files to delimited text, within limits."""

import bz2
import csv
import gzip
import lzma
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

from jaxvol._util.files import file_error
from jaxvol.io.options import option_hint

MAX_BYTES = 2**31
MAX_COLUMNS = 100_000
MAX_CELLS = 250_000_000

PARQUET_MAGIC = b"PAR1\x15"
_ZIP_MAGIC = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Callable[[BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    # The digit is the block size.
    **{b"BZh%d1AY" % size: bz2.open for size in range(1, 10)},
}
_UNSUPPORTED_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old .xls format, or one with a password",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"%PDF-": "a PDF document",
}


class _UnsupportedError(Exception):
    """A reason to refuse a file that is not damaged."""


def require_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise file_error(path, f"the content is over the limit of {MAX_BYTES:,} bytes. Split it.")


def require_shape(path: Path, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise file_error(
            path,
            f"{rows:,} rows of {columns:,} columns are over the limit of {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. Split the table.",
        )


def unpacked(path: Path, content: bytes, sheet: str | None) -> tuple[bytes, bool]:
    """Return delimited text, and whether it was written here, as UTF-8 with commas."""
    for signature, opener in _COMPRESSIONS.items():
        if content.startswith(signature):
            with _decoding(path, "compressed file"), opener(BytesIO(content)) as stream:
                content = stream.read(MAX_BYTES + 1)
    require_size(path, len(content))
    if content.startswith(PARQUET_MAGIC):
        return _parquet_text(path, content), True
    if content.startswith(_ZIP_MAGIC):
        with _decoding(path, "Excel workbook or zip archive"):
            archive = zipfile.ZipFile(BytesIO(content))
        require_size(path, sum(member.file_size for member in archive.infolist()))
        with _decoding(path, "Excel workbook or zip archive"):
            if "xl/workbook.xml" in archive.namelist():
                return _sheet_text(content, sheet), True
            content = _only_member(archive)
    for signature, name in _UNSUPPORTED_FORMATS.items():
        if content.startswith(signature):
            raise file_error(path, f"this is {name}. Save it as CSV or .xlsx.")
    return content, False


@contextmanager
def _decoding(path: Path, form: str) -> Iterator[None]:
    try:
        yield
    except _UnsupportedError as error:
        raise file_error(path, str(error)) from None
    except Exception as error:  # The decoders raise errors of many types at damaged bytes.
        raise file_error(path, f"the {form} is cut short or damaged. Save it again.") from error


def _only_member(archive: zipfile.ZipFile) -> bytes:
    names = [n for n in archive.namelist() if not (n.startswith("__MACOSX") or n.endswith("/"))]
    if len(names) != 1:
        raise _UnsupportedError(
            f"the archive holds {len(names)} files. Unpack it and give the folder, or save a "
            "spreadsheet as CSV or .xlsx."
        )
    return archive.read(names[0])


def _parquet_text(path: Path, content: bytes) -> bytes:
    import pandas as pd
    import pyarrow.parquet

    with _decoding(path, "Parquet file"):
        file = pyarrow.parquet.ParquetFile(BytesIO(content))
    require_shape(path, file.metadata.num_rows, file.metadata.num_columns)
    with _decoding(path, "Parquet file"):
        frame = file.read().to_pandas()
        return frame.to_csv(index=not isinstance(frame.index, pd.RangeIndex)).encode()


def _sheet_text(content: bytes, sheet: str | None) -> bytes:
    try:
        import openpyxl
    except ImportError:
        raise _UnsupportedError("Excel files need openpyxl: pip install openpyxl.") from None

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles, not values.
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if sheet in (None, page.title):
                page.reset_dimensions()  # Some programs record a wrong extent.
                sheets[page.title] = list(page.iter_rows(values_only=True))
    if len(sheets) > 1:
        sheets = {name: rows for name, rows in sheets.items() if _holds_numbers(rows)}
    if len(sheets) != 1:
        hint = option_hint("sheet")
        raise _UnsupportedError(f"choose one of the sheets {book.sheetnames} with {hint}.")
    (rows,) = sheets.values()
    width = max(map(len, rows), default=0)
    if len(rows) * width > MAX_CELLS:
        raise _UnsupportedError(f"the sheet is over the limit of {MAX_CELLS:,} cells. Split it.")
    text = StringIO()
    writer = csv.writer(text)
    for row in rows:
        cells = ["" if cell is None else " ".join(str(cell).splitlines()) for cell in row]
        writer.writerow(cells + [""] * (width - len(cells)))
    return text.getvalue().encode()


def _holds_numbers(rows: list[tuple[object, ...]]) -> bool:
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 1
