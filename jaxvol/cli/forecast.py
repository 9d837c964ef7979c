"""`jaxvol forecast`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxvol as jv
from jaxvol.cli.console import status_counts
from jaxvol.cli.inputs import OptionalFiles
from jaxvol.cli.model_inputs import ModelReader
from jaxvol.cli.options import (
    Level,
    Method,
    ModelToUse,
    Save,
    SavedFit,
    Seed,
    Threads,
    command,
    count,
    limited_to,
)
from jaxvol.cli.results import Destination, by_series, require_any
from jaxvol.warnings import muted, warn_of_series

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Request:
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
    periods_per_year: Annotated[
        float | None, Option(help="For the annualised volatility. By default, from the dates.")
    ] = None
    seed: Seed = 0

    @property
    def options(self) -> dict[str, Any]:
        return {"n_paths": self.paths, "seed": self.seed, "periods_per_year": self.periods_per_year}

    @property
    def steps(self) -> range:
        return range(self.horizon if self.last_step else 1, self.horizon + 1)

    def check(self) -> None:
        from jaxvol._util.validation import require_probability
        from jaxvol.forecasting.predictive import ForecastSettings
        from jaxvol.forecasting.simulated_paths import path_count

        require_probability("--level", self.level, "0.01 for the worst 1%")
        ForecastSettings(self.horizon, **self.options)
        path_count(self.paths, self.horizon)


@command
def forecast(
    reader: ModelReader,
    destination: Destination,
    request: Request,
    files: OptionalFiles = None,
    model: ModelToUse = None,
    saved: SavedFit = None,
    save: Save = None,
    refit_every: Annotated[
        int | None, count("With --fit: estimate a series again after so many new returns.")
    ] = None,
    revisions: Annotated[
        Path | None,
        Option(metavar="FILE", readable=False, help="With --fit: list what the files revised."),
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
    if saved is None and not files:
        raise ValueError("Give a file of prices or returns, or a saved fit with --fit.")
    if saved is not None and model is not None:
        raise ValueError("A saved fit has its model already. Leave out --model or --fit.")
    if (refit_every or revisions) and not (saved and files):
        raise ValueError("--refit-every and --revisions need both --fit and a file of data.")
    request.check()
    inputs = [*files, saved] if saved else files
    destination.check(reader.sources(inputs))
    destination.check(reader.sources(files), save)  # --save may replace the saved fit.
    destination.check_extra("--revisions", revisions, inputs, save)

    with limited_to(threads):
        if saved is None:
            fit = _fitted(files, model or "garch(1,1)", reader, destination, request)
        else:
            fit = _loaded(saved, files, refit_every, reader)
            destination.require_room(len(fit) * len(request.steps), names=list(fit))
        table = _table(fit, request)
    if revisions is not None:  # Before the save, after which a second run would find none.
        write_table(by_series(fit.revisions), revisions)
    if save is not None:
        fit.save(save)
        destination.tell(f"Saved the fit as {save}.")
    destination.deliver(table)
    require_any(table["volatility"].notna())


def _fitted(
    files: list[Path], text: str, reader: ModelReader, destination: Destination, request: Request
) -> "jv.Fit":
    model = jv.Model.parse(text)
    returns = reader.returns(files)
    destination.require_room(returns.shape[1] * len(request.steps), names=returns.columns)
    others = reader.inputs(files, returns.columns, model)
    fit = jv.fit(returns, model, progress=destination.progress, **others)
    destination.tell(f"Fitted {model}: {status_counts(fit)}.")
    return fit


def _loaded(
    saved: Path, files: list[Path], refit_every: int | None, reader: ModelReader
) -> "jv.Fit":
    from jaxvol._util.flags import warn_of_flags
    from jaxvol._util.status import was_usable
    from jaxvol.cli.nightly import as_panel, updated
    from jaxvol.estimation.flags import unexpected

    fit = updated(saved, files, reader, refit_every) if files else as_panel(saved)
    usable = was_usable(fit._estimates.status)
    warn_of_flags(unexpected(fit._fitted.latest.flags, fit.model), list(fit), usable)
    return fit


def _table(fit: "jv.Fit", request: Request) -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    ahead = fit.forecast(request.horizon, **request.options)
    ahead, steps = ahead.cumulative if request.cumulative else ahead, list(request.steps)
    fitted = fit._fitted.latest

    def by_step(values: pd.DataFrame) -> Any:
        return values[steps].to_numpy().ravel()

    def repeated(values: "pd.Series[Any]") -> Any:
        return values.array.repeat(len(steps))

    late = (fitted.seen.last_row < len(fitted.data.dates) - 1) & ahead.mean[1].notna()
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
