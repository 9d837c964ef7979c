"""`jaxvol backtest`."""

from typing import Annotated, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.inputs import Files
from jaxvol.cli.model_inputs import ModelReader
from jaxvol.cli.options import Level, Method, ModelText, Threads, command, count
from jaxvol.cli.parallel import Parallel
from jaxvol.cli.results import Destination, by_series, readable, require_any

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
    from jaxvol._util.validation import require_probability

    with parallel.start(threads) as execution:
        destination.check(reader.sources(files))
        parsed = jv.Model.parse(model)
        require_probability("--level", level, "0.01 for the worst 1%")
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
