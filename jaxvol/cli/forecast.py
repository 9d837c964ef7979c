"""`jaxvol forecast`, and the new or saved fit from which it and `jaxvol report` start."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxvol as jv
from jaxvol.cli.inputs import OptionalFiles, UnitsReader
from jaxvol.cli.options import (
    Level,
    Method,
    ModelToUse,
    PeriodsPerYear,
    Save,
    SavedFit,
    Seed,
    Threads,
    command,
    count,
    limited_to,
    require_level,
    written_file,
)
from jaxvol.cli.results import Destination, by_series, require_any
from jaxvol.warnings import muted, warn_of_series

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class FitSource:
    model: ModelToUse = None
    saved: SavedFit = None

    def inputs(self, files: list[Path]) -> list[Path]:
        """Check the call, and return every file that it reads."""
        if self.saved is None and not files:
            raise ValueError("Give a file of prices or returns, or a saved fit with --fit.")
        if self.saved is not None and self.model is not None:
            raise ValueError("A saved fit has its model already. Leave out --model or --fit.")
        return [*files, self.saved] if self.saved else files

    def fit(
        self,
        files: list[Path],
        reader: UnitsReader,
        refit_every: int | None = None,
        check: "Callable[[pd.Index], object]" = lambda _: None,
    ) -> "jv.Fit":
        """`check` sees the series' names before any is fitted."""
        from jaxvol.results.display import status_counts

        if self.saved is not None:
            fit = _loaded(self.saved, files, reader, refit_every)
            check(fit._data.names)
            return fit
        model = jv.Model.parse(self.model or "garch(1,1)")
        returns = reader.returns(files)
        check(returns.columns)
        inputs = reader.inputs(files, returns.columns, model)
        fit = jv.fit(returns, model, progress=reader.progress, **inputs)
        reader.tell(f"Fitted {model}: {status_counts(fit.status)}.")
        return fit


def _loaded(
    saved: Path, files: list[Path], reader: UnitsReader, refit_every: int | None
) -> "jv.Fit":
    from jaxvol._util.flags import warn_of_flags
    from jaxvol._util.status import was_usable
    from jaxvol.cli.nightly import as_panel, updated
    from jaxvol.estimation.flags import unexpected

    fit = updated(saved, files, reader, refit_every) if files else as_panel(saved, reader.stated)
    usable = was_usable(fit._estimates.status)
    warn_of_flags(unexpected(fit._fitted.latest.flags, fit.model), list(fit), usable)
    return fit


@dataclass(frozen=True)
class _Request:
    """What to forecast."""

    horizon: Annotated[int, count("How many steps ahead.")] = 1
    last_step: Annotated[bool, Option("--last-step", help="Give only the last step.")] = False
    level: Level = 0.01
    method: Method = "model"
    cumulative: Annotated[
        bool, Option("--cumulative", help="Forecast the sum of the returns up to each step.")
    ] = False
    paths: Annotated[
        int | None, Option(min=2, help="How many paths to simulate. By default, 32,768.")
    ] = None
    periods_per_year: PeriodsPerYear = None
    seed: Seed = 0

    @property
    def options(self) -> dict[str, Any]:
        return {"n_paths": self.paths, "seed": self.seed, "periods_per_year": self.periods_per_year}

    @property
    def steps(self) -> range:
        return range(self.horizon if self.last_step else 1, self.horizon + 1)

    def check(self) -> None:
        from jaxvol.forecasting.predictive import ForecastSettings
        from jaxvol.forecasting.simulated_paths import path_count

        require_level(self.level)
        ForecastSettings(self.horizon, **self.options)
        path_count(self.paths, self.horizon)


@command
def forecast(
    reader: UnitsReader,
    destination: Destination,
    request: _Request,
    source: FitSource,
    files: OptionalFiles = None,
    save: Save = None,
    refit_every: Annotated[
        int | None, count("With --fit: estimate a series again after so many new returns.")
    ] = None,
    revisions: Annotated[
        Path | None, written_file("With --fit: list what the files revised.")
    ] = None,
    threads: Threads = None,
) -> None:
    """Forecast each series' mean, volatility, VaR and expected shortfall.

    \b
    jaxvol forecast prices.csv -m "gjr+t" --horizon 10 --cumulative --last-step
    jaxvol forecast prices.csv --fit nightly.jaxvol --save nightly.jaxvol -o tomorrow.csv
    """
    from jaxvol.io.writing import write_table

    files = files or []
    inputs = source.inputs(files)
    if (refit_every or revisions) and not (source.saved and files):
        raise ValueError("--refit-every and --revisions need both --fit and a file of data.")
    request.check()
    destination.check(reader.sources(inputs))
    destination.check(reader.sources(files), save)  # --save may replace the saved fit.
    destination.check_extra("--revisions", revisions, inputs, save)

    def require_room(names: "pd.Index") -> None:
        destination.require_room(len(names) * len(request.steps), names=names)

    with limited_to(threads):
        fit = source.fit(files, reader, refit_every, require_room)
        table = _table(fit, request)
    if revisions is not None:  # Before the save, after which a second run would find none.
        write_table(by_series(fit.revisions), revisions)
    if save is not None:
        fit.save(save)
        destination.tell(f"Saved the fit as {save}.")
    destination.deliver(table)
    require_any(table["volatility"].notna())


def _table(fit: "jv.Fit", request: _Request) -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    ahead = fit.forecast(request.horizon, **request.options)
    if request.cumulative:
        ahead = ahead.cumulative
    steps, fitted = list(request.steps), fit._fitted.latest

    def by_step(values: pd.DataFrame) -> Any:
        return values[steps].to_numpy().ravel()

    def repeated(values: "pd.Series[Any]") -> Any:
        return values.array.repeat(len(steps))

    late = (fitted.screening.last_row < len(fitted.data.dates) - 1) & ahead.mean[1].notna()
    message = (
        "$count series ($names) have no return on the last date, so their forecasts start "
        "earlier: see the column origin."
    )
    warn_of_series(list(fit), late & ~fitted.data_flags["ended"].raised, message)
    annualised = request.periods_per_year is not None or fitted.data.rows.dates is not None
    with muted():  # The figures themselves give the same warnings.
        errors = ahead.simulation_error(request.level, request.method)
    columns = {
        "series": fit.status.index.to_flat_index().repeat(len(steps)),
        "status": repeated(fit.status),
        "step": steps * len(fit),
        "mean": by_step(ahead.mean),
        "volatility": by_step(ahead.volatility),
        "value_at_risk": by_step(ahead.value_at_risk(request.level, request.method)),
        "expected_shortfall": by_step(ahead.expected_shortfall(request.level, request.method)),
        "origin": repeated(ahead.origin),
        "flags": repeated(ahead.flags),
        "level": request.level,
        "cumulative": request.cumulative,
        "annualised_volatility": by_step(ahead.annualised_volatility) if annualised else np.nan,
        "flag_details": repeated(ahead.flag_details),
        "at_bound": repeated(fit.at_bound),
        "value_at_risk_error": by_step(errors.value_at_risk),
        "expected_shortfall_error": by_step(errors.expected_shortfall),
    }
    return pd.DataFrame(columns)
