"""From a file to its lines: encoding and line ends."""

import codecs
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from jaxvol._util.files import file_error
from jaxvol.data.vocabulary import DATE_HEADINGS, field_of, normalised
from jaxvol.io.options import ReadOptions, option_hint
from jaxvol.io.text.archives import MAX_BYTES, require_size, unpacked
from jaxvol.warnings import DataWarning, warn

STANDARD_INPUT = Path("-")

# UTF-32 comes first, because its little-endian byte order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1254", "cp932", "gb18030", "cp950", "cp949")
_REMEDY = f"Save the file as UTF-8, or give {option_hint('encoding')}."


@dataclass(frozen=True)
class DecodedFile:
    """The lines of a file that are not blank, in UTF-8, with their line numbers."""

    path: Path
    lines: list[bytes]
    line_numbers: list[int]
    separator: str | None

    def error(self, problem: str, row: int | None = None) -> ValueError:
        return file_error(self.path, problem, line=None if row is None else self.line_numbers[row])


def decode_file(path: Path, options: ReadOptions) -> DecodedFile:
    content, converted = unpacked(path, _read_bytes(path), options.get("sheet"))
    lines = _as_utf8(path, content, "utf-8" if converted else options.get("encoding")).splitlines()
    skipped = options.get("skip_rows", 0)
    numbers = [n for n, line in enumerate(lines[skipped:], skipped + 1) if line.strip()]
    separator = "," if converted else options.get("separator")
    if numbers and (declared := re.fullmatch(rb'"?sep=([,;|\t])"?', lines[numbers[0] - 1])):
        separator, numbers = separator or declared[1].decode(), numbers[1:]
    if not numbers:
        raise file_error(path, "the file is empty. It needs a line of headings, then the data.")
    return DecodedFile(path, [lines[number - 1] for number in numbers], numbers, separator)


def _read_bytes(path: Path) -> bytes:
    if path == STANDARD_INPUT:
        return sys.stdin.buffer.read(MAX_BYTES + 1)
    try:
        require_size(path, path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise type(error)(f"{path}: cannot read the file ({error.strerror}).") from None


def _as_utf8(path: Path, content: bytes, encoding: str | None) -> bytes:
    encoding = encoding or _detect_unicode(content)
    if encoding or not content.isascii():
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            if encoding or b"\0" in content:
                problem = f"this is not {(encoding or 'utf-8').upper()} text. {_REMEDY}"
                raise file_error(path, problem, line=line) from None
            text = content.decode(_code_page(path, content, line), errors="replace")
        content = text.replace("\ufeff", "").replace("\u200b", "").encode()
    # The CSV parser would silently end a cell at a zero byte.
    if (position := content.find(b"\0")) >= 0:
        problem = f"there is a zero byte, so this is not plain text. {_REMEDY}"
        raise file_error(path, problem, line=content.count(b"\n", 0, position) + 1)
    return content.removesuffix(b"\x1a")


def _detect_unicode(content: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:400]
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 3:
            return name
    return None


def _code_page(path: Path, content: bytes, line: int) -> str:
    """Return the code page under which the most headings are known words."""

    def known_words(encoding: str) -> int:
        cells = re.split(r'[,;|\t\r\n"]', content[:4000].decode(encoding, errors="replace"))
        foreign = [cell for cell in cells if not cell.isascii() and "\ufffd" not in cell]
        words = [cell for cell in foreign if sum(map(str.isalpha, cell)) > len(cell) / 2]
        return sum(normalised(word) in DATE_HEADINGS or bool(field_of(word)) for word in words)

    best = max(_CODE_PAGES, key=known_words)
    if not known_words(best):
        warn(
            f"{path}, line {line}: the text is not UTF-8, and is read as Windows-1252, so names "
            f"may be misspelt. {_REMEDY}",
            DataWarning,
        )
    return best
