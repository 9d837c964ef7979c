"""From lines to a rectangle of cells with one heading per column."""

import re
from dataclasses import dataclass
from functools import cached_property, partial
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats
from jaxvol._util.validation import nearest
from jaxvol.data.vocabulary import ASSET_HEADINGS, MISSING_CODES, MISSING_MARKS, normalised
from jaxvol.io.options import ReadOptions, option_hint
from jaxvol.io.text.archives import require_shape
from jaxvol.io.text.encoding import DecodedFile
from jaxvol.io.text.headers import find_headings
from jaxvol.io.text.numbers import as_floats, undecorated, written_with
from jaxvol.io.text.sections import Sections, find_sections, split

_QUOTED_COMMA = re.compile(rb'"[^",\n]*\d,\d[^"\n]*"')
_EVIDENT_POINT = re.compile(rb"(?<![\d.:])\d+\.(?:\d\d?|\d{4,})(?![\d.])")


@dataclass(frozen=True)
class CellTable:
    """A file's cells. Their rows are labelled by line number and their columns by position."""

    path: Path
    headings: list[str]
    heading_line: int
    cells: pd.DataFrame
    separator: str
    missing: frozenset[str]
    options: ReadOptions

    def error(self, problem: str, line: int | None = None, column: int | None = None) -> ValueError:
        heading = None if column is None else self.headings[column] or None
        return file_error(self.path, problem, line=line, column=heading)

    def position(self, heading: str) -> int:
        if heading not in self.headings:
            problem = f"there is no column {heading!r}.{nearest(heading, self.headings)}"
            raise self.error(problem, self.heading_line)
        return self.headings.index(heading)

    def text(self, column: int) -> pd.Series:
        """Return the cells of a column that are not missing, as trimmed text."""
        cells = self.cells[column].dropna()
        # One empty cell is enough to make the parser read whole numbers as floats.
        if cells.dtype.kind == "f" and (cells.abs() < 2**63).all() and (cells % 1 == 0).all():
            cells = cells.astype(np.int64)
        trimmed = cells.astype(str).str.strip()
        return trimmed[~trimmed.isin(self.missing)]

    @cached_property
    def text_columns(self) -> list[int]:
        return [i for i, dtype in enumerate(self.cells.dtypes) if dtype.kind not in "fiu"]

    def numbers(self, columns: list[int]) -> Floats:
        """Return rows x columns, with NaN where a cell is missing. Raise at any other text."""
        cells = self.cells[columns]
        for column in sorted(set(columns) & set(self.text_columns)):
            cells[column] = self._parse_numbers(column)
        numbers = cells.to_numpy(dtype=np.float64, copy=True)
        codes = pd.to_numeric(pd.Series(list(self.missing - MISSING_MARKS)), errors="coerce")
        for code in codes.dropna():
            numbers[numbers == code] = np.nan
        return numbers

    @cached_property
    def _undecorated(self) -> dict[int, pd.Series]:
        return {column: undecorated(self.text(column)) for column in self.text_columns}

    @cached_property
    def _decimal(self) -> str:
        """Return the decimal mark that most cells of the file demand."""
        if "decimal" in self.options:
            return self.options["decimal"]
        net_votes_for_point = 0
        ambiguous = []
        for column, text in self._undecorated.items():
            point, comma = written_with(".", text), written_with(",", text)
            net_votes_for_point += point.sum() - comma.sum()
            either = text[point & comma]
            # 1.002 is ambiguous only where a point may well separate thousands.
            suspect = self.separator == ";" or either.str.fullmatch("[0-9]{3}").any()
            marked = either[either.str.contains("[.,]" if suspect else ",")]
            ambiguous += [(line, column, cell) for line, cell in marked.head(1).items()]
        if ambiguous and not net_votes_for_point:
            line, column, cell = ambiguous[0]
            raise self.error(
                f"{cell!r} may have a decimal mark or a thousands mark. "
                f"Say which mark is decimal with {option_hint('decimal', '.', ',')}.",
                int(str(line)),
                column,
            )
        return "," if net_votes_for_point < 0 else "."

    def _parse_numbers(self, column: int) -> pd.Series:
        text = self._undecorated[column]
        if len(unreadable := text.index[~written_with(self._decimal, text)]):
            raise self.error(
                f"{self.text(column)[unreadable[0]]!r} is not a number with {self._decimal!r} as "
                f"the decimal mark. If it marks a missing value, give {option_hint('missing')}. To "
                f"leave the column out, name the others with {option_hint('columns')}.",
                unreadable[0],
                column,
            )
        numbers = as_floats(self._decimal, text)
        percent = text.str.endswith("%")
        if percent.any() and len(bare := text[~percent & (numbers != 0)]):
            problem = f"{bare.iloc[0]!r} has no percent sign, but others do. Use one unit."
            raise self.error(problem, bare.index[0], column)
        return numbers.reindex(self.cells.index)


