"""Where the titles, the headings, the data and the notes are, in a text file or in a sheet."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from jaxvol._util.files import file_error
from jaxvol.data.cells import CellTable, ReadOptions, option_hint
from jaxvol.data.number_text import Cells, looks_like_number
from jaxvol.data.text_dates import are_periods, is_compact_date, looks_like_date
from jaxvol.data.vocabulary import (
    ASSET_HEADINGS,
    DATE_HEADINGS,
    EVENT_WORDS,
    LETTER_CODE,
    MISSING_CODES,
    MISSING_MARKS,
    field_of,
    normalised,
)
from jaxvol.warnings import DataWarning, warn


@dataclass(frozen=True)
class Rows:
    """The lines that are not blank, with their numbers in the file."""

    path: Path
    lines: list[bytes]
    line_numbers: list[int]
    separator: str

    def error(self, problem: str, row: int | None = None) -> ValueError:
        return file_error(self.path, problem, line=None if row is None else self.line_numbers[row])

    def cells(self, row: int, *, strict: bool = False) -> list[str]:
        """Return a row's cells as trimmed text."""
        text = self.lines[row].decode()
        text = text.strip() if self.separator == " " else text.rstrip(" ")
        try:
            cells = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True), [""])
        except csv.Error:
            cells = []
        if not cells or (strict and text.count('"') % 2):
            raise self.error(
                "the quotes do not pair up, or a cell is too long. Mend the line.", row
            )
        return [cell.strip() for cell in cells]

    def mentioning(self, words: Sequence[str]) -> list[int]:
        """Return the rows that hold any of these lower-case words, in any case."""
        letters = b"".join(self.lines).translate(None, b"0123456789.,;-").lower()
        found = [word.encode() for word in words if word.encode() in letters]
        lines = enumerate(self.lines if found else ())
        return [row for row, line in lines if any(word in line.lower() for word in found)]


_ROWS_SAMPLED = 40
_COLUMNS_SAMPLED = 60
# One letter stands for the type of a cell.
_DATE, _NUMBER, _TEXT, _MISSING = "dnt-"


@dataclass(frozen=True)
class Sections:
    """Positions among a file's lines. Titles and headings are those before `start`.

    `events` counts the rows of dividends and splits, which are not among `rows`.
    """

    start: int
    rows: list[int]
    events: int
    headings: list[str]
    heading_line: int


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
    marked = (row for row, line in enumerate(source.lines) if line.startswith(b"#"))
    comments = {row for row in marked if not re.match("(?i)#[NVDR]", source.cells(row)[0])}
    mentions = (row for row in source.mentioning(EVENT_WORDS) if row >= start)
    events = {row for row in mentions if _is_event(source.cells(row), usual)}
    rows = [row for row in range(start, count) if row not in comments and row not in events]
    heading = source.lines[start - 1] if 0 < start < count else None
    alike = (row for row in rows if source.lines[row] == heading)
    repeats = {row for row in alike if source.cells(row) == source.cells(start - 1)}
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
    start = min([rows[0], *events])
    return Sections(start, rows, len(events), *_headings(source, start, source.cells(rows[0])))


def table_of(
    source: Rows, sections: Sections, columns: list[Cells], options: ReadOptions
) -> CellTable:
    """Return these columns of a file's rows of data, with what its other lines say of them."""
    titles = " ".join(" ".join(source.cells(row)) for row in range(sections.start))
    mentioned = {float(code) for code in re.findall(r"-99[9.]*9", titles) if code.count(".") < 2}
    lines = [source.line_numbers[row] for row in sections.rows]
    events = f"{sections.events:,} row{'s' * (sections.events > 1)} of dividends or splits skipped"
    return CellTable(
        source.path,
        sections.headings,
        columns.__getitem__,
        [column.type for column in columns],
        len(lines),
        options,
        codes=frozenset(f"{code:g}" for code in MISSING_CODES if code in mentioned),
        place=lambda row: f"line {lines[row]}",
        heading_line=sections.heading_line,
        notes=[events] if sections.events else [],
    )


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


def _require_no_numeric_names(source: Rows) -> None:
    first, second = source.cells(0), source.cells(1)
    if all(re.fullmatch(r"\d{4,}", cell) for cell in first) and not any(map(str.isdigit, second)):
        hint = option_hint("header_rows")
        raise source.error(f"these may be names or values. Say which with {hint}: 1 or 0.", 0)


_MAX_HEADING_ROWS = 40


