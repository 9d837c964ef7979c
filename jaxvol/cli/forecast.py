"""`jaxvol forecast`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import jaxvol as jv
from jaxvol.cli.console import status_counts
from jaxvol.cli.inputs import Reader
from jaxvol.cli.options import Level, Method, ModelToUse, Save, SavedFit, Seed, Threads, command
from jaxvol.cli.results import Destination, require_any
from jaxvol.warnings import FlagWarning

if TYPE_CHECKING:
    import pandas as pd


@command
def forecast(
    reader: Reader,
    destination: Destination,
    files: Annotated[
        list[Path] | None,
        Argument(help="Files of prices or returns. With --fit, only later rows are used."),
    ] = None,
    model: ModelToUse = None,
    saved: SavedFit = None,
    horizon: Annotated[int, Option(min=1, max=10_000, help="How many steps ahead.")] = 1,
    level: Level = 0.01,
    method: Method = "model",
    cumulative: Annotated[
        bool, Option("--cumulative", help="Forecast the sum of the returns up to each step.")
    ] = False,
    save: Save = None,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Forecast each series' mean, volatility, VaR and expected shortfall.

    \b
    jaxvol forecast prices.csv -m "gjr+t" --horizon 10 --cumulative
    jaxvol forecast prices.csv --fit nightly.jaxvol --save nightly.jaxvol -o tomorrow.csv
    """
    from jaxvol._util.flags import warn_of_flags
    from jaxvol._util.validation import require_probability
    from jaxvol.estimation.flags import unexpected

    files = files or []
    if saved is None and not files:
        raise ValueError("Give a file of prices or returns, or a saved fit with --fit.")
    if saved is not None and model is not None:
        raise ValueError("A saved fit has its model already. Leave out --model or --fit.")
    require_probability("--level", level, "0.01 for the worst 1%")
    destination.check([*files, saved] if saved else files)
    destination.check(files, save)  # --save may replace the saved fit.

    if saved is None:
        parsed = jv.Model.parse(model or "garch(1,1)")
        returns = reader.returns(files)
        destination.require_room(returns.shape[1] * horizon, names=returns.columns)
        ranges = reader.high_low(files, returns.columns, parsed)
        fit = jv.fit(returns, parsed, threads=threads, progress=destination.progress, **ranges)
        destination.tell(f"Fitted {parsed}: {status_counts(fit)}.")
    else:
        fit = jv.load(saved)
        fit = fit[list(fit)]
        destination.require_room(len(fit) * horizon, names=list(fit))
        if files:
            fit = _updated(fit, files, reader)
        warn_of_flags(unexpected(fit._fitted.flags, fit.model), list(fit))

    ahead = fit.forecast(horizon, seed=seed)
    table = _table(fit, ahead.cumulative if cumulative else ahead, level, method)
    if save is not None:
        fit.save(save)
        destination.tell(f"Saved the fit as {save}.")
    destination.deliver(table)
    require_any(table["volatility"].notna())


def _updated(fit: "jv.Fit", files: list[Path], reader: Reader) -> "jv.Fit":
    """Update a fit with the rows after its last. Without dates, all rows are new."""
    import pandas as pd

    returns, volatility = reader.returns(files), fit.volatility
    remedy = "Fit it again from the files, or use fit.update in Python."
    if isinstance(volatility.index, pd.PeriodIndex):
        problem = "The saved fit's rows are periods, and those read from files are dates."
        raise ValueError(f"{problem} {remedy}")
    dated = isinstance(returns.index, pd.DatetimeIndex)
    if dated != isinstance(volatility.index, pd.DatetimeIndex):
        problem = "Of the saved fit and the files, only one has dates."
        raise ValueError(f"{problem} Give both or neither.")
    if getattr(volatility.index, "tz", None) is not None:
        problem = "The saved fit's dates have a time zone, and those read from files have none."
        raise ValueError(f"{problem} {remedy}")
    if not returns.columns.isin(volatility.columns).any():
        raise ValueError("The files hold none of the saved fit's series. Check their headings.")
    if len(unknown := returns.columns.difference(volatility.columns)):
        reader.tell(f"Left out {len(unknown):,} series that the saved fit lacks.")
    rows = returns.drop(columns=unknown)
    if dated:
        rows = rows[rows.index > volatility.index[-1]]
    reader.tell(f"Carried the fit over {len(rows):,} later rows.")
    if rows.empty:
        return fit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FlagWarning)  # The caller warns of all flags, old and new.
        return fit.update(rows, **reader.high_low(files, returns.columns, fit.model))


def _table(fit: "jv.Fit", ahead: "jv.Forecast", level: float, method: str) -> "pd.DataFrame":
    import pandas as pd

    columns = {
        "mean": ahead.mean,
        "volatility": ahead.volatility,
        "value_at_risk": ahead.value_at_risk(level, method),
        "expected_shortfall": ahead.expected_shortfall(level, method),
    }
    steps = columns["mean"].columns
    labels = {
        "series": fit.status.index.to_flat_index().repeat(len(steps)),
        "status": fit.status.to_numpy().repeat(len(steps)),
        "step": list(steps) * len(fit),
    }
    table = pd.DataFrame(labels | {name: x.to_numpy().ravel() for name, x in columns.items()})
    texts = fit.flags, fit.flag_details, fit.at_bound
    return table.assign(**{str(each.name): each.to_numpy().repeat(len(steps)) for each in texts})
