"""Where a command's table goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from jaxvol.cli.console import NOTHING_FITTED, in_terminal, show, tell

if TYPE_CHECKING:
    import pandas as pd

STANDARD_OUTPUT = Path("-")
_ROWS_SHOWN = 30


@dataclass(frozen=True)
class Destination:
    """A file, standard output, or with None whichever suits. Get one from `checked`."""

    output: Path | None
    quiet: bool

    @classmethod
    def checked(cls, output: Path | None, inputs: Sequence[Path], quiet: bool) -> "Destination":
        """Refuse an unwritable file before any work is done."""
        from jaxvol.io.writing import require_writable

        destination = cls(output, quiet)
        if destination.file is not None:
            require_writable(destination.file, inputs)
        return destination

    @property
    def file(self) -> Path | None:
        return None if self.output == STANDARD_OUTPUT else self.output

    @property
    def progress(self) -> bool | str:
        return False if self.quiet else "auto"

    def require_savable(self, save: Path | None, inputs: Sequence[Path]) -> None:
        """Refuse a --save that cannot be written, or that names the table's file."""
        from jaxvol.io.writing import require_writable

        if save is None:
            return
        require_writable(save, inputs, table=False)
        if self.file is not None and save.resolve() == self.file.resolve():
            raise ValueError(f"--save and --output both name {save}. Give each its own file.")

    def tell(self, message: str) -> None:
        if not self.quiet:
            tell(message)

    def deliver(self, table: "pd.DataFrame", summary: Callable[[], str] | None = None) -> None:
        """Write the table, without its index. A terminal gets the summary, or its first rows."""
        from jaxvol.io.writing import csv_text, write_table

        if self.file is not None:
            write_table(table, self.file)
            self.tell(f"Wrote {self.file}.")
        elif self.output is None and in_terminal():
            show(summary() if summary else readable(table))
        else:
            show(csv_text(table))


def readable(table: "pd.DataFrame") -> str:
    if table.empty:
        return "There are no rows.\n"
    first = table.head(_ROWS_SHOWN)
    text = first.to_string(index=False, na_rep="-", float_format="{:.4g}".format)
    rest = f"\n{len(first)} of {len(table):,} rows. For all: -o results.csv"
    return f"{text}{rest * (len(first) < len(table))}\n"


def by_series(table: Any) -> "pd.DataFrame":
    """Return a table with one row a series, with the names as its first column."""
    return table.rename_axis("series").reset_index()


def require_any(succeeded: Any) -> None:
    if not succeeded.any():
        tell("error: no series could be fitted.")
        raise typer.Exit(NOTHING_FITTED)
