"""Where a command's table goes."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from jaxvol.cli.console import NOTHING_FITTED, in_terminal, show, tell
from jaxvol.cli.options import Verbosity

if TYPE_CHECKING:
    import pandas as pd

STANDARD_OUTPUT = Path("-")
_ROWS_SHOWN = 30


@dataclass(frozen=True)
class Destination(Verbosity):
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            readable=False,
            help="A .csv, .parquet, .json or .xlsx file for the results, or - for CSV on standard "
            "output. Without it, a terminal gets a summary and a pipe gets CSV.",
        ),
    ] = None

    @property
    def file(self) -> Path | None:
        return None if self.output == STANDARD_OUTPUT else self.output

    def check(self, inputs: Sequence[Path], save: Path | None = None) -> None:
        """Refuse an unwritable --output or --save before any work is done."""
        from jaxvol.io.writing import require_writable

        if self.file is not None:
            require_writable(self.file, inputs)
        if save is not None:
            require_writable(save, inputs, table=False)
            if self.file is not None and save.resolve() == self.file.resolve():
                raise ValueError(f"--save and --output both name {save}. Give each its own file.")

    def check_extra(
        self, option: str, path: Path | None, inputs: Sequence[Path], save: Path | None = None
    ) -> None:
        """Likewise for the file of a further table."""
        Destination(path).check(inputs)
        if path and path.resolve() in [other.resolve() for other in (save, self.file) if other]:
            raise ValueError(f"{option} names {path}, as another option does. Give it its own.")

    def require_room(
        self, n_rows: int, *, headings: Collection[object] = (), names: Collection[object] = ()
    ) -> None:
        """Refuse a table that the file's format cannot hold, before it is computed."""
        from jaxvol.io.writing import require_room

        if self.file is not None:
            require_room(self.file, n_rows, headings, names)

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
    if len(first) < len(table):
        text += f"\n{len(first)} of {len(table):,} rows. For all: -o results.csv"
    return f"{text}\n"


def by_series(table: "pd.DataFrame | pd.Series") -> "pd.DataFrame":
    """Return a table with one row per series, with the names as its first column."""
    return table.rename_axis("series").reset_index()


def require_any(succeeded: "pd.Series") -> None:
    if not succeeded.any():
        tell("error: no series could be fitted.")
        raise Exit(NOTHING_FITTED)
