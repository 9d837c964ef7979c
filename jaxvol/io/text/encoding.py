"""From the bytes of a text file to UTF-8."""

import codecs
import re
from pathlib import Path

from jaxvol._util.files import file_error
from jaxvol.data.vocabulary import DATE_HEADINGS, field_of, normalised
from jaxvol.io.options import option_hint

ENCODING_REMEDY = f"Save the file as UTF-8, or give {option_hint('encoding')}."

# UTF-32 comes first, because its little-endian byte order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1254", "cp932", "gb18030", "cp950", "cp949")
_RARER_CODE_PAGES = ("cp1253", "cp1255", "cp1256", "cp1257", "cp874", "koi8_r", "cp866", "euc_jp")
_BYTES_EXAMINED = 2**14


def require_text(path: Path, start: bytes, encoding: str | None, *, whole: bool) -> None:
    """Refuse a file whose first bytes are not text. `whole` says that it has no more."""
    text = start.decode(encoding or _detect_unicode(start) or "latin-1", errors="replace")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19]", text))
    if controls > max(len(text) / 50, 2) or not (whole or re.search(r"[\n\r,;\t| ]", text)):
        problem = "this is binary data, not a table. Give a CSV, Excel, Parquet or Stata file."
        raise file_error(path, problem)
    _require_no_zero(path, text.encode(errors="replace"))


def as_utf8(path: Path, content: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """Return the content in UTF-8, and the encoding if that had to be guessed."""
    encoding, guess = encoding or _detect_unicode(content), None
    if encoding or not content.isascii():
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                problem = f"this is not {encoding.upper()} text. {ENCODING_REMEDY}"
                line = content.count(b"\n", 0, error.start) + 1
                raise file_error(path, problem, line=line) from None
            _require_no_zero(path, content)
            if (encoding := _code_page_of_headings(content)) is None:
                encoding = guess = _likely_code_page(content)
            text = content.decode(encoding, errors="replace")
        content = text.replace("\ufeff", "").replace("\u200b", "").encode()
    _require_no_zero(path, content)
    return content.removesuffix(b"\x1a"), guess


def _require_no_zero(path: Path, content: bytes) -> None:
    if (position := content.find(b"\0")) >= 0:
        problem = f"there is a zero byte, so this is not plain text. {ENCODING_REMEDY}"
        raise file_error(path, problem, line=content.count(b"\n", 0, position) + 1)


def _detect_unicode(content: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:400]
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 3:
            return name
    return None


def _code_page_of_headings(content: bytes) -> str | None:
    """Return the code page under which the most headings are known words, if any are."""

    def known_words(encoding: str) -> int:
        cells = re.split(r'[,;|\t\r\n"]', content[:4000].decode(encoding, errors="replace"))
        foreign = [cell for cell in cells if not cell.isascii() and "\ufffd" not in cell]
        words = [cell for cell in foreign if sum(map(str.isalpha, cell)) > len(cell) / 2]
        return sum(normalised(word) in DATE_HEADINGS or bool(field_of(word)) for word in words)

    best = max(_CODE_PAGES, key=known_words)
    return best if known_words(best) else None


def _likely_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Numbers say nothing of the encoding, and would drown the few words that do.
    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    cells = re.split(rb'[,;\t"]', b",".join(lines)[: 16 * _BYTES_EXAMINED])
    words = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    # Accents stand alone among plain letters. A few such words mislead a statistical detector.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    found = from_bytes(words, cp_isolation=[*_CODE_PAGES, *_RARER_CODE_PAGES]).best()
    return "cp1252" if found is None else found.encoding
