"""Where in a file the titles, the headings, the data and the notes are."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from jaxvol.data.text_dates import looks_like_date
from jaxvol.data.vocabulary import MISSING_MARKS
from jaxvol.io.options import option_hint
from jaxvol.io.text.archives import require_shape
from jaxvol.io.text.encoding import DecodedFile
from jaxvol.io.text.numbers import looks_like_number
from jaxvol.warnings import DataWarning, warn

_ROWS_SAMPLED = 40
_COLUMNS_SAMPLED = 12
_QUOTED = re.compile(r'"[^"]*"')
# One letter stands for the type of a cell.
_DATE, _NUMBER, _TEXT, _MISSING = "dnt-"


@dataclass(frozen=True)
class Sections:
    """Positions among a file's lines. Titles and headings are those before the first row."""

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
        raise source.error(problem, row)
    return [cell.strip() for cell in cells]


def find_sections(source: DecodedFile, header_rows: int | None) -> Sections:
    count = len(source.lines)
    if count == 1:
        raise source.error("there is only one line. Add rows below the headings.")
    sample = range(1, count, max(count // _ROWS_SAMPLED, 1))
    separator = source.separator or _detect_separator(source, sample)
    require_shape(source.path, count, source.lines[sample[-1]].count(separator.encode()) + 1)

    def types(row: int) -> str:
        return "".join(map(_cell_type, split(source, row, separator)[:_COLUMNS_SAMPLED]))

    patterns = [found for row in sample if {_DATE, _NUMBER} & set(found := types(row))]
    if not patterns:
        raise source.error("there are no numbers. Give a table of prices or returns.")
    usual = "".join(_modal_type(patterns, column) for column in range(_COLUMNS_SAMPLED))

    def is_data(row: int) -> bool:
        found = types(row)
        if _DATE in usual:
            return found[usual.index(_DATE) :].startswith(_DATE)
        numeric = {cell for cell, kind in zip(found, usual, strict=False) if kind == _NUMBER}
        return numeric <= {_NUMBER, _MISSING}

    def starts_data(row: int) -> bool:
        followed = row + 1 == count or is_data(row + 1)
        complete = _NUMBER in types(row) and len(types(row)) >= len(usual.rstrip(_MISSING))
        return (
            is_data(row)
            and (complete or followed)
            and not _is_numeric_header(source, row, separator)
        )

    def is_note(row: int) -> bool:
        first = split(source, row, separator)[0]
        total = re.fullmatch(r"\D+", first) and first not in MISSING_MARKS and usual[0] == _DATE
        return not is_data(row) and (_NUMBER not in types(row) or bool(total))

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
        line = source.line_numbers[further[0]]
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
        raise source.error(f"cannot find the rows of data. Give {option_hint('header_rows')}.")
    return Sections(separator, len(split(source, rows[0], separator)), rows)


def _cell_type(cell: str) -> str:
    if cell in MISSING_MARKS:
        return _MISSING
    return _DATE if looks_like_date(cell) else _NUMBER if looks_like_number(cell) else _TEXT


def _modal_type(patterns: list[str], column: int) -> str:
    counts = Counter(
        "".join(pattern[column : column + 1] for pattern in patterns).replace(_MISSING, "")
    )
    return max((_DATE, _NUMBER, _TEXT), key=counts.__getitem__) if counts else _MISSING


def _is_numeric_header(source: DecodedFile, row: int, separator: str) -> bool:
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
        hint = option_hint("header_rows")
        raise source.error(f"these may be names or values. Say which with {hint}: 1 or 0.", 0)


def _detect_separator(source: DecodedFile, sample: range) -> str:
    lines = [_QUOTED.sub("q", source.lines[row].decode()).strip(" ") for row in sample]
    lines = [line for line in lines if re.search(r"[\dq]", line)] or lines
    first = source.lines[0].decode().strip()
    one_number = re.compile(r"-?[\d.]+(,\d+)?%?").fullmatch
    if all(map(one_number, lines)) and any("," in line for line in lines):
        if "," not in first:
            return ";"  # One column, with decimal commas.
        if one_number(first) and not re.match(r"\d{6}", first):
            hint = option_hint("separator", ",", ";")
            raise source.error(f"{first!r} may be one number or two. Give {hint}.", 0)
    for separator in ";\t|,":
        if sum(separator in line.strip() for line in lines) >= len(lines) / 2:
            return separator
    spaced = sum(len(line.split()) > 1 for line in lines) > len(lines) / 2
    return " " if spaced and " " in first and "," not in first else ","
