"""The table that every format is read into: headings, and a typed Arrow array for each column."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import nearest
from jaxvol.data.text_dates import looks_like_date
from jaxvol.data.vocabulary import LETTER_CODE, MISSING_MARKS
from jaxvol.io.options import ReadOptions
from jaxvol.io.text.numbers import Cells, looks_like_number, plain_floats

Content = Literal["numbers", "dates", "text", "nothing"]

_CELLS_SAMPLED = 24
_FIRST_EXAMINED, _LAST_EXAMINED = 80, 4


@dataclass(frozen=True, eq=False)
class CellTable:
    """A file's cells. Rows and columns are known by position.

    Attributes:
        types: Each column's Arrow type, which is known even while the column stays on disk.
        missing: The text that marks a missing value.
        lines: Each row's line in the file, in a format that has lines.
        decimal_points: Whether a point in text is certainly a decimal mark.
        semicolons: Whether they separate the cells, as they do where the decimal mark is a comma.
        typed_numbers: For a sheet's columns of both numbers and text, the numbers.
        first_column: Its position in the file, if the table is one of several side by side.
        notes: What reading has skipped or chosen, for the file's description.
        warnings: What the user must hear even without asking for that.
    """

    path: Path
    headings: list[str]
    columns: Sequence[Cells]
    types: list[Any]
    length: int
    options: ReadOptions
    _: KW_ONLY
    missing: frozenset[str] = MISSING_MARKS
    lines: Sequence[int] | None = None
    line_word: str = "line"
    heading_line: int | None = None
    first_column: int = 0
    decimal_points: bool = False
    semicolons: bool = False
    typed_numbers: dict[int, Floats] = field(default_factory=dict)
    guessed_encoding: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _floats: dict[int, Floats | None] = field(default_factory=dict, init=False)
    _codes: dict[int, tuple[Indices, Cells]] = field(default_factory=dict, init=False)

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"{self.line_word} {self.lines[row]}"

    def error(self, problem: str, row: int | None = None, column: int | None = None) -> ValueError:
        heading = None if column is None else self.headings[column] or None
        place = self.path if row is None else Path(f"{self.path}, {self.place(row)}")
        return file_error(place, problem, column=heading)

    def heading_error(self, problem: str, column: int | None = None) -> ValueError:
        heading = None if column is None else self.headings[column] or None
        return file_error(self.path, problem, line=self.heading_line, column=heading)

    def position(self, heading: str) -> int:
        if heading not in self.headings:
            problem = f"there is no column {heading!r}.{nearest(heading, self.headings)}"
            raise self.heading_error(problem)
        return self.headings.index(heading)

    @cached_property
    def contents(self) -> list[Content]:
        """What each column mostly holds. Numbers such as 20240131 count as numbers."""
        return [self._content(column) for column in range(len(self.headings))]

    @cached_property
    def examined(self) -> list[int]:
        """The columns that may be dates or tickers. In a universe, numbers must be at an end."""
        last = len(self.headings) - _LAST_EXAMINED
        first = _FIRST_EXAMINED if last < _FIRST_EXAMINED else _LAST_EXAMINED
        labels = (i for i, content in enumerate(self.contents) if content in ("dates", "text"))
        return sorted(
            {
                *range(min(first, len(self.headings))),
                *range(max(last, 0), len(self.headings)),
                *labels,
            }
        )

    def is_unnamed(self, column: int) -> bool:
        return self.headings[column] in ("", f"column {self.first_column + column + 1}")

    def is_empty(self, column: int) -> bool:
        if self.is_typed_number(column):
            return self.columns[column].null_count == self.length
        return self.contents[column] == "nothing"

    def is_typed_number(self, column: int) -> bool:
        return types.is_floating(kind := self.types[column]) or types.is_integer(kind)

    def floats(self, column: int) -> Floats | None:
        """Return a column of numbers that need no cleaning, with NaN for missing, or else None."""
        if self.is_typed_number(column):
            return self.columns[column].to_numpy().astype(np.float64, copy=False)
        if column not in self._floats:
            numbers = None
            if types.is_string(self.types[column]) or types.is_large_string(self.types[column]):
                numbers = plain_floats(self.columns[column])
            if numbers is None and not self._is_far_from_numbers(column):
                numbers = plain_floats(self.text(column))
            self._floats[column] = numbers
        return self._floats[column]

    def text(self, column: int) -> Cells:
        """Return the cells of a column as trimmed text, which is null where they are missing."""
        return self.without_missing(as_text(self.columns[column]))

    def without_missing(self, text: Cells) -> Cells:
        return pc.if_else(pc.is_in(text, self._missing), None, text)

    def encoded(self, column: int) -> tuple[Indices, Cells]:
        """Return each row's position among the column's distinct cells, or -1, and those cells."""
        if column not in self._codes:
            self._codes[column] = encoded(self.columns[column])
        return self._codes[column]

    def sample(self, column: int) -> list[str]:
        """Return some distinct cells from all over a column, as text. None of them is missing."""
        cells = self.columns[column]
        if types.is_dictionary(self.types[column]):
            cells = pa.chunked_array([self.encoded(column)[1]])
        found = self.without_missing(as_text(_spread(cells.drop_null()))).drop_null()
        if len(found) < min(len(cells), _CELLS_SAMPLED) / 2:
            found = _spread(self.without_missing(as_text(cells)).drop_null())
        return list(dict.fromkeys(found.to_pylist()))

    @cached_property
    def _missing(self) -> Cells:
        return pa.array(sorted(self.missing))

    def _is_far_from_numbers(self, column: int) -> bool:
        """Spare a long column of tickers or dates the cleaning that numbers may need."""
        return not all(map(looks_like_number, self.sample(column)))

    def _content(self, column: int) -> Content:
        if self.is_typed_number(column):
            return "numbers"
        if types.is_timestamp(self.types[column]) or types.is_date(self.types[column]):
            return "dates" if self.columns[column].null_count < self.length else "nothing"
        if types.is_null(self.types[column]):
            return "nothing"
        if (numbers := self.floats(column)) is not None:
            return "nothing" if np.isnan(numbers).all() else "numbers"
        cells = self.sample(column)
        cells = [cell for cell in cells if not re.fullmatch(LETTER_CODE, cell)] or cells
        if sum(map(looks_like_date, cells)) >= len(cells) / 2:
            return "dates"
        return "numbers" if sum(map(looks_like_number, cells)) >= len(cells) / 2 else "text"


def as_text(cells: Cells) -> Cells:
    """Return cells of any type as trimmed text. Whole numbers have no point and no exponent."""
    if types.is_floating(cells.type):
        numbers = cells.to_numpy(zero_copy_only=False).astype(np.float64).tolist()
        return pa.array([None if x != x else number_text(x) for x in numbers], pa.string())
    try:
        return pc.utf8_trim_whitespace(cells.cast(pa.string()))
    except pa.ArrowException:  # Lists, records and bytes.
        return pa.array([x if x is None else str(x) for x in cells.to_pylist()], pa.string())


def number_text(number: float) -> str:
    return str(int(number)) if number % 1 == 0 and abs(number) < 1e19 else repr(number)


def encoded(cells: Cells) -> tuple[Indices, Cells]:
    """Return each cell's position among the distinct cells, or -1, and those in their order."""
    if isinstance(cells, pa.Array):
        cells = pa.chunked_array([cells])
    if types.is_null(cells.type) or types.is_nested(cells.type):
        cells = pa.chunked_array([as_text(cells)])
    whole = pc.dictionary_encode(cells).combine_chunks()
    codes = whole.indices.fill_null(-1) if whole.null_count else whole.indices
    return codes.to_numpy(), whole.dictionary


def _spread(cells: Cells) -> Cells:
    rows = np.unique(np.linspace(0, len(cells) - 1, min(_CELLS_SAMPLED, len(cells))).astype(int))
    return cells.take(rows)
