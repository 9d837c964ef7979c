"""The table that every file and frame is read into: headings, and a typed Arrow array a column.

It also holds the options that override the reader, and the limits on what is read into memory.
"""

import codecs
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypedDict, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype
from pyarrow import types

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import nearest, require_choice, require_count
from jaxvol.data.number_text import (
    Cells,
    as_floats,
    looks_like_number,
    matching,
    plain_floats,
    undecorated,
    written_with,
)
from jaxvol.data.text_dates import DATE_ORDERS, looks_like_date
from jaxvol.data.vocabulary import LETTER_CODE, MISSING_MARKS


class ReadOptions(TypedDict, total=False):
    layout: str
    columns: Sequence[str]
    date_column: str
    ticker_column: str
    value_column: str
    date_order: str
    epoch: str
    decimal: str
    separator: str
    encoding: str
    skip_rows: int
    header_rows: int
    missing: Sequence[str | float]
    sheet: str


COUNTS = ("skip_rows", "header_rows")
LISTS = ("columns", "missing")
_CHOICES = {
    "layout": ("wide", "long", "ohlc"),
    "date_order": DATE_ORDERS,
    "decimal": (".", ","),
    "separator": (",", ";", "\t", "|", " "),
}


def checked_options(given: Mapping[str, Any]) -> ReadOptions:
    known = ReadOptions.__annotations__
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name not in known:
            raise TypeError(f"There is no reading option {name!r}.{nearest(name, known)}")
        if name in _CHOICES:
            require_choice(name, value, _CHOICES[name])
        elif name in COUNTS:
            require_count(name, value, 0)
        elif name in LISTS:
            items = value if isinstance(value, list | tuple) else [value]
            if not all(isinstance(item, str | Real) for item in items):
                raise TypeError(f"{name} must be a list of names or numbers, not {value!r}.")
            options[name] = [str(item) for item in items]
        elif not isinstance(value, str):
            raise TypeError(f"{name} must be text, not {value!r}.")
    if "epoch" in options and not re.fullmatch(r"\d{4}-\d\d-\d\d", options["epoch"]):
        raise ValueError(f"epoch must be a date such as '1970-01-01', not {options['epoch']!r}.")
    try:
        codecs.lookup(options.get("encoding", "utf-8"))
    except LookupError:
        problem = f"encoding must be one such as 'cp1252', not {options['encoding']!r}."
        raise ValueError(problem) from None
    return cast(ReadOptions, options)


def missing_marks(options: ReadOptions) -> frozenset[str]:
    return MISSING_MARKS.union(map(str, options.get("missing", ())))


def option_hint(name: str, *values: str) -> str:
    """Spell an option for a message, as Python and the command line take it."""
    if not values:
        return f"{name}= (--read {name}=... on the command line)"
    in_python = " or ".join(f"{name}={value!r}" for value in values)
    return f"{in_python} (--read {name}={values[0]} on the command line)"


MAX_COLUMNS = 100_000
MAX_CELLS = 250_000_000


