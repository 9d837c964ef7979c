"""`jaxvol backtest` and `jaxvol compare`."""

from typing import Annotated, Literal

import typer

import jaxvol as jv
from jaxvol.cli.console import plain_messages
from jaxvol.cli.inputs import Files, Kind, Percent, Read, read_files
from jaxvol.cli.options import Level, Method, ModelText, Output, Quiet, Seed, Threads
from jaxvol.cli.parallel import (
    CheckpointFolder,
    ChunkSize,
    Scheduler,
    WorkerCount,
    parallel_options,
)
from jaxvol.cli.ranges import ranges_for
from jaxvol.cli.results import Destination, by_series, readable, require_any

_USUAL_MODELS = ("ewma(0.94)", "garch", "garch+t", "gjr+t", "egarch+t")
_BACKTEST_SUMMARY = (
    "series",
    "nobs",
    "violations",
    "expected",
    "kupiec_pvalue",
    "christoffersen_pvalue",
    "es_pvalue",
    "traffic_light",
)


def backtest(
    files: Files,
    model: ModelText = "garch(1,1)+t",
    window: Annotated[
        int | None,
        typer.Option(min=1, help="The returns in each fit. By default 1,000, or half the rows."),
    ] = None,
    refit_every: Annotated[int, typer.Option(min=1, help="The returns between refits.")] = 20,
    expanding: Annotated[
        bool, typer.Option("--expanding", help="Keep each window's start at the first return.")
    ] = False,
    test_size: Annotated[
        int | None, typer.Option(min=1, help="Test only this many last returns.")
    ] = None,
    level: Level = 0.01,
    method: Method = "model",
    output: Output = None,
    kind: Kind = "auto",
    percent: Percent = False,
    read: Read = None,
    threads: Threads = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    checkpoint: CheckpointFolder = None,
    chunk_size: ChunkSize = None,
    quiet: Quiet = False,
) -> None:
    """Test a model's one-day VaR and expected shortfall out of sample, with rolling refits.

    \b
    jaxvol backtest prices.csv -m "gjr+t" --level 0.025 --method evt -o backtests.csv
    """
    from jaxvol._util.validation import require_probability

    with (
        plain_messages(),
        parallel_options(workers, scheduler, checkpoint, chunk_size, threads) as spread,
    ):
        destination, parsed = Destination.checked(output, files, quiet), jv.Model.parse(model)
        require_probability("--level", level, "0.01 for the worst 1%")
        returns = read_files(files, kind, percent=percent, quiet=quiet, read=read)
        window = window or max(min(1_000, len(returns) // 2), 1)
        rolled = jv.rolling(
            returns,
            parsed,
            window=window,
            refit_every=refit_every,
            expanding=expanding,
            test_size=test_size,
            progress=destination.progress,
            **spread,
            **ranges_for([parsed], files, returns, read),
        )
        destination.tell(f"Fitted {parsed} {len(rolled.status):,} times, to windows of {window:,}.")
        table = by_series(rolled.backtest(level, method))
        destination.deliver(table, lambda: readable(table[list(_BACKTEST_SUMMARY)]))
        require_any(table["nobs"] > 0)


def compare(
    files: Files,
    models: Annotated[
        list[str] | None,
        typer.Option(
            "--model",
            "-m",
            help=f"One for each model. By default {', '.join(_USUAL_MODELS)}.",
        ),
    ] = None,
    test_size: Annotated[
        int | None,
        typer.Option(min=1, help="The last returns to forecast. By default 500, or a third."),
    ] = None,
    refit_every: Annotated[
        int | None, typer.Option(min=1, help="The returns between refits. By default, none.")
    ] = None,
    window: Annotated[
        int | None, typer.Option(min=1, help="The returns in each fit. By default, all before.")
    ] = None,
    level: Level = 0.01,
    method: Method = "model",
    table: Annotated[
        Literal["out-of-sample", "in-sample", "backtests", "ranking", "best"] | None,
        typer.Option(help="By default a terminal gets the ranking, and all else out-of-sample."),
    ] = None,
    output: Output = None,
    kind: Kind = "auto",
    percent: Percent = False,
    read: Read = None,
    seed: Seed = 0,
    threads: Threads = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    checkpoint: CheckpointFolder = None,
    chunk_size: ChunkSize = None,
    quiet: Quiet = False,
) -> None:
    """Race several models on the same series, in and out of sample.

    \b
    jaxvol compare prices.csv -m "ewma(0.94)" -m garch -m "gjr+t" --test-size 400
    jaxvol compare prices.csv --table best -o best.csv
    """
    with (
        plain_messages(),
        parallel_options(workers, scheduler, checkpoint, chunk_size, threads) as spread,
    ):
        destination, texts = Destination.checked(output, files, quiet), models or _USUAL_MODELS
        parsed = [jv.Model.parse(text) for text in texts]
        returns = read_files(files, kind, percent=percent, quiet=quiet, read=read)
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
            **spread,
            **ranges_for(parsed, files, returns, read),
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
