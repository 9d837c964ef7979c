"""Where in a file the titles, the headings, the data and the notes are."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from jaxvol.data.text_dates import is_compact_date, looks_like_date
from jaxvol.data.vocabulary import EVENT_WORDS, LETTER_CODE, MISSING_CODES, MISSING_MARKS
from jaxvol.io.options import option_hint
from jaxvol.io.text.numbers import looks_like_number
from jaxvol.io.text.rows import Rows
from jaxvol.warnings import DataWarning, warn

_ROWS_SAMPLED = 40
_COLUMNS_SAMPLED = 12
# One letter stands for the type of a cell.
_DATE, _NUMBER, _TEXT, _MISSING = "dnt-"


@dataclass(frozen=True)
class Sections:
    """Positions among a file's lines. Titles and headings are those before `start`.

    `events` counts the rows of dividends and splits, which are not among `rows`.
    """

    start: int
    width: int
    rows: list[int]
    events: int

    def notes(self) -> list[str]:
        rows = f"{self.events:,} row{'s' * (self.events > 1)}"
        return [f"{rows} of dividends or splits skipped"] if self.events else []


def sampled_rows(count: int) -> range:
    return range(1, count, max(count // _ROWS_SAMPLED, 1))


def find_sections(source: Rows, header_rows: int | None) -> Sections:
    count = len(source.lines)
    if count == 1:
        raise source.error("there is only one line. Add rows below the headings.")

    def types(row: int) -> str:
        return _cell_types(source.cells(row)[:_COLUMNS_SAMPLED])

    patterns = [found for row in sampled_rows(count) if {_DATE, _NUMBER} & set(found := types(row))]
    if not patterns:
        raise source.error("there are no numbers. Give a table of prices or returns.")
    usual = "".join(_modal_type(patterns, column) for column in range(_COLUMNS_SAMPLED))
    # Other columns of dates, such as those of payment, may be nearly empty.
    filled = Counter(i for pattern in patterns for i, kind in enumerate(pattern) if kind == _DATE)
    dated = [i for i, kind in enumerate(usual) if kind == _DATE and filled[i] >= len(patterns) / 4]

    def is_data(row: int) -> bool:
        found = types(row)
        if dated:
            return any(found[i : i + 1] == _DATE for i in dated) and not _is_period(found, usual)
        numeric = {cell for cell, kind in zip(found, usual, strict=False) if kind == _NUMBER}
        return numeric <= {_NUMBER, _MISSING}

    def starts_data(row: int) -> bool:
        followed = row + 1 == count or is_data(row + 1)
        complete = _NUMBER in types(row) and len(types(row)) >= len(usual.rstrip(_MISSING))
        return is_data(row) and (complete or followed) and not _is_numeric_header(source, row)

    def is_note(row: int) -> bool:
        first = source.cells(row)[0]
        total = re.fullmatch(r"\D+", first) and first not in MISSING_MARKS and usual[0] == _DATE
        return not is_data(row) and (_NUMBER not in types(row) or bool(total))

    start = header_rows
    if start is None:
        start = next(filter(starts_data, range(count)), count)
        if start == 0 and not dated:
            _require_no_numeric_names(source)
    # A spreadsheet's errors, such as #N/A, start as comments do.
    marked = source.starting_with("#")
    comments = {row for row in marked if not re.match("(?i)#[NVDR]", source.cells(row)[0])}
    mentions = (row for row in source.mentioning(EVENT_WORDS) if row >= start)
    events = {row for row in mentions if _is_event(source.cells(row), usual)}
    rows = [row for row in range(start, count) if row not in comments and row not in events]
    heading = source.lines[start - 1] if 0 < start < count else None
    repeats = {row for row in rows if source.lines[row] == heading}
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
    return Sections(min([rows[0], *events]), len(source.cells(rows[0])), rows, len(events))


def missing_marks(source: Rows, sections: Sections, stated: list[str]) -> frozenset[str]:
    """Return the usual marks for a missing value, those stated, and the codes in the titles."""
    titles = " ".join(" ".join(source.cells(row)) for row in range(sections.start))
    mentioned = {float(code) for code in re.findall(r"-99[9.]*9", titles) if code.count(".") < 2}
    return MISSING_MARKS | {*stated, *(f"{code:g}" for code in MISSING_CODES if code in mentioned)}


def _cell_types(cells: list[str]) -> str:
    types = [_cell_type(cell) for cell in cells]
    # Letters are headings too, but not beside a date.
    if any(map(is_compact_date, cells)):
        codes = [re.fullmatch(LETTER_CODE, cell) for cell in cells]
        types = [_MISSING if code else kind for code, kind in zip(codes, types, strict=True)]
    return "".join(types)


def _cell_type(cell: str) -> str:
    if cell in MISSING_MARKS:
        return _MISSING
    return _DATE if looks_like_date(cell) else _NUMBER if looks_like_number(cell) else _TEXT


def _modal_type(patterns: list[str], column: int) -> str:
    counts = Counter(
        "".join(pattern[column : column + 1] for pattern in patterns).replace(_MISSING, "")
    )
    return max((_DATE, _NUMBER, _TEXT), key=counts.__getitem__) if counts else _MISSING


def _is_period(found: str, usual: str) -> bool:
    """Say whether a row has dates where numbers belong, as a title with a start and an end has."""
    numeric = [cell for cell, kind in zip(found, usual, strict=False) if kind == _NUMBER]
    return _DATE in numeric and _NUMBER not in numeric


def _is_event(cells: list[str], usual: str) -> bool:
    """Say whether a row has a text such as "0.24 Dividend" in the place of its prices."""
    numeric = [cell for cell, kind in zip(cells, usual, strict=False) if kind == _NUMBER]
    named = [cell for cell in numeric if any(word in cell.lower() for word in EVENT_WORDS)]
    dated = any(looks_like_date(cell) or is_compact_date(cell) for cell in cells[:_COLUMNS_SAMPLED])
    amounts = [cell for cell in cells[1:] if looks_like_number(cell)]
    # The amount is in the text, or else in a cell of its own.
    return bool(named) and dated and len(amounts) <= (not re.search(r"\d", named[0]))


def _is_numeric_header(source: Rows, row: int) -> bool:
    """Say whether a line is pandas' default headings, whole-number tickers, or years or days."""
    cells = source.cells(row)
    if row + 1 == len(source.lines):
        return False
    if are_periods(cells[-3:]) and not are_periods(source.cells(row + 1)[-3:]):
        return are_periods([cell for cell in cells if looks_like_number(cell)])
    if row:
        return False
    if not cells[0] and len(cells) > 1 and source.cells(1)[0]:
        return all(map(str.isdigit, cells[1:]))
    return cells == [str(position) for position in range(len(cells))]


def are_periods(cells: list[str]) -> bool:
    """Say whether cells are a run of days (20240131), months (202401) or years."""
    if len(cells) < 3 or not all(re.fullmatch(r"(1[6-9]|20)(\d\d){1,3}", cell) for cell in cells):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(cells)}
    return all(map(is_compact_date, cells)) or steps <= {1, 89} or steps <= {-1, -89}


def _require_no_numeric_names(source: Rows) -> None:
    first, second = source.cells(0), source.cells(1)
    if all(re.fullmatch(r"\d{4,}", cell) for cell in first) and not any(map(str.isdigit, second)):
        hint = option_hint("header_rows")
        raise source.error(f"these may be names or values. Say which with {hint}: 1 or 0.", 0)
