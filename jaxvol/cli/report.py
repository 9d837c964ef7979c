"""`jaxvol report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import jaxvol as jv
from jaxvol.cli.console import recorded_warnings
from jaxvol.cli.forecast import FitSource
from jaxvol.cli.inputs import OptionalFiles, UnitsReader
from jaxvol.cli.options import Level, PeriodsPerYear, Seed, Threads, command, count, limited_to
from jaxvol.cli.results import require_any

_FILES_PER_TITLE = 3


@command
def report(
    reader: UnitsReader,
    source: FitSource,
    files: OptionalFiles = None,
    output: Annotated[
        Path, Option("--output", "-o", readable=False, help="The .html file to write.")
    ] = Path("report.html"),
    weights: Annotated[
        Path | None,
        Option(metavar="FILE", help="A portfolio: names with their money, or with their shares."),
    ] = None,
    value: Annotated[
        float | None, Option(help="What a portfolio of shares is worth, for its risk in money.")
    ] = None,
    horizon: Annotated[
        int, Option(min=1, max=1_000, help="How many steps ahead to forecast volatility.")
    ] = 10,
    level: Level = 0.01,
    test_size: Annotated[int, count("The last returns to backtest.")] = 250,
    periods_per_year: PeriodsPerYear = None,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Write a risk report on every series: one HTML page, which works offline.

    \b
    jaxvol report prices.csv -m gjr+t --weights weights.csv -o report.html
    jaxvol report --fit nightly.jaxvol -o report.html
    """
    from jaxvol._util.files import replacing
    from jaxvol.data.unit_checks import Reading
    from jaxvol.data.weights import read_weights
    from jaxvol.io.writing import require_writable
    from jaxvol.report.document import render
    from jaxvol.report.figures import ReportSettings, figures_of
    from jaxvol.report.portfolio import portfolio_of

    files, sources = files or [], source.inputs(files or [])
    _check(output, level, weights, value, periods_per_year)
    require_writable(output, reader.sources([*sources, *filter(None, [weights])]), table=False)
    with limited_to(threads), recorded_warnings() as warnings:
        fit = jv.Fit(source.fit(files, reader)._fitted.latest)
        require_any(fit.converged | (fit.status == "max_iter"))
        data = fit._fitted.data
        if fit._fitted.model.n_regressors:
            raise ValueError("The saved fit has regressors, whose future values a report lacks.")
        held = weights and read_weights(reader.weights(weights, data.names), data.names)
        reading = Reading.of(data)
        reading.warn_if_in_doubt()
        settings = ReportSettings(
            level=level,
            horizon=horizon,
            test_size=test_size,
            seed=seed,
            percent=reading.percent,
            inferred=reading.percent_basis == "inferred",
            log=reading.log,
            periods_per_year=periods_per_year,
            value=value,
            progress=reader.progress,
        )
        figures = figures_of(fit, settings)
        book = portfolio_of(figures, *held, settings) if held else None
    page = render(figures, book, settings, warnings, _title(files or sources))
    with replacing(output) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    reader.tell(f"Wrote {output} ({output.stat().st_size / 1e6:.2f} MB).")


def _check(
    output: Path, level: float, weights: Path | None, value: float | None, periods: float | None
) -> None:
    from jaxvol.forecasting.predictive import ForecastSettings

    if output.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{output}: the name must end in .html.")
    if not 0 < level < 0.5:
        raise ValueError(f"--level is a tail probability, such as 0.01, not {level:g}.")
    if value is not None and not (weights and 0 < value < float("inf")):
        raise ValueError("--value is the worth of the portfolio in --weights: a positive number.")
    ForecastSettings(periods_per_year=periods)


def _title(files: list[Path]) -> str:
    title = ", ".join(path.name or str(path) for path in files[:_FILES_PER_TITLE])
    rest = len(files) - _FILES_PER_TITLE
    return f"{title} and {rest:,} more" if rest > 0 else title