def read_table(source: DecodedFile, options: ReadOptions) -> CellTable:
    sections = find_sections(source, options.get("header_rows"))
    headings, heading_line = find_headings(source, sections)
    headings = headings or [f"column {number + 1}" for number in range(sections.width)]
    require_shape(source.path, len(sections.rows), len(headings))
    body = b"\n".join(_rectangle(source, sections, len(headings), heading_line)) + b"\n"
    stated = map(str, options.get("missing", ()))
    missing = MISSING_MARKS | {*stated, *_declared_codes(source, sections)}
    as_text = options.get("decimal") == "," or _decimal_is_ambiguous(body, sections.separator)
    # A ticker such as NA or 0700 must stay as it is written. "series1" and "Stock (USD)" name
    # series, though `normalised` leaves only the word.
    tickers = [
        column
        for column, heading in enumerate(headings)
        if heading == options.get("ticker_column")
        or (normalised(heading) in ASSET_HEADINGS and not re.search(r"[\d(\[]", heading))
    ]
    parse = partial(_parse, source.path, body, sections.separator, len(headings))
    cells = parse(as_text, verbatim=None)
    if tickers and len(headings) < 100:
        cells[tickers] = parse(as_text=True, verbatim=tickers)[tickers]
    if len(cells) != len(sections.rows):
        raise source.error("the quotes do not pair up. Keep each row on one line.")
    cells.index = pd.Index([source.line_numbers[row] for row in sections.rows])
    return CellTable(
        source.path, headings, heading_line, cells, sections.separator, missing, options
    )


def _parse(
    path: Path, body: bytes, sep: str, width: int, as_text: bool, verbatim: list[int] | None
) -> pd.DataFrame:
    # Headings stay out of the parser, which would rename repeats and read "NA" as missing.
    try:
        return pd.read_csv(
            BytesIO(body),
            sep=r"\s+" if sep == " " else sep,
            header=None,
            names=range(width),
            usecols=verbatim,
            dtype=str if as_text else None,
            keep_default_na=False,
            na_values=[""] if verbatim else list(MISSING_MARKS),
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except (ValueError, OverflowError) as error:
        raise file_error(path, f"the rows cannot be split into cells ({error}).") from None


def _decimal_is_ambiguous(body: bytes, separator: str) -> bool:
    """Say whether a point may not be decimal, so that the parser must not convert numbers."""
    if separator == ",":
        return b'"' in body and _QUOTED_COMMA.search(body) is not None
    return b"," in body or not _EVIDENT_POINT.search(body)


def _declared_codes(source: DecodedFile, sections: Sections) -> list[str]:
    """Return the codes for a missing value that the titles mention."""
    titles = b" ".join(source.lines[: sections.rows[0]])
    mentioned = {float(code) for code in re.findall(rb"-99[9.]*9", titles) if code.count(b".") < 2}
    return [f"{code:g}" for code in MISSING_CODES if code in mentioned]


def _rectangle(
    source: DecodedFile, sections: Sections, width: int, heading_line: int
) -> list[bytes]:
    # The parser pads short rows, which would hide a cut-off file or a shifted column.
    mark = sections.separator.encode()
    lines = []
    for row in sections.rows:
        line = source.lines[row]
        count = line.count(mark) + 1
        if b'"' in line or mark == b" ":
            count = len(split(source, row, sections.separator, strict=True))
        if count > width and line.endswith(mark * (count - width)):
            line = line[: width - count]
        elif count != width and not (count < width and _may_be_short(source, sections, row, count)):
            raise source.error(
                f"the number of cells is {count}, but on line {heading_line} it is {width}. "
                "Give every row one cell for each heading, and quote numbers with commas, or give "
                f"{option_hint('separator')}.",
                row,
            )
        lines.append(line)
    return lines


def _may_be_short(source: DecodedFile, sections: Sections, row: int, count: int) -> bool:
    """Say whether a row is empty, or lacks only cells that have no heading."""
    if not source.lines[row].strip(sections.separator.encode() + b" "):
        return True
    start = sections.rows[0]
    return start > 0 and not any(split(source, start - 1, sections.separator)[count:] or ["none"])
