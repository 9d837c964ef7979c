"""The files that a command reads, and the options that say how."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxvol.cli.console import tell

if TYPE_CHECKING:
    import pandas as pd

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
            last = readings[-1]
            extent = last.returns.shape[1], last.returns.index
            tell(_describe(path, last.kind, *extent, last.account, percent))
    return join_readings(readings)


def open_files(
    paths: Sequence[Path],
    kind: str,
    *,
    percent: bool,
    quiet: bool,
    read: Sequence[str] | None,
    stack: bool,
) -> Any:
    """Leave wide Parquet files on disk, and read any others."""
    from jaxvol.io.returns import files_in
    from jaxvol.io.scanning import scan_files

    if read and stack:
        raise ValueError("--stack takes Parquet files as they are. Leave out --read.")
    found = None if read else scan_files(files_in(list(paths)), kind, percent=percent, stack=stack)
    if found is None:
        return read_files(paths, kind, percent=percent, quiet=quiet, read=read)
    account = "wide table, stacked with the other files" if stack else "wide table"
    for block in () if quiet else found[1]:
        tell(_describe(block.path, block.kind, len(block.names), block.dates, account, percent))
    return found[0]


def reading_options(settings: Sequence[str]) -> dict[str, Any]:
    from jaxvol._util.validation import require_choice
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


def _describe(
    path: Path, kind: str, series: int, dates: "pd.Index", account: str, percent: bool
) -> str:
    dated = dates.dtype.kind == "M"
    span = f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}" if dated else "no dates"
    content = "returns, taken as they are"
    if kind == "prices":
        content = f"prices, as {'percent' if percent else 'decimal'} log returns"
    extent = f"{len(dates):,} rows, {span}; {account}"
    return f"Read {path}: {series:,} series of {content} ({extent})."
