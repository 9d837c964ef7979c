"""`jaxvol breaks`."""

from typing import Annotated, Any, Literal

import typer

import jaxvol as jv
from jaxvol.cli.console import plain_messages
from jaxvol.cli.inputs import Files, Kind, Percent, Read, read_files
from jaxvol.cli.options import Output, Quiet, Seed, Threads
from jaxvol.cli.results import Destination, by_series, require_any


def breaks(
    files: Files,
    method: Annotated[
        Literal["kl", "dpd", "kappa1", "it"], typer.Option(help="The CUSUM-of-squares test.")
    ] = "kl",
    icss: Annotated[
        bool, typer.Option("--icss", help="Find every break, with one row for each.")
    ] = False,
    n_boot: Annotated[
        int | None,
        typer.Option(min=1, help="For kl and dpd: simulate the p-values this many times."),
    ] = None,
    level: Annotated[float, typer.Option(help="For --icss: the size of each test.")] = 0.05,
    max_breaks: Annotated[int, typer.Option(min=1, help="For --icss: in each series.")] = 20,
    min_distance: Annotated[
        int, typer.Option(min=1, help="For --icss: the fewest returns between breaks.")
    ] = 20,
    output: Output = None,
    kind: Kind = "auto",
    percent: Percent = False,
    read: Read = None,
    seed: Seed = 0,
    threads: Threads = None,
    quiet: Quiet = False,
) -> None:
    """Test each series for a break in its variance, and date it.

    \b
    jaxvol breaks prices.csv --n-boot 199
    jaxvol breaks prices.csv --icss --method dpd -o breaks.csv
    """
    with plain_messages():
        destination = Destination.checked(output, files, quiet)
        returns = read_files(files, kind, percent=percent, quiet=quiet, read=read)
        if method == "kl" and n_boot is None:
            destination.tell(
                "These p-values are too small where volatility is persistent. "
                "Confirm a break with --n-boot 199."
            )
        options: dict[str, Any] = {"n_boot": n_boot, "seed": seed, "threads": threads}
        if icss:
            limits: Any = {"level": level, "max_breaks": max_breaks, "min_distance": min_distance}
            destination.deliver(jv.breaks.icss(returns, method, **limits, **options))
        else:
            table = by_series(jv.breaks.cusum(returns, method, **options))
            destination.deliver(table)
            require_any(table["status"] == "ok")
