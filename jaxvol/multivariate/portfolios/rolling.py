"""`rolling_portfolio`: a portfolio's risk out of sample."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.progress import progress_bar
from jaxvol._util.schedule import RefitPlan, usual_window
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_bool, require_choice
from jaxvol.data.data_flags import data_flags
from jaxvol.data.inputs import input_flags
from jaxvol.data.row_dates import show_label
from jaxvol.data.unit_checks import Reading
from jaxvol.data.weights import read_weights
from jaxvol.estimation.job import Job
from jaxvol.forecasting.predictive import ForecastSettings
from jaxvol.models.model import Model
from jaxvol.multivariate.fitting import DEFAULT_MARGINS
from jaxvol.multivariate.portfolios.holdings import Conversion
from jaxvol.multivariate.portfolios.portfolio import Portfolio
from jaxvol.multivariate.portfolios.rolling_result import (
    Record,
    RollingPortfolio,
    Strategy,
    WalkForward,
)
from jaxvol.multivariate.result import Covariance
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.state import CovarianceState, NoForecastError, minimum_variance
from jaxvol.multivariate.two_stage import require_size
from jaxvol.univariate.fitting import as_dataset, plan, read_settings
from jaxvol.warnings import DataWarning, warn, warn_of_series

# The end of the first window is forecast too, so that the first day already has a correction.
_WARM_UP_SHARE, _WARM_UP_DAYS, _WARM_UP_REFITS = 0.2, 126, 6


def rolling_portfolio(
    data: Any,
    weights: Any,
    window: int = 1250,
    refit_every: int = 21,
    *,
    model: str = Settings.model,
    margins: Model | str = DEFAULT_MARGINS,
    shrinkage: str = Settings.shrinkage,
    likelihood: str = Settings.likelihood,
    dist: str = Settings.dist,
    decay: float = Settings.decay,
    min_obs: int = Settings.min_obs,
    expanding: bool = False,
    test_size: int | None = None,
    correct: bool = True,
    log: bool | None = None,
    percent: bool | None = None,
    money: bool | None = None,
    progress: bool | str = "auto",
    **settings: Any,
) -> RollingPortfolio:
    """Refit a covariance on a moving window, and forecast a portfolio's risk one day at a time.

    Nothing about a day rests on that day or a later one. The weights are restored every day.

    Args:
        data: Returns, as in `fit`.
        weights: As in `Covariance.portfolio`, and then only those series are fitted. Or, chosen
            at each refit among the series that can be used, "minimum_variance" (over
            `refit_every` days), "equal", or a function from a `Covariance` to weights.
        window: How many rows each fit sees; or the first, if the window is `expanding`.
        refit_every: How many rows pass between refits. Meanwhile the last fit filters them.
        model, margins, shrinkage, likelihood, dist, decay, min_obs: As in `fit_covariance`.
        test_size: Forecast only this many last rows. By default, all after the first window.
        correct: Scale each day's volatility by the ratio of earlier errors to their forecasts.
        log, percent, money: As in `Covariance.portfolio`.
        progress, settings: As in `fit`.

    Returns:
        A `RollingPortfolio`, with each day's return, forecast volatility and value at risk.

    Examples:
        >>> import jaxvol as jv
        >>> garch = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> y = jv.simulate("garch", garch, 1000, 4, seed=0).returns
        >>> returns = y.iloc[:, 1:].add(y.iloc[:, 0], axis=0).set_axis(["A", "B", "C"], axis=1)
        >>> past = jv.rolling_portfolio(returns, "minimum_variance", window=800, refit_every=100)
        >>> past.weights.shape, len(past.refits)
        ((200, 3), 2)
    """
    covariance = Settings(model, shrinkage, likelihood, dist, decay, min_obs)
    refits = RefitPlan(window, refit_every, expanding, test_size)
    require_bool("correct", correct)
    spec, given = read_settings(margins, settings)
    job = plan(as_dataset(data, spec.zeros), spec, given)
    return _walk(job, weights, covariance, refits, correct, log, percent, money, progress)


def _walk(
    job: Job,
    weights: Any,
    settings: Settings,
    refits: RefitPlan,
    correct: bool,
    log: bool | None,
    percent: bool | None,
    money: bool | None,
    progress: bool | str,
) -> RollingPortfolio:
    _require_rollable(job, settings, refits.window)
    first, every = int(refits.first_forecast(len(job.data.dates))), refits.refit_every
    held = job
    if isinstance(weights, str) or callable(weights):
        strategy = _strategy(weights, every)
    else:
        series, amounts = read_weights(weights, job.data.names)
        held, strategy = job.part(series), partial(_fixed, amounts)
    require_size(len(held.data.names), settings)
    conversion = Conversion(Reading.of(job.data.during(slice(first)), percent, log))
    walk, length = WalkForward(held, settings, strategy, conversion), len(job.data.dates)
    record = Record.empty(walk, first, refits, correct, money)
    warm_up = min(int(_WARM_UP_SHARE * refits.window), _WARM_UP_DAYS) if correct else 0
    step = max(every, math.ceil(warm_up / _WARM_UP_REFITS))
    starts = [*range(first - warm_up, first, step), *range(first, length, every)]
    refusals = {}
    with progress_bar(progress, f"{settings.model} refits", len(starts)) as advance:
        for done, (start, stop) in enumerate(pairwise([*starts, length]), 1):
            try:
                record.add(slice(start, stop))
            except NoForecastError as error:
                if start >= first:
                    refusals[start] = error
            advance(done)
    _report(record, refusals)
    return RollingPortfolio(record)


def backtest_of(
    book: Portfolio,
    window: int | None = None,
    refit_every: int = 21,
    *,
    test_size: int | None = None,
    money: bool | None = None,
    progress: bool | str = "auto",
) -> RollingPortfolio:
    """Roll a portfolio's own weights, model and data. A short history has half as its window."""
    state, conversion = book._holdings.state, book._holdings.conversion
    job = plan(state.margins.data, state.margins.spec)
    window = window or usual_window(len(job.data.dates), 1_250)
    return _walk(
        job,
        book.weights,
        replace(state.settings, percent=None),
        RefitPlan(window, refit_every, test_size=test_size),
        correct=True,
        log=conversion.log,
        percent=conversion.reading.percent,
        money=money,
        progress=progress,
    )


