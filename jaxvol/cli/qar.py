"""`jaxvol qar`."""

from typing import Annotated, Literal

import typer

import jaxvol as jv
from jaxvol.cli.console import plain_messages
from jaxvol.cli.inputs import Files, Kind, Percent, Read, read_files
from jaxvol.cli.options import Output, Quiet, Seed, Threads
from jaxvol.cli.results import Destination, by_series, require_any


def qar(
    files: Files,
    lags: Annotated[int, typer.Option(min=0, help="The order of the autoregression.")] = 1,
    taus: Annotated[str, typer.Option(help="The quantiles, between commas.")] = "0.05,0.5,0.95",
    errors: Annotated[
        Literal["nid", "iid", "ker", "boot"], typer.Option(help="The kind of standard error.")
    ] = "nid",
    test: Annotated[
        bool, typer.Option("--test", help="Test for constant slopes, in place of fitting.")
    ] = False,
    n_boot: Annotated[
        int, typer.Option(min=2, help="The replicates of --test and of --errors boot.")
    ] = 199,
    output: Output = None,
    kind: Kind = "auto",
    percent: Percent = False,
    read: Read = None,
    seed: Seed = 0,
    threads: Threads = None,
    quiet: Quiet = False,
) -> None:
    """Fit quantile autoregressions, or test whether their slopes are constant.

    \b
    jaxvol qar prices.csv --lags 2 --taus 0.01,0.5,0.99
    jaxvol qar temperatures.csv --kind returns --test
    """
    with plain_messages():
        destination = Destination.checked(output, files, quiet)
        try:
            levels = [float(text) for text in taus.split(",")]
        except ValueError:
            raise ValueError(f"--taus takes numbers, as in 0.1,0.5,0.9, not {taus!r}.") from None
        values = read_files(files, kind, percent=percent, quiet=quiet, read=read)
        progress = destination.progress
        if test:
            found = jv.qar.constancy_test(
                values, lags, n_boot=n_boot, seed=seed, threads=threads, progress=progress
            )
            table = by_series(found)
        else:
            fit = jv.qar.fit(values, lags, levels, threads=threads, progress=progress)
            table = fit.to_frame(errors, n_boot=n_boot, seed=seed).reset_index()
        destination.deliver(table)
        require_any(table["status"] == "converged")
