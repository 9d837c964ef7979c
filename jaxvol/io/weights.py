"""From a file of holdings to a portfolio's weights. No row is ever skipped in silence."""

import math
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxvol._util.files import file_error
from jaxvol.data.cells import CellTable, as_text
from jaxvol.data.number_text import looks_like_number, matching, undecorated, written_with
from jaxvol.data.vocabulary import (
    ASSET_HEADINGS,
    CURRENCY_HEADINGS,
    LONG_WORDS,
    MISSING_MARKS,
    QUANTITY_HEADINGS,
    SHORT_WORDS,
    TOTAL_LABELS,
    WEIGHT_HEADINGS,
    normalised,
)
from jaxvol.io import content, typed
from jaxvol.io.delimited import as_utf8, text_rows
from jaxvol.io.workbooks import sheet_rows

# By their line numbers.
Lines = dict[int, list[str]]

_EXAMPLE = "Give a column of names and one of weights, as in AAPL,0.25."


def read_weights_file(
    path: Path, names: pd.Index, decimal: str | None = None
) -> "pd.Series[float]":
    """Read names with their weights, down two columns or along two rows. `names` are the series."""
    lines, separator = _lines(path)
    known = {str(name): name for name in names}
    first, *rest = lines.values()
    if len(rest) == 1 and sum(cell in known for cell in first) > 1:
        lines = {
            i: list(pair) for i, pair in enumerate(zip(first, rest[0], strict=False), 1) if pair[0]
        }
    width = max(map(len, lines.values()))
    lines = {number: cells + [""] * (width - len(cells)) for number, cells in lines.items()}
    labels = _name_column(list(lines.values()), known)
    headings, lines = _below_headings(path, lines, labels, known)
    column = _weight_column(path, headings, list(lines.values()), labels)
    cells = pa.chunked_array([[row[column] or None for row in lines.values()]], pa.string())
    # 250,000 has a thousands mark where commas part the cells, or beside a dollar or pound sign.
    in_english = separator in (",", None) or matching(cells, ".*[$£].*").any()
    if in_english and written_with(".", undecorated(cells.drop_null())).all():
        decimal = "."
    table = CellTable(
        path,
        [headings[column]],
        lambda _: cells,
        [pa.string()],
        len(lines),
        {"decimal": decimal} if decimal else {},
        place=lambda row: f"line {list(lines)[row]}",
        semicolons=separator == ";",
    )
    weights, held = table.numbers(0), [row[labels] for row in lines.values()]
    if "%" in headings[column] and not any("%" in row[column] for row in lines.values()):
        weights = weights / 100
    is_total = held[-1] not in known and normalised(held[-1]) in {"", *TOTAL_LABELS}
    if is_total and math.isclose(weights[-1], weights[:-1].sum(), rel_tol=0.01, abs_tol=1e-9):
        weights, held = weights[:-1], held[:-1]
    for row, (name, weight) in enumerate(zip(held, weights, strict=True)):
        if not (name and math.isfinite(weight)):
            raise table.error(f"there is no {'weight' if name else 'name'}. {_EXAMPLE}", row)
    is_money = np.abs(weights).max() > 2 and normalised(headings[column]) not in (
        "weight",
        "weights",
    )
    for other in set(range(width)) - {labels, column}:
        words = [normalised(row[other]) for row in lines.values()][: len(held)]
        if set(words) <= {*LONG_WORDS, *SHORT_WORDS} and set(words) & SHORT_WORDS:
            weights = np.where(np.isin(words, list(SHORT_WORDS)), -np.abs(weights), weights)
        elif normalised(headings[other]) in CURRENCY_HEADINGS and len(set(words)) > 1 and is_money:
            problem = (
                "the amounts are in several currencies. Convert them to one, and drop that column."
            )
            raise file_error(path, problem, column=headings[other])
    if normalised(headings[column]) in QUANTITY_HEADINGS and is_money:
        problem = "these are numbers of securities. Multiply them by their prices, and head the"
        raise table.heading_error(f"{problem} column 'value'.", 0)
    return pd.Series(weights, pd.Index([known.get(name, name) for name in held]), name="weight")


