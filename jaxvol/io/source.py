"""From a file to its lines: compression, encoding and line ends."""

import codecs
import gzip
import zlib
from dataclasses import dataclass
from pathlib import Path

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAVE_AS_UTF8 = "Save the file as CSV in UTF-8."


@dataclass(frozen=True)
class Source:
    """The lines of a file that are not blank, in UTF-8, with their numbers in the file."""

    path: Path
    lines: list[bytes]
    numbers: list[int]


def file_error(
    path: Path, problem: str, *, line: int | None = None, column: str | None = None
) -> ValueError:
    """Return an error that says where in a file the problem lies."""
    place = str(path)
    if line is not None:
        place += f", line {line}"
    if column is not None:
        place += f", column {column!r}"
    return ValueError(f"{place}: {problem}")


def read_source(path: Path) -> Source:
    lines = _as_utf8(path, _unpacked(path, _read_bytes(path))).splitlines()
    numbers = [number for number, line in enumerate(lines, 1) if line.strip()]
    if not numbers:
        raise file_error(path, "the file is empty. It needs a line of headings, then the data.")
    return Source(path, [lines[number - 1] for number in numbers], numbers)


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise IsADirectoryError(f"{path}: this is a folder. Name a CSV file in it.") from None
    except OSError as error:
        raise type(error)(f"{path}: cannot read the file ({error.strerror}).") from None


def _unpacked(path: Path, content: bytes) -> bytes:
    if content.startswith(_GZIP):
        try:
            content = gzip.decompress(content)
        except (EOFError, gzip.BadGzipFile, zlib.error):
            problem = "the gzip file is cut short or damaged. Download or compress it again."
            raise file_error(path, problem) from None
    for signature, name in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise file_error(path, f"this is {name}. Give a CSV file, plain or gzipped.")
    return content


def _as_utf8(path: Path, content: bytes) -> bytes:
    marked = (name for mark, name in _MARKED_ENCODINGS.items() if content.startswith(mark))
    encoding = next(marked, "utf-8")
    if not content.isascii():
        try:
            content = content.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            problem = f"the text is not valid {encoding.upper()}. {_SAVE_AS_UTF8}"
            raise file_error(path, problem, line=line) from None
    # The CSV parser would silently end a cell at a zero byte.
    if (position := content.find(b"\0")) >= 0:
        problem = f"there is a zero byte, so this is binary data or UTF-16. {_SAVE_AS_UTF8}"
        raise file_error(path, problem, line=content.count(b"\n", 0, position) + 1)
    return content
