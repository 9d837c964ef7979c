"""From a file to its bytes, decompressed, and the format that they are in."""

import bz2
import gzip
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import IO, Any, Literal

from jaxvol._util.files import file_error
from jaxvol.io import limits
from jaxvol.io.text.encoding import require_text

STANDARD_INPUT = Path("-")
PARQUET_MAGIC = b"PAR1\x15"

Format = Literal["text", "parquet", "workbook", "stata"]

_FIRST_BLOCK = 2**16
_MAX_NESTING = 3
_ZIP_MAGIC = b"PK\x03\x04"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_COMPRESSIONS: dict[bytes, Callable[[BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    # The digit is the block size.
    **{b"BZh%d1AY" % size: bz2.open for size in range(1, 10)},
}
_FORMATS: dict[bytes, Format] = {
    PARQUET_MAGIC: "parquet",
    rb"\xd0\xcf\x11\xe0": "workbook",
    # Before version 13, Stata began with its format's number, the byte order and a 1.
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01": "stata",
}
_UNSUPPORTED_FORMATS = {
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"%PDF-": "a PDF document",
    rb"ARROW1\x00": "a Feather file",
    rb"\x89HDF|MATLAB \d\.\d MAT": "an HDF5 or MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RD[AX]\d\n|X\n\x00\x00": "a file of R objects",
    rb"\x00{12}\xc2\xea\x81\x60|\$FL[23]": "a SAS or SPSS data set",
    rb"SQLite format": "an SQLite database",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|\?xml|html|head|meta|table)[\s>]": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*\[)': "JSON",
    rb"version https://git-lfs": "a Git LFS pointer to the data",
}


def file_stem(path: Path) -> str:
    """Return the name for a file's only series."""
    if path == STANDARD_INPUT:
        return "stdin"
    return re.sub(r"\.(gz|bz2|xz)$", "", path.name).rsplit(".", 1)[0]


def is_parquet(path: Path) -> bool:
    # A pipe can be read only once, and `load` explains a file that cannot be read.
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as stream:
        return stream.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC


def load(path: Path, encoding: str | None) -> tuple[Format, bytes]:
    """Return a file's format and content. The format is known by content, whatever the name."""
    content = _file_bytes(path, encoding)
    for _ in range(_MAX_NESTING):
        if content.startswith(_ZIP_MAGIC):
            with decoding(path, "Excel workbook or zip archive"):
                archive = zipfile.ZipFile(BytesIO(content))
            limits.require_size(path, sum(member.file_size for member in archive.infolist()))
            if _WORKBOOK_PARTS & set(archive.namelist()):
                return "workbook", content
            name = _only_member(path, archive)
            with decoding(path, "zip archive"), archive.open(name) as member:
                content = _read(path, member, encoding)
        elif opener := _matching(_COMPRESSIONS, content):
            with decoding(path, "compressed file"), opener(BytesIO(content)) as stream:
                content = _read(path, stream, encoding)
        else:
            return _matching(_FORMATS, content) or "text", content
    raise file_error(path, "this is an archive of archives. Unpack it.")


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


def _matching(signatures: dict[bytes, Any], content: bytes) -> Any:
    return next((each for start, each in signatures.items() if re.match(start, content)), None)


def _file_bytes(path: Path, encoding: str | None) -> bytes:
    if path == STANDARD_INPUT:
        return _read(path, sys.stdin.buffer, encoding)
    try:
        limits.require_size(path, path.stat().st_size)
        with path.open("rb") as file:
            return _read(path, file, encoding)
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise type(error)(f"{path}: cannot read the file ({error.strerror}).") from None


def _read(path: Path, stream: IO[bytes], encoding: str | None) -> bytes:
    """Read a stream to its end, unless its first block shows that it holds no table."""
    block = stream.read(_FIRST_BLOCK)
    if not (block.startswith((_ZIP_MAGIC, *_COMPRESSIONS)) or _matching(_FORMATS, block)):
        if name := _matching(_UNSUPPORTED_FORMATS, block):
            raise file_error(path, f"this is {name}. Save the table as CSV, .xlsx or Parquet.")
        require_text(path, block, encoding, whole=len(block) < _FIRST_BLOCK)
    content = BytesIO()
    while block:
        content.write(block)
        limits.require_size(path, content.tell())
        block = stream.read(2**22)
    return content.getvalue()


def _only_member(path: Path, archive: zipfile.ZipFile) -> str:
    names = [n for n in archive.namelist() if not (n.startswith("__MACOSX") or n.endswith("/"))]
    if len(names) != 1:
        problem = f"the archive holds {len(names)} files. Unpack it and give the folder."
        raise file_error(path, problem)
    if archive.getinfo(names[0]).flag_bits & 1:
        raise file_error(path, "the archive has a password. Unpack it first.")
    return names[0]