def _headings(source: Rows, start: int, first: list[str]) -> tuple[list[str], int]:
    """Return the headings, which are "column 1" and so on if there are none, and their line."""
    width = len(first)
    block: dict[int, list[str]] = {}
    for row in reversed(range(max(start - _MAX_HEADING_ROWS, 0), start)):
        cells = source.cells(row)
        if not block and len(cells) == width - 1 > 0 and _has_row_names(first, cells):
            cells = ["", *cells]
        if not block and len(cells) > 1 and len(cells) != width:
            return cells, source.line_numbers[row]  # The rows' widths are checked against these.
        if len(cells) != width:
            break
        block[row] = cells
    named = {row: cells for row, cells in block.items() if any(cells[1:] or cells)}
    if not named:
        return [f"column {number + 1}" for number in range(width)], source.line_numbers[start]
    row = max(named, key=lambda row: _heading_score(named[row]))
    _require_names(source, max(named), named[max(named)], below_headings=row < max(named))
    headings = list(named[row])
    if blocks := _block_headings(block):
        return blocks, source.line_numbers[row]
    if combined := assets_and_fields(list(named.values())):
        headings[1:] = combined
    labels = [cells[0] for cells in block.values() if normalised(cells[0]) in DATE_HEADINGS]
    if labels or combined:
        headings[0] = labels[0] if labels else ""
    return headings, source.line_numbers[row]


def _has_row_names(first: list[str], headings: list[str]) -> bool:
    """Say whether the first column is the one that R writes without a heading."""
    is_dated = looks_like_date(first[0]) and normalised(headings[0]) not in DATE_HEADINGS
    return (first[0] == "1" or is_dated) and bool(first[-1])


def _require_names(source: Rows, row: int, cells: list[str], *, below_headings: bool) -> None:
    """Keep a damaged first row from passing for headings."""
    numbers = [cell for cell in cells if re.fullmatch(r"-?\d+[.,]\d+" + r"|\d+" * bool(row), cell)]
    # A line such as "Decimals, 4" describes the series above it.
    described = below_headings and re.fullmatch(r"\D+", cells[0]) and all(map(str.isdigit, numbers))
    labelled = normalised(cells[0]) in DATE_HEADINGS | ASSET_HEADINGS
    if numbers and not (labelled or described or are_periods(numbers)):
        raise source.error(
            "this line is neither headings nor a row like those below it. Mend it, or give "
            f"{option_hint('skip_rows')} to start at the headings.",
            row,
        )


def _heading_score(cells: list[str]) -> tuple[int, bool]:
    """Rank a line as the headings: names differ from each other, while units and titles do not."""
    labelled = normalised(cells[0]) in DATE_HEADINGS | {"ticker", "symbol"}
    return len(set(cells[1:]) - {""}), labelled


def _block_headings(lines: dict[int, list[str]]) -> list[str]:
    """Return headings for assets side by side, each with its name over its own dates."""
    for row, cells in lines.items():
        starts = [i for i, cell in enumerate(cells) if normalised(cell) in DATE_HEADINGS]
        if len(starts) < 2:
            continue
        for above in (each for other, each in lines.items() if other < row):
            ends = [*starts[1:], len(cells)]
            names = [next(filter(None, above[a:b]), "") for a, b in zip(starts, ends, strict=True)]
            if all(names) and len(set(names)) == len(names):
                headings = list(cells)
                for name, start, end in zip(names, starts, ends, strict=True):
                    fields = [i for i in range(start + 1, end) if cells[i]]
                    for i in fields:
                        headings[i] = f"{name} {cells[i]}" if len(fields) > 1 else name
                return headings
    return []


def assets_and_fields(lines: list[list[str]]) -> list[str]:
    """Return headings such as "AAPL Close" if one line has fields and another has assets."""
    if len(lines) < 2:
        return []
    filled = [_forward_filled(cells[1:]) for cells in lines]
    counts = [sum(field_of(cell) is not None for cell in cells) for cells in filled]
    fields = filled[counts.index(max(counts))]
    if not fields or max(counts) < len(fields) / 2:
        return []
    for cells, assets in zip(lines, filled, strict=True):
        labelled = normalised(cells[0]) in ASSET_HEADINGS
        distinct = len(set(zip(assets, fields, strict=True))) == len(fields)
        needed = len(set(fields)) < len(fields)
        if assets is not fields and all(assets) and distinct and (labelled or needed):
            if len(set(fields)) == 1:
                return assets
            return [f"{asset} {field}" for asset, field in zip(assets, fields, strict=True)]
    return []


def merged_headings(lines: list[list[str]]) -> list[str]:
    """Return one heading a column from several lines, each of which starts with its label."""
    return assets_and_fields(lines) or max(reversed(lines), key=_heading_score)[1:]


def _forward_filled(cells: list[str]) -> list[str]:
    """Repeat each merged cell over the empty ones to its right."""
    return list(accumulate(cells, lambda last, cell: cell or last, initial=""))[1:]
