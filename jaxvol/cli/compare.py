"""`jaxvol compare`."""

from typing import Annotated, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.inputs import Files, Reader
from jaxvol.cli.options import Level, Method, Seed, Threads, command, count
from jaxvol.cli.parallel import Parallel
from jaxvol.cli.results import Destination, by_series, readable, require_any

_DEFAULT_MODELS = ("ewma(0.94)", "garch", "garch+t", "gjr+t", "egarch+t")


@command
def compare(
    files: Files,
    reader: Reader,
    destination: Destination,
    parallel: Parallel,
    models: Annotated[
        list[str] | None,
        Option(
            "--model", "-m", help=f"One for each model. By default {', '.join(_DEFAULT_MODELS)}."
        ),
    ] = None,
    test_size: Annotated[
        int | None, count("The last returns to forecast. By default 500, or a third.")
    ] = None,
    refit_every: Annotated[
        int | None, count("The returns between refits. By default, none.")
    ] = None,
    window: Annotated[int | None, count("The returns in each fit. By default, all before.")] = None,
    level: Level = 0.01,
    method: Method = "model",
    table: Annotated[
        Literal["out-of-sample", "in-sample", "backtests", "ranking", "best"] | None,
        Option(help="By default a terminal gets the ranking, and all else out-of-sample."),
    ] = None,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Compare several models on the same series, in and out of sample.

    \b
    jaxvol compare prices.csv -m "ewma(0.94)" -m garch -m "gjr+t" --test-size 400
    jaxvol compare prices.csv --table best -o best.csv
    """
    with parallel.start(threads) as execution:
        destination.check(files)
        texts = models or _DEFAULT_MODELS
        parsed = [jv.Model.parse(text) for text in texts]
        returns = reader.returns(files)
        test_size = test_size or max(min(500, len(returns) // 3), 1)
        comparison = jv.compare(
            returns,
            texts,
            test_size=test_size,
            refit_every=refit_every,
            window=window,
            level=level,
            method=method,
            bds=table == "in-sample",
            seed=seed,
            progress=destination.progress,
            **execution,
            **reader.high_low(files, returns.columns, *parsed),
        )
        destination.tell(
            f"Compared {len(comparison.fits)} models on the last {test_size:,} returns."
        )
        chosen = getattr(comparison, (table or "out-of-sample").replace("-", "_"))
        rows = by_series(chosen) if table == "best" else chosen.reset_index()
        destination.deliver(
            rows, None if table else lambda: readable(comparison.ranking.reset_index())
        )
        require_any(comparison.best.notna())