def _require_rollable(job: Job, settings: Settings, window: int) -> None:
    length = len(job.data.dates)
    if not settings.min_obs <= window < length:
        raise ValueError(
            f"window is {window:,}, but must be at least min_obs ({settings.min_obs}) and leave "
            f"some of the {length:,} rows to forecast. Give another window, or more data."
        )
    if job.model.n_regressors:
        raise ValueError(
            "A rolling portfolio cannot have regressors, whose future values it would need. "
            "Leave out x and variance_x."
        )


def _strategy(weights: Any, every: int) -> Strategy:
    if callable(weights):
        return partial(_chosen_by, weights)
    named: dict[str, Strategy] = {
        "minimum_variance": partial(_of_least_variance, every),
        "equal": _equal,
    }
    require_choice("weights", weights, named)
    return named[weights]


def _fixed(weights: Floats, state: CovarianceState) -> tuple[Indices, Floats]:
    return np.arange(len(weights)), weights


def _chosen_by(
    choose: Callable[[Covariance], Any], state: CovarianceState
) -> tuple[Indices, Floats]:
    return read_weights(choose(Covariance(state)), state.margins.data.names)


def _of_least_variance(horizon: int, state: CovarianceState) -> tuple[Indices, Floats]:
    series, covariance = state.outlook(ForecastSettings(horizon), state.n_rows)
    return series, minimum_variance(covariance)


def _equal(state: CovarianceState) -> tuple[Indices, Floats]:
    series = state.usable_after(state.n_rows)
    return series, np.full(len(series), 1 / len(series))


def _report(record: Record, refusals: dict[int, NoForecastError]) -> None:
    data = record.walk.job.data
    if not record.refits:
        raise NoForecastError(f"No refit could forecast the portfolio. {refusals[max(refusals)]}")
    if refusals:
        dates = [show_label(data.dates[start]) for start in (min(refusals), max(refusals))]
        warn(
            f"{len(refusals):,} refits, from {dates[0]} to {dates[1]}, could not forecast the "
            f"whole portfolio, so their days are NaN. {refusals[min(refusals)]}",
            DataWarning,
        )
    message = (
        "$count series ($names) shared no dates with the others at some refits, and were then not "
        "held. Put all series on one calendar."
    )
    warn_of_series(data.names, record.unlinked, message)
    flags = data_flags(data, autoregressive=bool(record.walk.job.model.mean.p))
    flags |= input_flags(data, record.walk.job.model)
    warn_of_flags(flags, data.names, np.nansum(np.abs(record.weights), axis=0) > 0)
