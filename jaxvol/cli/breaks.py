"""`jaxvol breaks`."""

from typing import Annotated, Any, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.inputs import Files, Reader
from jaxvol.cli.options import Seed, Threads, command, count
from jaxvol.cli.results import Destination, by_series, require_any


@command
def breaks(
    files: Files,
    reader: Reader,
    destination: Destination,
    method: Annotated[
        Literal["score", "kl", "dpd", "kappa1", "it"] | None,
        Option(help="The test. By default score."),
    ] = None,
    icss: Annotated[
        bool, Option("--icss", help="Find every break, by ICSS, with one row for each.")
    ] = False,
    n_boot: Annotated[
        int | None, count("For kl and dpd: simulate the p-values this many times.")
    ] = None,
    level: Annotated[float, Option(help="For --icss: the significance level of each test.")] = 0.05,
    max_breaks: Annotated[int, count("For --icss: the maximum per series.")] = 20,
    min_distance: Annotated[int, count("For --icss: the minimum segment length.")] = 20,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Test each series for a break in its variance, and date it.

    \b
    jaxvol breaks prices.csv
    jaxvol breaks prices.csv --icss -o breaks.csv
    """
    destination.check(files)
    returns = reader.returns(files)
    # How many breaks ICSS finds is known only afterwards.
    destination.require_room(0 if icss else returns.shape[1], names=returns.columns)
    options: dict[str, Any] = {"n_boot": n_boot, "seed": seed, "threads": threads}
    if icss:
        options |= {"level": level, "max_breaks": max_breaks, "min_distance": min_distance}
        destination.deliver(jv.breaks.icss(returns, method, **options))
    else:
        table = by_series(jv.breaks.cusum(returns, method, **options))
        destination.deliver(table)
        require_any(table["status"] == "ok")
