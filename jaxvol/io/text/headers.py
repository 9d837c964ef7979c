"""From the lines above the data to one heading for each column."""

import re
from itertools import accumulate

from jaxvol.data.text_dates import looks_like_date
from jaxvol.data.vocabulary import ASSET_HEADINGS, DATE_HEADINGS, field_of, normalised
from jaxvol.io.options import option_hint
from jaxvol.io.text.encoding import DecodedFile
from jaxvol.io.text.sections import Sections, split

_MAX_HEADING_ROWS = 8


def find_headings(source: DecodedFile, sections: Sections) -> tuple[list[str], int]:
    """Return the headings, or none if there are none, and the number of their line."""
    start, width = sections.rows[0], sections.width
    block: dict[int, list[str]] = {}
    for row in reversed(range(max(start - _MAX_HEADING_ROWS, 0), start)):
        cells = split(source, row, sections.separator)
        if not block and len(cells) == width - 1 > 0 and _has_row_names(source, sections, cells):
            cells = ["", *cells]
        if not block and len(cells) > 1 and len(cells) != width:
            return cells, source.line_numbers[row]  # The rows' widths are checked against these.
        if len(cells) != width:
            break
        block[row] = cells
    named = {row: cells for row, cells in block.items() if any(cells[1:] or cells)}
    if not named:
        return [], source.line_numbers[start]
    _require_names(source, max(named), named[max(named)])
    row = max(named, key=lambda row: _heading_score(named[row]))
    headings = list(named[row])
    if combined := _assets_and_fields(list(named.values())):
        headings[1:] = combined
    labels = [cells[0] for cells in block.values() if normalised(cells[0]) in DATE_HEADINGS]
    if labels or combined:
        headings[0] = labels[0] if labels else ""
    return headings, source.line_numbers[row]


def _has_row_names(source: DecodedFile, sections: Sections, headings: list[str]) -> bool:
    """Say whether the first column is the one that R writes without a heading."""
    first = split(source, sections.rows[0], sections.separator)
    named = first[0] == "1" or (
        looks_like_date(first[0]) and normalised(headings[0]) not in DATE_HEADINGS
    )
    return named and bool(first[-1])


def _require_names(source: DecodedFile, row: int, cells: list[str]) -> None:
    if sum(map(looks_like_date, cells[1:4])) > 1:
        problem = "the dates run across the page. Transpose the table to one row for each date."
        raise source.error(problem, row)
    # A damaged first row must not pass for headings.
    numbers = [cell for cell in cells if re.fullmatch(r"-?\d+[.,]\d+" + r"|\d+" * bool(row), cell)]
    if numbers and normalised(cells[0]) not in DATE_HEADINGS | ASSET_HEADINGS:
        raise source.error(
            "this line is neither headings nor a row like those below it. Mend it, or give "
            f"{option_hint('skip_rows')} to start at the headings.",
            row,
        )


def _heading_score(cells: list[str]) -> tuple[int, bool]:
    """Rank a line as the headings: names differ from each other, while units and titles do not."""
    labelled = normalised(cells[0]) in DATE_HEADINGS | {"ticker", "symbol"}
    return len(set(cells[1:]) - {""}), labelled


def _assets_and_fields(lines: list[list[str]]) -> list[str]:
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


def _forward_filled(cells: list[str]) -> list[str]:
    """Repeat each merged cell over the empty ones to its right."""
    return list(accumulate(cells, lambda last, cell: cell or last, initial=""))[1:]
