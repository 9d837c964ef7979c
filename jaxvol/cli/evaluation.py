"""`jaxvol backtest` and `jaxvol compare`, which evaluate models out of sample."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.inputs import Files, ModelReader
from jaxvol.cli.options import (
    Level,
    Method,
    ModelText,
    Parallel,
    Seed,
    Threads,
    command,
    count,
    require_level,
)
from jaxvol.cli.results import Destination, by_series, readable, require_any

if TYPE_CHECKING:
    import pandas as pd


_DEFAULT_MODELS = ("ewma(0.94)", "garch", "garch+t", "gjr+t", "egarch+t")
_PVALUES = ["kupiec_pvalue", "christoffersen_pvalue", "es_pvalue"]
_SUMMARY = ["series", "nobs", "violations", "expected", *_PVALUES, "traffic_light", "flags"]


@command
def backtest(
    files: Files,
    reader: ModelReader,
    destination: Destination,
    parallel: Parallel,
    model: ModelText = "garch(1,1)+t",
    window: Annotated[
        int | None, count("The returns in each fit. By default 1,000, or half the rows.")
    ] = None,
    refit_every: Annotated[int, count("The returns between refits.")] = 20,
    expanding: Annotated[
        bool, Option("--expanding", help="Keep each window's start at the first return.")
    ] = False,
    test_size: Annotated[int | None, count("Test only this many last returns.")] = None,
    level: Level = 0.01,
    method: Method = "model",
    threads: Threads = None,
    pvalue: Annotated[
        Literal["exact", "asymptotic"],
        Option(help="Of Kupiec's and Christoffersen's tests: exact, or by the chi-square."),
    ] = "exact",
) -> None:
    """Test a model's one-day VaR and expected shortfall out of sample, with rolling refits.

    \b
    jaxvol backtest prices.csv -m "gjr+t" --level 0.025 --method evt -o backtests.csv
    """
    from jaxvol._util.schedule import usual_window

    with parallel.start(threads) as execution:
        destination.check(reader.sources(files))
        parsed = jv.Model.parse(model)
        require_level(level)
        returns = reader.returns(files)
        destination.require_room(returns.shape[1], names=returns.columns)
        window = window or usual_window(len(returns))
        rolled = jv.rolling(
            returns,
            parsed,
            window=window,
            refit_every=refit_every,
            expanding=expanding,
            test_size=test_size,
            progress=destination.progress,
            **execution,
            **reader.inputs(files, returns.columns, parsed),
        )
        destination.tell(f"Fitted {parsed} {len(rolled.status):,} times, to windows of {window:,}.")
        tests = rolled.backtest(level, method, pvalue=pvalue)
        table = by_series(tests.assign(flags=rolled.flags, flag_details=rolled.flag_details))
        destination.deliver(table, lambda: readable(table[_SUMMARY]))
        require_any(table["nobs"] > 0)


@command
def compare(
    files: Files,
    reader: ModelReader,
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
    proxy: Annotated[
        Literal["squared", "realised"],
        Option(help="Score against squared residuals, or the measure that realgarch would read."),
    ] = "squared",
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
        destination.check(reader.sources(files))
        texts = models or _DEFAULT_MODELS
        parsed = [jv.Model.parse(text) for text in texts]
        returns = reader.returns(files)
        if table != "ranking":
            n_samples = 2 if table == "backtests" else 1  # In sample and out of it.
            rows_per_series = 1 if table == "best" else n_samples * len(texts)
            destination.require_room(returns.shape[1] * rows_per_series, names=returns.columns)
        test_size = test_size or max(min(500, len(returns) // 3), 1)
        inputs = _inputs(reader, files, returns.columns, parsed, proxy == "realised")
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
            **inputs,
        )
        destination.tell(
            f"Compared {len(comparison.fits)} models on the last {test_size:,} returns."
        )
        rows = _table(comparison, table or "out-of-sample")
        ranking = None if table else lambda: readable(_table(comparison, "ranking"))
        destination.deliver(rows, ranking)
        require_any(comparison.best.notna())


def _inputs(
    reader: ModelReader,
    files: list[Path],
    series: "pd.Index",
    models: list["jv.Model"],
    proxy: bool,
) -> dict[str, Any]:
    if not proxy:
        return reader.inputs(files, series, *models)
    inputs = reader.inputs(files, series, *models, jv.Model.parse("realgarch"))
    is_read = any("realised" in model.input_names for model in models)
    measure = inputs["realised"] if is_read else inputs.pop("realised")
    return inputs | {"proxy": measure}


def _table(comparison: "jv.Comparison", name: str) -> "pd.DataFrame":
    chosen, flags = getattr(comparison, name.replace("-", "_")), comparison.flags
    if name == "ranking":
        flagged = (flags["flags"] != "").groupby("model").sum()
        return chosen.assign(flagged=flagged).reset_index()
    if name != "best":
        return chosen.reset_index().join(flags, on=["series", "model"])
    # A series that has no best model still has the flags of its data.
    rows = by_series(chosen)
    rows["model"] = rows["best"].fillna(next(iter(comparison.fits)))
    return rows.join(flags, on=["series", "model"]).drop(columns="model")
