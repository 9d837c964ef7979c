"""The files that a command reads, and the options that say how."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxvol.cli.console import tell

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.io.returns import Reading

Files = Annotated[
    list[Path],
    typer.Argument(
        help="Files of prices or returns (CSV, TSV, gzip, Excel, Parquet), folders of them, or - "
        "for standard input. Several are joined on their dates.",
    ),
]
Kind = Annotated[
    Literal["auto", "prices", "returns"],
    typer.Option(help="What the files hold. 'auto' tells from the data, file by file."),
]
Percent = Annotated[
    bool, typer.Option("--percent", help="Multiply returns computed from prices by 100.")
]
Read = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="NAME=VALUE",
        help="Overrides a guess about the files, as in date_order=dmy. The names are layout, "
        "columns, date_column, ticker_column, value_column, date_order, decimal, separator, "
        "encoding, skip_rows, header_rows, missing and sheet. May be repeated.",
    ),
]


def read_files(
    paths: Sequence[Path],
    kind: str,
    *,
    percent: bool,
    quiet: bool,
    read: Sequence[str] | None = None,
) -> "pd.DataFrame":
    from jaxvol.io.returns import files_in, join_readings, read_file

    options = reading_options(read or ())
    readings = []
    for path in files_in(list(paths)):
        readings.append(read_file(path, kind=kind, percent=percent, **options))
        if not quiet:
            tell(_describe(readings[-1], percent))
    return join_readings(readings)


def reading_options(settings: Sequence[str]) -> dict[str, Any]:
    from jaxvol.arguments import require_choice
    from jaxvol.io.options import COUNTS, LISTS, ReadOptions

    options: dict[str, Any] = {}
    for setting in settings:
        name, _, value = setting.partition("=")
        name = name.replace("-", "_")
        require_choice("The name in --read", name, ReadOptions.__annotations__)
        if not value or (name in COUNTS and not value.isdecimal()):
            needed = "a whole number" if name in COUNTS else "a value"
            raise ValueError(f"--read {name} needs {needed} after an equals sign.")
        if name in LISTS:
            options.setdefault(name, []).extend(value.split(","))
        else:
            options[name] = int(value) if name in COUNTS else value.replace("\\t", "\t")
    return options


def _describe(reading: "Reading", percent: bool) -> str:
    rows, series = reading.returns.shape
    dates = reading.returns.index
    span = f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}" if reading.dated else "no dates"
    content = "returns, taken as they are"
    if reading.kind == "prices":
        content = f"prices, as {'percent' if percent else 'decimal'} log returns"
    extent = f"{rows:,} rows, {span}; {reading.account}"
    return f"Read {reading.path}: {series:,} series of {content} ({extent})."