def require_shape(path: Path | str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise file_error(
            path,
            f"{rows:,} rows of {columns:,} columns are over the limit of {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. Split the table.",
        )


Content = Literal["numbers", "dates", "text", "nothing"]

_CELLS_SAMPLED = 24
# Once a decimal mark leads by this many cells, further columns are not asked.
_CLEAR_MAJORITY = 10_000
_FIRST_EXAMINED, _LAST_EXAMINED = 80, 4


@dataclass(frozen=True, eq=False)
class CellTable:
    """The cells of a file or a frame. Rows and columns are known by position.

    Attributes:
        path: The file, or the name of the argument that is a frame.
        column: Fetches a column, which may be on disk until then.
        types: Each column's Arrow type, which is known even while the column stays on disk.
        codes: The codes for a missing value that the file's titles mention.
        place: Says where a row is, for a message.
        decimal_points: Whether a point in text is certainly a decimal mark.
        semicolons: Whether they separate the cells, as they do where the decimal mark is a comma.
        typed_numbers: For a sheet's columns of both numbers and text, the numbers.
        first_column: Its position in the file, if the table is one of several side by side.
        letter_codes: The columns in which `numbers` took a letter as missing, and that letter.
        notes: What reading has skipped or chosen, for the file's description.
        warnings: What the user must hear even without asking for that.
    """

    path: Path | str
    headings: list[str]
    column: Callable[[int], Cells]
    types: list[Any]
    length: int
    options: ReadOptions
    _: KW_ONLY
    codes: frozenset[str] = frozenset()
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    heading_line: int | None = None
    first_column: int = 0
    decimal_points: bool = False
    semicolons: bool = False
    typed_numbers: dict[int, Floats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    letter_codes: dict[int, str] = field(default_factory=dict, init=False)
    with_percent_signs: set[int] = field(default_factory=set, init=False)
    _floats: dict[int, Floats | None] = field(default_factory=dict, init=False)
    _codes: dict[int, tuple[Indices, Cells]] = field(default_factory=dict, init=False)

    def error(self, problem: str, row: int | None = None, column: int | None = None) -> ValueError:
        heading = None if column is None else self.headings[column] or None
        place = self.path if row is None else f"{self.path}, {self.place(row)}"
        return file_error(place, self.explained(problem), column=heading)

    def heading_error(self, problem: str, column: int | None = None) -> ValueError:
        heading = None if column is None else self.headings[column] or None
        return file_error(
            self.path, self.explained(problem), line=self.heading_line, column=heading
        )

    def explained(self, message: str) -> str:
        """Say where the options that a message names are given, if the table is an argument."""
        if isinstance(self.path, Path) or "--read" not in message:
            return message
        message = re.sub(r" \(--read [^)]*\)", "", message)
        return f"{message} Options go to jv.read_returns or jv.read_prices, which take a frame too."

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
        contents = enumerate(self.contents)
        return [i for i, held in contents if not first <= i < last or held in ("dates", "text")]

    def name_of(self, column: int) -> str:
        return self.headings[column] or f"column {self.first_column + column + 1}"

    def is_unnamed(self, column: int) -> bool:
        return self.headings[column] in ("", f"column {self.first_column + column + 1}")

    def is_empty(self, column: int) -> bool:
        if self.is_typed_number(column):
            return self.column(column).null_count == self.length
        return self.contents[column] == "nothing"

    def is_typed_number(self, column: int) -> bool:
        return types.is_floating(kind := self.types[column]) or types.is_integer(kind)

    def floats(self, column: int) -> Floats | None:
        """Return a column of numbers that need no cleaning, with NaN for missing, or else None."""
        if self.is_typed_number(column):
            return self.column(column).to_numpy().astype(np.float64, copy=False)
        if column not in self._floats:
            numbers = None
            if types.is_string(self.types[column]) or types.is_large_string(self.types[column]):
                numbers = plain_floats(self.column(column))
            if numbers is None and not self._is_far_from_numbers(column):
                numbers = plain_floats(self.text(column))
            self._floats[column] = numbers
        return self._floats[column]

    def text(self, column: int) -> Cells:
        """Return the cells of a column as trimmed text, which is null where they are missing."""
        return self.without_missing(as_text(self.column(column)))

    def without_missing(self, text: Cells) -> Cells:
        return pc.if_else(pc.is_in(text, self._missing), None, text)

    def encoded(self, column: int) -> tuple[Indices, Cells]:
        """Return each row's position among the column's distinct cells, or -1, and those cells."""
        if column not in self._codes:
            self._codes[column] = encoded(self.column(column))
        return self._codes[column]

    def sample(self, column: int) -> list[str]:
        """Return some distinct cells from all over a column, as text. None of them is missing."""
        cells = self.column(column)
        if types.is_dictionary(self.types[column]):
            cells = pa.chunked_array([self.encoded(column)[1]])
        found = self.without_missing(as_text(_spread(cells.drop_null()))).drop_null()
        if len(found) < min(len(cells), _CELLS_SAMPLED) / 2:
            found = _spread(self.without_missing(as_text(cells)).drop_null())
        return list(dict.fromkeys(found.to_pylist()))

    def numbers(self, column: int) -> Floats:
        """Return a column, with NaN where a cell is missing. Raise at any other text."""
        is_plain = self._has_plain_numbers or self.is_typed_number(column)
        if not is_plain or (numbers := self.floats(column)) is None:
            numbers = self._parse(column)
        codes = self._missing_codes
        return np.where(np.isin(numbers, codes), np.nan, numbers) if len(codes) else numbers

    def attempt(self, column: int) -> Floats:
        """Return a column for a guess about it, with NaN for whatever cannot be read."""
        try:
            return self.numbers(column)
        except ValueError:
            text, decimal = self._undecorated(column), self._decimal or "."
            return as_floats(decimal, pc.if_else(written_with(decimal, text), text, None))

    @cached_property
    def _missing(self) -> Cells:
        return pa.array(sorted(missing_marks(self.options) | self.codes))

    def _is_far_from_numbers(self, column: int) -> bool:
        """Spare a long column of tickers or dates the cleaning that numbers may need."""
        return not all(map(looks_like_number, self.sample(column)))

    def _content(self, column: int) -> Content:
        if self.is_typed_number(column):
            return "numbers"
        if types.is_timestamp(self.types[column]) or types.is_date(self.types[column]):
            return "dates" if self.column(column).null_count < self.length else "nothing"
        if types.is_null(self.types[column]):
            return "nothing"
        if (numbers := self.floats(column)) is not None:
            return "nothing" if np.isnan(numbers).all() else "numbers"
        cells = self.sample(column)
        cells = [cell for cell in cells if not re.fullmatch(LETTER_CODE, cell)] or cells
        if sum(map(looks_like_date, cells)) >= len(cells) / 2:
            return "dates"
        return "numbers" if sum(map(looks_like_number, cells)) >= len(cells) / 2 else "text"

    def _undecorated(self, column: int) -> Cells:
        text = self.text(column)
        if (typed := self.typed_numbers.get(column)) is not None:
            text = pc.if_else(np.isnan(typed), text, None)
        return undecorated(text)

    @cached_property
    def _decimal(self) -> str | None:
        """Return the decimal mark that most cells of the file demand, if any do."""
        if "decimal" in self.options:
            return self.options["decimal"]
        if self._has_plain_numbers:
            return "."
        lead_of_points = 0
        for column in self._written_numbers:
            text = self._undecorated(column)
            lead_of_points += int(written_with(".", text).sum() - written_with(",", text).sum())
            if abs(lead_of_points) > _CLEAR_MAJORITY:
                break
        return "." if lead_of_points > 0 else "," if lead_of_points else None

    @cached_property
    def _written_numbers(self) -> list[int]:
        numeric = (i for i, content in enumerate(self.contents) if content == "numbers")
        return [column for column in numeric if not self.is_typed_number(column)]

    def _parse(self, column: int) -> Floats:
        text = self._undecorated(column)
        if self._decimal is None:
            self._require_no_ambiguity(column, text)
        decimal = self._decimal or "."
        readable = written_with(decimal, text)
        if len(others := np.flatnonzero(~readable & text.is_valid().to_numpy(False))):
            coded = matching(text.take(others), LETTER_CODE)
            if not coded.all():
                row = int(others[~coded][0])
                raise self.error(
                    f"{self.text(column)[row].as_py()!r} is not a number with {decimal!r} as the "
                    f"decimal mark. If it marks a missing value, give {option_hint('missing')}. To "
                    f"leave the column out, name the others with {option_hint('columns')}.",
                    row,
                    column,
                )
            self.letter_codes[column] = text[int(others[0])].as_py()
            text = pc.if_else(readable, text, None)
        numbers = as_floats(decimal, text)
        percent = matching(text, ".*%")
        if percent.any() and len(bare := np.flatnonzero(readable & ~percent & (numbers != 0))):
            problem = f"{text[int(bare[0])].as_py()!r} has no percent sign, but others do."
            raise self.error(f"{problem} Use one unit.", int(bare[0]), column)
        if percent.any():
            self.with_percent_signs.add(column)
        typed = self.typed_numbers.get(column)
        return numbers if typed is None else np.where(np.isnan(typed), numbers, typed)

    def _require_no_ambiguity(self, column: int, text: Cells) -> None:
        either = written_with(".", text) & written_with(",", text)
        # 1.002 is ambiguous only where a point may well separate thousands.
        suspect = self.semicolons or matching(text, "[0-9]{3}").any()
        if len(rows := np.flatnonzero(either & matching(text, ".*[.,].*" if suspect else ".*,.*"))):
            raise self.error(
                f"{text[int(rows[0])].as_py()!r} may have a decimal mark or a thousands mark. "
                f"Say which mark is decimal with {option_hint('decimal', '.', ',')}.",
                int(rows[0]),
                column,
            )

    @property
    def _has_plain_numbers(self) -> bool:
        return self.decimal_points and self.options.get("decimal") != ","

    @cached_property
    def _missing_codes(self) -> Floats:
        return as_floats(".", self._missing.filter(matching(self._missing, r"-?[0-9]+(\.[0-9]+)?")))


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


def cells_of_frame(name: Path | str, frame: pd.DataFrame, options: ReadOptions) -> CellTable:
    """Return a frame's columns, without its index."""

    @cache
    def fetch(position: int) -> Cells:
        return pa.chunked_array([_as_arrow(frame.iloc[:, position])])

    is_float = (isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes)
    kinds = [pa.float64() if plain else fetch(i).type for i, plain in enumerate(is_float)]
    labels = (" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns)
    # pandas calls a column without a heading "Unnamed: 0".
    headings = [re.sub(r"^Unnamed: \d+$", "", label.strip()) for label in labels]
    table = CellTable(name, headings, fetch, kinds, len(frame), options)
    # A frame's rows count from 0.
    return table if isinstance(name, Path) else replace(table, place="row {}".format)


def _as_arrow(column: pd.Series) -> Cells:
    """Return numbers, dates or times as they are, and anything else as text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.to_numpy())
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    held = infer_dtype(column)
    if held in ("decimal", "boolean", "mixed-integer-float"):
        column = pd.to_numeric(column).astype(float)
    # Arrow would give stamps with several offsets the zone of the first.
    elif held in ("datetime", "complex") or held.startswith(("mixed", "timedelta", "unknown")):
        column = column.map(str, na_action="ignore")
    cells = pa.array(column, from_pandas=True)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
