"""Where in a file the titles, the headings, the data and the notes are."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from jaxvol._util.files import file_error
from jaxvol.io.options import how_to_say
from jaxvol.io.text.archives import require_shape
from jaxvol.io.text.dates import looks_like_date
from jaxvol.io.text.encoding import DecodedFile
from jaxvol.io.text.numbers import looks_like_number
from jaxvol.io.vocabulary import MISSING_MARKS
from jaxvol.warnings import DataWarning, warn

_ROWS_SAMPLED = 40
_COLUMNS_SAMPLED = 12
_QUOTED = re.compile(r'"[^"]*"')
# One letter stands for what a cell holds.
_DATE, _NUMBER, _TEXT, _MISSING = "dnt-"


@dataclass(frozen=True)
class Sections:
    """Positions among a source's lines. Titles and headings are those before the first row."""

    separator: str
    width: int
    rows: list[int]


def split(source: DecodedFile, row: int, separator: str, *, strict: bool = False) -> list[str]:
    text = source.lines[row].decode()
    text = text.strip() if separator == " " else text.rstrip(" ")
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [""])
    except csv.Error:
        cells = []
    if not cells or (strict and text.count('"') % 2):
        problem = "the quotes do not pair up, or a cell is too long. Keep each row on one line."
        raise file_error(source.path, problem, line=source.numbers[row])
    return [cell.strip() for cell in cells]


def find_sections(source: DecodedFile, header_rows: int | None) -> Sections:
    count = len(source.lines)
    if count == 1:
        raise file_error(source.path, "there is only one line. Add rows below the headings.")
    sample = range(1, count, max(count // _ROWS_SAMPLED, 1))
    separator = source.separator or _separator(source, sample)
    require_shape(source.path, count, source.lines[sample[-1]].count(separator.encode()) + 1)

    def shape(row: int) -> str:
        return "".join(map(_holds, split(source, row, separator)[:_COLUMNS_SAMPLED]))

    shapes = {row: found for row in sample if {_DATE, _NUMBER} & set(found := shape(row))}
    if not shapes:
        raise file_error(source.path, "there are no numbers. Give a table of prices or returns.")
    usual = "".join(_commonest(list(shapes.values()), column) for column in range(_COLUMNS_SAMPLED))

    def is_data(row: int) -> bool:
        found = shape(row)
        if _DATE in usual:
            return found[usual.index(_DATE) :].startswith(_DATE)
        numeric = {cell for cell, kind in zip(found, usual, strict=False) if kind == _NUMBER}
        return numeric <= {_NUMBER, _MISSING}

    def starts_data(row: int) -> bool:
        followed = row + 1 == count or is_data(row + 1)
        complete = _NUMBER in shape(row) and len(shape(row)) >= len(usual.rstrip(_MISSING))
        return is_data(row) and (complete or followed) and not _numbered(source, row, separator)

    def is_note(row: int) -> bool:
        first = split(source, row, separator)[0]
        total = re.fullmatch(r"\D+", first) and first not in MISSING_MARKS and usual[0] == _DATE
        return not is_data(row) and (_NUMBER not in shape(row) or bool(total))

    start = header_rows
    if start is None:
        start = next(filter(starts_data, range(count)), count)
        if start == 0 and _DATE not in usual:
            _require_no_numeric_names(source, separator)
    rows = [
        row
        for row in range(start, count)
        if not source.lines[row].startswith(b"#")
        or source.lines[row].upper().startswith((b"#N", b"#V", b"#D", b"#R"))
    ]
    repeats = {row for row in rows if start and source.lines[row] == source.lines[start - 1]}
    if further := [row for row in sorted(repeats) if is_note(row - 1)]:
        line = source.numbers[further[0]]
        warn(
            f"{source.path}, line {line}: a further table starts here, and only the first is read. "
            f"For this one, give skip_rows={line - 1}.",
            DataWarning,
        )
        rows = [row for row in rows if row < further[0]]
    rows = [row for row in rows if row not in repeats]
    while rows and is_note(rows[-1]):
        rows.pop()
    if not rows:
        problem = f"cannot find the rows of data. Give {how_to_say('header_rows')}."
        raise file_error(source.path, problem)
    return Sections(separator, len(split(source, rows[0], separator)), rows)


def _holds(cell: str) -> str:
    if cell in MISSING_MARKS:
        return _MISSING
    return _DATE if looks_like_date(cell) else _NUMBER if looks_like_number(cell) else _TEXT


def _commonest(shapes: list[str], column: int) -> str:
    counts = Counter("".join(shape[column : column + 1] for shape in shapes).replace(_MISSING, ""))
    return max((_DATE, _NUMBER, _TEXT), key=counts.__getitem__) if counts else _MISSING


def _numbered(source: DecodedFile, row: int, separator: str) -> bool:
    """Say whether a first line is pandas' default headings, or whole-number tickers."""
    if row:
        return False
    cells = split(source, row, separator)
    if not cells[0] and len(cells) > 1 and split(source, 1, separator)[0]:
        return all(map(str.isdigit, cells[1:]))
    return cells == [str(position) for position in range(len(cells))]


def _require_no_numeric_names(source: DecodedFile, separator: str) -> None:
    first, second = (split(source, row, separator) for row in (0, 1))
    if all(re.fullmatch(r"\d{4,}", cell) for cell in first) and not any(map(str.isdigit, second)):
        problem = (
            f"these may be names or values. Say which with {how_to_say('header_rows')}: 1 or 0."
        )
        raise file_error(source.path, problem, line=source.numbers[0])


def _separator(source: DecodedFile, sample: range) -> str:
    lines = [_QUOTED.sub("q", source.lines[row].decode()).strip(" ") for row in sample]
    lines = [line for line in lines if re.search(r"[\dq]", line)] or lines
    first = source.lines[0].decode().strip()
    one_number = re.compile(r"-?[\d.]+(,\d+)?%?").fullmatch
    if all(map(one_number, lines)) and any("," in line for line in lines):
        if "," not in first:
            return ";"  # One column, with decimal commas.
        if one_number(first) and not re.match(r"\d{6}", first):
            problem = (
                f"{first!r} may be one number or two. Give {how_to_say('separator', ',', ';')}."
            )
            raise file_error(source.path, problem, line=source.numbers[0])
    for separator in ";\t|,":
        if sum(separator in line.strip() for line in lines) >= len(lines) / 2:
            return separator
    spaced = sum(len(line.split()) > 1 for line in lines) > len(lines) / 2
    return " " if spaced and " " in first and "," not in first else ","