def _lines(path: Path) -> tuple[Lines, str | None]:
    """Return the cells, and in a text file their separator."""
    form, data = content.load(path)
    if form in ("parquet", "stata"):
        table = (typed.read_parquet if form == "parquet" else typed.read_stata)(path, data, {})
        columns = [
            as_text(table.column(i)).fill_null("").to_pylist() for i in range(len(table.types))
        ]
        return dict(enumerate([table.headings, *map(list, zip(*columns, strict=True))])), None
    if form == "text":
        text = as_utf8(path, data, None)[0]
        # A single line gives the usual detection nothing to compare.
        is_one_line = len(text.strip().splitlines()) == 1
        marks = [mark for mark in ";\t," if is_one_line and mark.encode() in text]
        source = text_rows(path, text, {"separator": marks[0]} if marks else {})
    rows = source if form == "text" else sheet_rows(path, data, {})[0]
    lines = {number: rows.cells(row) for row, number in enumerate(rows.line_numbers)}
    lines = {n: cells for n, cells in lines.items() if any(cells) and not cells[0].startswith("# ")}
    if not lines:
        raise file_error(path, f"the file is empty. {_EXAMPLE}")
    return lines, rows.separator or None


def _name_column(rows: list[list[str]], known: dict[str, object]) -> int:
    def evidence(column: int) -> tuple[int, bool]:
        cells = [row[column] for row in rows]
        return sum(cell in known for cell in cells), normalised(cells[0]) in ASSET_HEADINGS

    return max(range(len(rows[0])), key=evidence)


def _below_headings(
    path: Path, lines: Lines, labels: int, known: dict[str, object]
) -> tuple[list[str], Lines]:
    """Return the headings, which may be absent or follow titles, and the lines after them."""
    above = dict(takewhile(lambda line: line[1][labels] not in known, lines.items()))
    named = (n for n, cells in above.items() if normalised(cells[labels]) in ASSET_HEADINGS)
    # pandas leaves the column of names without a heading.
    wide = (n for n, cells in above.items() if not cells[labels] or sum(map(bool, cells)) > 1)
    if (heading := next(named, None)) is None:
        heading = next(wide, None)
        if heading is None or _is_holding(lines[heading], labels):
            return [""] * len(next(iter(lines.values()))), lines
    if not (below := {number: cells for number, cells in lines.items() if number > heading}):
        raise file_error(path, f"there are no weights. {_EXAMPLE}")
    return lines[heading], below


def _is_holding(cells: list[str], labels: int) -> bool:
    others = [cell for cell in cells[:labels] + cells[labels + 1 :] if cell]
    return bool(cells[labels]) and any(looks_like_number(x) or x in MISSING_MARKS for x in others)


def _weight_column(path: Path, headings: list[str], rows: list[list[str]], labels: int) -> int:
    filled = [i for i in range(len(headings)) if i != labels and any(row[i] for row in rows)]
    numeric = [i for i in filled if any(looks_like_number(row[i]) for row in rows)]
    if unnamed := [i for i in numeric if any(headings) and not headings[i] and i > labels]:
        raise file_error(
            path,
            f"column {unnamed[0] + 1} has numbers but no heading. Quote numbers that have commas.",
        )
    words = {i: normalised(headings[i]) for i in numeric}
    # A file may have both shares and money, and then either would do.
    chosen = (
        [i for i in numeric if words[i] in ("weight", "weights")]
        or [i for i in numeric if words[i] in WEIGHT_HEADINGS]
        or numeric
    )
    if len(chosen) != 1:
        problem = "several columns may be the weights. Head the right one 'weight'."
        raise file_error(path, problem if chosen else f"there are no weights. {_EXAMPLE}")
    return chosen[0]
