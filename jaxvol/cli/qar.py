"""`jaxvol qar`."""

from typing import Annotated, Any, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.inputs import Files, Reader
from jaxvol.cli.options import Seed, Threads, command
from jaxvol.cli.results import Destination, by_series, require_any


@command
def qar(
    files: Files,
    reader: Reader,
    destination: Destination,
    lags: Annotated[int, Option(min=0, help="The order of the autoregression.")] = 1,
    taus: Annotated[str, Option(help="The quantiles, between commas.")] = "0.05,0.5,0.95",
    errors: Annotated[
        Literal["robust", "nid", "iid", "ker", "boot"],
        Option(help="The kind of standard error. Only robust allows for volatility clustering."),
    ] = "robust",
    test: Annotated[
        bool, Option("--test", help="Test for constant slopes, in place of fitting.")
    ] = False,
    n_boot: Annotated[
        int, Option(min=2, help="The replicates of --test and of --errors boot.")
    ] = 199,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Fit quantile autoregressions, or test whether their slopes are constant.

    \b
    jaxvol qar prices.csv --lags 2 --taus 0.01,0.5,0.99
    jaxvol qar temperatures.csv --kind returns --test
    """
    destination.check(files)
    try:
        levels = [float(text) for text in taus.split(",")]
    except ValueError:
        raise ValueError(f"--taus takes numbers, as in 0.1,0.5,0.9, not {taus!r}.") from None
    values = reader.returns(files)
    destination.require_room(values.shape[1] * (1 if test else len(levels)), names=values.columns)
    options: dict[str, Any] = {"threads": threads, "progress": destination.progress}
    if test:
        table = by_series(jv.qar.constancy_test(values, lags, n_boot=n_boot, seed=seed, **options))
    else:
        fit = jv.qar.fit(values, lags, levels, **options)
        table = fit.to_frame(errors, n_boot=n_boot, seed=seed).reset_index()
    destination.deliver(table)
    require_any(table["status"] == "converged")
