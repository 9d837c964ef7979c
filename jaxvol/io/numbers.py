"""From a table's columns to floats, with one decimal mark for the whole file."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol._util.typing import Floats
from jaxvol.data.vocabulary import LETTER_CODE, MISSING_MARKS
from jaxvol.io.options import option_hint
from jaxvol.io.table import CellTable
from jaxvol.io.text.numbers import Cells, as_floats, matching, undecorated, written_with

# Once a mark leads by this many cells, further columns are not asked.
_CLEAR_MAJORITY = 10_000


class NumberReader:
    """Converts columns. `letter_codes` gathers those in which a letter was taken as missing."""

    def __init__(self, table: CellTable) -> None:
        self.table = table
        self.letter_codes: dict[int, str] = {}
        stated = pa.array(list(table.missing - MISSING_MARKS), pa.string())
        self._codes = as_floats(".", stated.filter(matching(stated, r"-?[0-9]+(\.[0-9]+)?")))
        self._plain = table.decimal_points and table.options.get("decimal") != ","

    def column(self, column: int) -> Floats:
        """Return a column, with NaN where a cell is missing. Raise at any other text."""
        table = self.table
        numbers = table.floats(column) if self._plain or table.is_typed_number(column) else None
        if numbers is None:
            numbers = self._parse(column)
        return (
            np.where(np.isin(numbers, self._codes), np.nan, numbers)
            if len(self._codes)
            else numbers
        )

    def attempt(self, column: int) -> Floats:
        """Return a column for a guess about it, with NaN for whatever cannot be read."""
        try:
            return self.column(column)
        except ValueError:
            text, decimal = self._text(column), self._decimal or "."
            return as_floats(decimal, pc.if_else(written_with(decimal, text), text, None))

    def _text(self, column: int) -> Cells:
        text = self.table.text(column)
        if (typed := self.table.typed_numbers.get(column)) is not None:
            text = pc.if_else(np.isnan(typed), text, None)
        return undecorated(text)

    @cached_property
    def _decimal(self) -> str | None:
        """Return the decimal mark that most cells of the file demand, if any do."""
        if "decimal" in self.table.options:
            return self.table.options["decimal"]
        if self._plain:
            return "."
        lead_of_points = 0
        for column in self._written_numbers:
            text = self._text(column)
            lead_of_points += int(written_with(".", text).sum() - written_with(",", text).sum())
            if abs(lead_of_points) > _CLEAR_MAJORITY:
                break
        return "." if lead_of_points > 0 else "," if lead_of_points else None

    @cached_property
    def _written_numbers(self) -> list[int]:
        numeric = (i for i, content in enumerate(self.table.contents) if content == "numbers")
        return [column for column in numeric if not self.table.is_typed_number(column)]

    def _parse(self, column: int) -> Floats:
        table, text = self.table, self._text(column)
        if self._decimal is None:
            self._require_no_ambiguity(column, text)
        decimal = self._decimal or "."
        readable = written_with(decimal, text)
        if len(others := np.flatnonzero(~readable & text.is_valid().to_numpy(False))):
            coded = matching(text.take(others), LETTER_CODE)
            if not coded.all():
                row = int(others[~coded][0])
                raise table.error(
                    f"{table.text(column)[row].as_py()!r} is not a number with {decimal!r} as the "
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
            raise table.error(f"{problem} Use one unit.", int(bare[0]), column)
        typed = table.typed_numbers.get(column)
        return numbers if typed is None else np.where(np.isnan(typed), numbers, typed)

    def _require_no_ambiguity(self, column: int, text: Cells) -> None:
        either = written_with(".", text) & written_with(",", text)
        # 1.002 is ambiguous only where a point may well separate thousands.
        suspect = self.table.semicolons or matching(text, "[0-9]{3}").any()
        if len(rows := np.flatnonzero(either & matching(text, ".*[.,].*" if suspect else ".*,.*"))):
            raise self.table.error(
                f"{text[int(rows[0])].as_py()!r} may have a decimal mark or a thousands mark. "
                f"Say which mark is decimal with {option_hint('decimal', '.', ',')}.",
                int(rows[0]),
                column,
            )
