"""The files that a command reads, and the options that say how."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jaxvol.cli.console import tell

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.io.returns import Reading

Files = Annotated[
    list[Path],
    typer.Argument(
        help="CSV files of prices or returns, plain or gzipped, with one column a series. "
        "Several are joined on their dates.",
    ),
]
Kind = Annotated[
    Literal["auto", "prices", "returns"],
    typer.Option(help="What the files hold. 'auto' tells from the data, file by file."),
]
Percent = Annotated[
    bool, typer.Option("--percent", help="Multiply returns computed from prices by 100.")
]


def read_files(paths: Sequence[Path], kind: str, *, percent: bool, quiet: bool) -> "pd.DataFrame":
    from jaxvol.io.returns import join_readings, read_file

    for path, count in Counter(paths).items():
        if count > 1:
            raise ValueError(f"{path}: the file is given twice. Give it once.")
    readings = []
    for path in paths:
        readings.append(read_file(path, kind=kind, percent=percent))
        if not quiet:
            tell(_describe(readings[-1], percent))
    return join_readings(readings)


def _describe(reading: "Reading", percent: bool) -> str:
    rows, series = reading.returns.shape
    dates = reading.returns.index
    span = f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}" if reading.dated else "no dates"
    content = "returns, taken as they are"
    if reading.kind == "prices":
        content = f"prices, as {'percent' if percent else 'decimal'} log returns"
    return f"Read {reading.path}: {series:,} series of {content} ({rows:,} rows, {span})."
