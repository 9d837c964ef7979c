"""From a file to its bytes, decompressed, and the format that they are in."""

import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import IO, Literal

from jaxvol._util.files import file_error

STANDARD_INPUT = Path("-")
PARQUET_MAGIC = b"PAR1\x15"
MAX_BYTES = 2**31

Format = Literal["text", "parquet", "workbook", "stata"]

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_FORMATS: dict[bytes, Format] = {
    PARQUET_MAGIC: "parquet",
    rb"\xd0\xcf\x11\xe0": "workbook",
    # Before version 13, Stata began with its format's number, the byte order and a 1.
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01": "stata",
}


def is_parquet(path: Path) -> bool:
    # A pipe can be read only once, and `load` explains a file that cannot be read.
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as stream:
        return stream.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC


def load(path: Path) -> tuple[Format, bytes]:
    """Return a file's format and content. The format is known by content, whatever the name."""
    from xopen import xopen

    content = _file_bytes(path)
    with decoding(path, "compressed file"), xopen(BytesIO(content), "rb", threads=0) as stream:
        content = _read(path, stream)
    if content.startswith(b"PK\x03\x04"):
        with decoding(path, "Excel workbook or zip archive", or_else=", or has a password"):
            archive = zipfile.ZipFile(BytesIO(content))
            _require_size(path, sum(member.file_size for member in archive.infolist()))
            if _WORKBOOK_PARTS & set(archive.namelist()):
                return "workbook", content
            content = archive.read(_only_member(path, archive))
    forms = (form for start, form in _FORMATS.items() if re.match(start, content))
    return next(forms, "text"), content


@contextmanager
def decoding(path: Path, form: str, *, or_else: str = "") -> Iterator[None]:
    """Turn a decoder's failure, which may be of any type, into a message about the file."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, MemoryError, ImportError, Warning):
        raise  # These say nothing about the file. The user's filter may make a warning an error.
    except BaseException as error:  # A panic in a Rust library is no `Exception`.
        if isinstance(error, ValueError) and str(error).startswith((f"{path}:", f"{path},")):
            raise
        problem = f"the {form} is cut short or damaged{or_else}. Save it again."
        raise file_error(path, problem) from error


def _file_bytes(path: Path) -> bytes:
    if path == STANDARD_INPUT:
        return _read(path, sys.stdin.buffer)
    try:
        _require_size(path, path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else _read(path, file)  # A pipe has no size.
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise type(error)(f"{path}: cannot read the file ({error.strerror}).") from None


def _read(path: Path, stream: IO[bytes]) -> bytes:
    content = BytesIO()
    while block := stream.read(2**22):
        content.write(block)
        _require_size(path, content.tell())
    return content.getvalue()


def _require_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise file_error(path, f"the content is over the limit of {MAX_BYTES:,} bytes. Split it.")


def _only_member(path: Path, archive: zipfile.ZipFile) -> str:
    names = [n for n in archive.namelist() if not (n.startswith("__MACOSX") or n.endswith("/"))]
    if len(names) != 1:
        problem = f"the archive holds {len(names)} files. Unpack it and give the folder."
        raise file_error(path, problem)
    return names[0]
