"""The rows of a text file or of a sheet, before it is known which of them hold the data."""

import csv
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxvol._util.files import file_error


@dataclass(frozen=True)
class Rows(ABC):
    """The lines that are not blank, with their numbers in the file."""

    path: Path
    lines: Sequence[Any]
    line_numbers: list[int]

    def error(self, problem: str, row: int | None = None) -> ValueError:
        return file_error(self.path, problem, line=None if row is None else self.line_numbers[row])

    @abstractmethod
    def cells(self, row: int) -> list[str]:
        """Return a row's cells as trimmed text."""

    @abstractmethod
    def starting_with(self, mark: str) -> list[int]:
        """Return the rows that start with a mark."""

    @abstractmethod
    def mentioning(self, words: Sequence[str]) -> list[int]:
        """Return the rows that hold any of these lower-case words, in any case."""


@dataclass(frozen=True)
class TextRows(Rows):
    lines: list[bytes]
    separator: str

    def cells(self, row: int, *, strict: bool = False) -> list[str]:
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

    def starting_with(self, mark: str) -> list[int]:
        start = mark.encode()
        return [row for row, line in enumerate(self.lines) if line.startswith(start)]

    def mentioning(self, words: Sequence[str]) -> list[int]:
        letters = b"".join(self.lines).translate(None, b"0123456789.,;-").lower()
        found = [word.encode() for word in words if word.encode() in letters]
        lines = enumerate(self.lines if found else ())
        return [row for row, line in lines if any(word in line.lower() for word in found)]
