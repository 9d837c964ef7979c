"""`jaxvol portfolio`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.covariance import Specification, loaded
from jaxvol.cli.inputs import OptionalFiles, UnitsReader
from jaxvol.cli.options import (
    Level,
    Seed,
    Threads,
    command,
    count,
    limited_to,
    require_level,
    written_file,
)
from jaxvol.cli.results import Destination, by_series, readable

_BACKTEST_SHOWN = (
    "nobs",
    "violations",
    "expected",
    "kupiec_pvalue",
    "traffic_light",
    "backtest_bias",
)
_HOLDINGS_SHOWN = 10


@dataclass(frozen=True)
class Request:
    """What to forecast."""

    horizon: Annotated[int, count("How many periods the portfolio is held.")] = 1
    level: Level = 0.01
    method: Annotated[
        Literal["auto", "model", "empirical"],
        Option(
            help="The tail: of the model, of past residuals, or the first unless they reject it."
        ),
    ] = "auto"
    paths: Annotated[int | None, Option(min=2, help="How many paths, beyond one period.")] = None
    seed: Seed = 0


@dataclass(frozen=True)
class Backtest:
    backtest: Annotated[
        bool, Option("--backtest", help="Also test the one-day VaR out of sample.")
    ] = False
    window: Annotated[
        int | None, count("The rows in each of its fits. By default 1,250, or half the rows.")
    ] = None
    refit_every: Annotated[int, count("The rows between its refits.")] = 21
    test_size: Annotated[int | None, count("Test only this many last rows.")] = None


@command
def portfolio(
    reader: UnitsReader,
    destination: Destination,
    specification: Specification,
    request: Request,
    test: Backtest,
    weights: Annotated[
        Path | None,
        Option(metavar="FILE", help="Names with their shares of the portfolio, or with money."),
    ] = None,
    files: OptionalFiles = None,
    contributions: Annotated[
        Path | None, written_file("List each holding's part of the volatility.")
    ] = None,
    threads: Threads = None,
) -> None:
    """Forecast a portfolio's volatility, VaR and expected shortfall.

    \b
    jaxvol portfolio prices.csv --weights weights.csv --horizon 10
    jaxvol portfolio prices.csv --weights weights.csv --backtest -o risk.csv
    """
    import pandas as pd

    from jaxvol.io.writing import write_table

    if weights is None:
        raise ValueError("Give the holdings with --weights, as a file of names and weights.")
    inputs = [*specification.inputs(files or []), weights]
    require_level(request.level)
    destination.check(reader.sources(inputs))
    destination.check_extra("--contributions", contributions, inputs)
    with limited_to(threads):
        book = _held_portfolio(files or [], weights, specification, reader)
        row = _figures(book, request)
        parts = by_series(book.contributions(request.horizon))
        tests = _backtest(book, request, test, reader) if test.backtest else {}
    if contributions is not None:
        write_table(parts, contributions)

    def summary() -> str:
        shown = row | {name: tests[name] for name in _BACKTEST_SHOWN if name in tests}
        shown["units"] = str(book._holdings.conversion.reading)
        lines = "".join(f"{name:<25}{_text(value)}\n" for name, value in shown.items())
        largest = parts.loc[parts["share"].abs().nlargest(_HOLDINGS_SHOWN).index]
        return f"{lines}\nThe largest contributions to the volatility:\n{readable(largest)}"

    destination.deliver(pd.DataFrame([row | tests]), summary)


def _held_portfolio(
    files: list[Path],
    path: Path,
    specification: Specification,
    reader: UnitsReader,
) -> "jv.Portfolio":
    """Fit the holdings alone, unless the model is a saved one."""
    from jaxvol._util.flags import warn_of_flags
    from jaxvol.data.weights import read_weights
    from jaxvol.estimation.flags import unexpected

    if specification.saved:
        model = loaded(specification.saved, files, reader)
        names = model._data.names
    else:
        returns = reader.returns(files)
        names = returns.columns
    series, amounts = read_weights(reader.weights(path, names), names)
    if specification.saved:
        margins = model._state.margins.take(series)
        warn_of_flags(unexpected(margins.flags, margins.model), names[series])
    else:
        model = specification.fitted(returns.iloc[:, series], files, reader, min_size=1)
    held, stated = dict(zip(names[series], amounts, strict=True)), reader.stated
    book = model.portfolio(held, log=stated.log, percent=stated.percent)
    net, conversion = _text(amounts.sum()), book._holdings.conversion
    reader.tell(f"{len(series):,} holdings, whose weights sum to {net}: {conversion}.")
    return book


def _figures(book: "jv.Portfolio", request: Request) -> dict[str, Any]:
    risk = request.level, request.horizon
    options: dict[str, Any] = {
        "method": request.method,
        "n_paths": request.paths,
        "seed": request.seed,
    }
    errors, weights = book.simulation_error(*risk, **options), book.weights
    flags = ", ".join(book.contributions()["flags"]).split(", ")
    return {
        "origin": book.origin,
        "horizon": request.horizon,
        "level": request.level,
        "holdings": len(weights),
        "net": weights.sum(),
        "gross": weights.abs().sum(),
        "mean": book.mean(request.horizon),
        "volatility": book.volatility(request.horizon),
        "value_at_risk": book.value_at_risk(*risk, **options),
        "expected_shortfall": book.expected_shortfall(*risk, **options),
        "value_at_risk_error": errors.value_at_risk,
        "expected_shortfall_error": errors.expected_shortfall,
        "method": book.method if request.method == "auto" else request.method,
        "bias": book.bias,
        "flags": ", ".join(sorted(set(flags) - {""})),
    }


def _backtest(
    book: "jv.Portfolio", request: Request, test: Backtest, reader: UnitsReader
) -> dict[str, Any]:
    from jaxvol.multivariate.portfolios.rolling import backtest_of

    rolled = backtest_of(
        book, test.window, test.refit_every, test_size=test.test_size, progress=reader.progress
    )
    window = rolled._record.plan.window
    reader.tell(f"Fitted {len(rolled.refits):,} times, to windows of {window:,} rows.")
    return {
        **dict(rolled.backtest(request.level, method=request.method)),
        "backtest_bias": rolled.bias,
    }


def _text(value: object) -> str:
    from jaxvol.data.row_dates import show_label

    if not isinstance(value, float):
        return show_label(value)
    return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.4g}"
