"""From delimited text to a table of cells."""

import re
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import chardetng_py
import pyarrow as pa
import pyarrow.csv
import webencodings

from jaxvol._util.files import file_error
from jaxvol.data.cells import CellTable, ReadOptions, option_hint, require_shape
from jaxvol.data.number_text import Cells
from jaxvol.io.sections import Rows, Sections, find_sections, sampled_rows, table_of

_QUOTED = re.compile(r'"[^"]*"')
_EVIDENT_POINT = re.compile(rb"(?<![\d.:])\d+\.(?:\d\d?|\d{4,})(?![\d.])")
_OPENING_QUOTE = re.compile(rb'(?:^|[,;|\t]) *"(?:[^"]|"")*$')
_CLOSING_QUOTE = re.compile(rb'(?:[^"]|"")*" *(?:[,;|\t]|$)')
_MAX_LINES_PER_CELL = 20
# Once the quotes are gone, this control character stands between the cells.
_UNIT_SEPARATOR = "\x1f"


def read_delimited(path: Path, content: bytes, options: ReadOptions) -> CellTable:
    content, encoding = as_utf8(path, content, options.get("encoding"))
    source = text_rows(path, content, options)
    sections = find_sections(source, options.get("header_rows"))
    require_shape(path, len(sections.rows), len(sections.headings))
    lines = _rectangle(source, sections)
    body = b"\n".join([*lines, b""])
    # Where any cell has a comma, a point may separate thousands.
    if source.separator == ",":
        decimal_points = b"," not in body or not re.search(rb"\d,\d", body)
    else:
        decimal_points = b"," not in body and _EVIDENT_POINT.search(body) is not None
    columns = _split(path, body, len(sections.headings), max(map(len, lines)))
    table = table_of(source, sections, columns, options)
    if encoding != "utf-8":
        table.notes.append(f"text in {encoding}")
    return replace(table, decimal_points=decimal_points, semicolons=source.separator == ";")


def as_utf8(path: Path, content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """Return the content in UTF-8, and the encoding that it was in."""
    if encoding:
        content = content.decode(encoding, errors="replace").encode()
    elif not content.isascii():
        text, used = webencodings.decode(content, chardetng_py.detect(content, allow_utf8=True))
        content, encoding = text.encode(), used.name
    if (position := content.find(b"\0")) >= 0:
        raise file_error(
            path,
            "there is a zero byte, so this is not plain text. Give a CSV, Excel, Parquet or Stata "
            f"file, or for UTF-32, or UTF-16 without its mark, {option_hint('encoding')}.",
            line=content.count(b"\n", 0, position) + 1,
        )
    if encoding:
        content = content.replace("\ufeff".encode(), b"").replace("\u200b".encode(), b"")
    return content.removesuffix(b"\x1a"), encoding or "utf-8"


def text_rows(path: Path, content: bytes, options: ReadOptions) -> Rows:
    lines, skipped = content.splitlines(), options.get("skip_rows", 0)
    if b'"' in content:
        _join_broken_cells(lines, skipped)
    numbers = [n for n, line in enumerate(lines[skipped:], skipped + 1) if line.strip()]
    separator = options.get("separator")
    if numbers and (declared := re.fullmatch(rb'"?sep=([,;|\t])"?', lines[numbers[0] - 1])):
        separator, numbers = separator or declared[1].decode(), numbers[1:]
    if not numbers:
        raise file_error(path, "the file is empty. It needs a line of headings, then the data.")
    lines = [lines[number - 1] for number in numbers]
    separator = separator or _detect_separator(path, lines, numbers[0])
    require_shape(path, len(lines), lines[len(lines) // 2].count(separator.encode()) + 1)
    return Rows(path, lines, numbers, separator)


def _join_broken_cells(lines: list[bytes], start: int) -> None:
    """Bring each quoted cell with line breaks onto its first line, and leave the others blank."""
    for first in range(start, len(lines)):
        while lines[first].count(b'"') % 2 and _OPENING_QUOTE.search(lines[first]):
            later = range(first + 1, min(first + _MAX_LINES_PER_CELL, len(lines)))
            last = next((row for row in later if b'"' in lines[row].replace(b'""', b"")), None)
            if last is None or not _CLOSING_QUOTE.match(lines[last]):
                break
            joined = b" ".join(filter(None, lines[first : last + 1]))
            lines[first : last + 1] = [joined] + [b""] * (last - first)


def _detect_separator(path: Path, content: list[bytes], first_line: int) -> str:
    sample = sampled_rows(len(content))
    lines = [_QUOTED.sub("q", content[row].decode()).strip(" ") for row in sample]
    lines = [line for line in lines if re.search(r"[\dq]", line)] or lines
    first = content[0].decode().strip()
    one_number = re.compile(r"-?[\d.]+(,\d+)?%?").fullmatch
    if all(map(one_number, lines)) and any("," in line for line in lines):
        if "," not in first:
            return ";"  # One column, with decimal commas.
        if one_number(first) and not re.match(r"\d{6}", first):
            problem = (
                f"{first!r} may be one number or two. Give {option_hint('separator', ',', ';')}."
            )
            raise file_error(path, problem, line=first_line)
    for separator in ";\t|,":
        if sum(separator in line.strip() for line in lines) >= len(lines) / 2:
            return separator
    spaced = sum(len(line.split()) > 1 for line in lines) > len(lines) / 2
    return " " if spaced and " " in first and "," not in first else ","


def _rectangle(source: Rows, sections: Sections) -> list[bytes]:
    """Return the rows without quotes, with a cell for each heading, between unit separators."""
    mark, unit = source.separator.encode(), _UNIT_SEPARATOR.encode()
    lines, width, heading_line = [], len(sections.headings), sections.heading_line
    for row in sections.rows:
        line = source.lines[row]
        if b'"' in line or mark == b" ":
            line = _UNIT_SEPARATOR.join(source.cells(row, strict=True)).encode()
        else:
            line = line.replace(mark, unit)
        count = line.count(unit) + 1
        if count > width and line.endswith(unit * (count - width)):
            line = line[: width - count]
        # Padding any short row would hide a cut-off file or a shifted column.
        elif count < width and _may_be_short(source, sections, row, count):
            line += unit * (width - count)
        elif count != width:
            raise source.error(
                f"the number of cells is {count}, but on line {heading_line} it is {width}. "
                "Give every row one cell for each heading, and quote numbers with commas, or give "
                f"{option_hint('separator')}.",
                row,
            )
        lines.append(line)
    return lines


def _may_be_short(source: Rows, sections: Sections, row: int, count: int) -> bool:
    """Say whether a row is empty, or lacks only cells that have no heading."""
    if not source.lines[row].strip(source.separator.encode() + b" "):
        return True
    return sections.start > 0 and not any(source.cells(sections.start - 1)[count:] or ["none"])


def _split(path: Path, body: bytes, width: int, longest_line: int) -> list[Cells]:
    # All cells stay text for now: a ticker may be NA or 0700, and 1.234 may be a thousand.
    names = [str(column) for column in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            BytesIO(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**26 + longest_line),
            pyarrow.csv.ParseOptions(
                delimiter=_UNIT_SEPARATOR, quote_char=False, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowException as error:
        raise file_error(path, f"the rows cannot be split into cells ({error}).") from None
    return table.columns
