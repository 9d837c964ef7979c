"""From the lines above the data to one heading for each column."""

import re
from itertools import accumulate

from jaxvol.data.text_dates import looks_like_date
from jaxvol.data.vocabulary import ASSET_HEADINGS, DATE_HEADINGS, field_of, normalised
from jaxvol.io.options import option_hint
from jaxvol.io.text.rows import Rows
from jaxvol.io.text.sections import Sections, are_periods

_MAX_HEADING_ROWS = 40


def find_headings(source: Rows, sections: Sections) -> tuple[list[str], int]:
    """Return the headings, which are "column 1" and so on if there are none, and their line."""
    start, width = sections.start, sections.width
    block: dict[int, list[str]] = {}
    for row in reversed(range(max(start - _MAX_HEADING_ROWS, 0), start)):
        cells = source.cells(row)
        if not block and len(cells) == width - 1 > 0 and _has_row_names(source, sections, cells):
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


def _has_row_names(source: Rows, sections: Sections, headings: list[str]) -> bool:
    """Say whether the first column is the one that R writes without a heading."""
    first = source.cells(sections.rows[0])
    named = first[0] == "1" or (
        looks_like_date(first[0]) and normalised(headings[0]) not in DATE_HEADINGS
    )
    return named and bool(first[-1])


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
