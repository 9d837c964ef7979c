"""`rolling`: out-of-sample forecasts from a rolling or expanding estimation window."""

import os
from functools import partial
from typing import Any

import numpy as np

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.schedule import RefitPlan
from jaxvol._util.status import EXPLANATIONS, Status, succeeded, warning_for
from jaxvol._util.validation import require_bool
from jaxvol.data.data_flags import without_ended
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.flags import unexpected
from jaxvol.estimation.job import Job, checkpoint_key
from jaxvol.evaluation.rolling_result import Rolling
from jaxvol.evaluation.windows import Windows
from jaxvol.models.model import Model
from jaxvol.parallel.runner import Runner
from jaxvol.univariate.fitting import as_dataset, plan, read_settings
from jaxvol.warnings import warn_of_series


def rolling(
    data: Any,
    model: Model | str = "garch(1,1)",
    *,
    window: int,
    refit_every: int = 1,
    expanding: bool = False,
    test_size: int | None = None,
    warm_start: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | str = "auto",
    **settings: Any,
) -> Rolling:
    """Refit a model on a window that moves through each series, and forecast beyond it.

    All counts are of a series' own returns, so gaps and late starts do not shorten a window.

    Args:
        data, model: As in `fit`.
        window: How many returns each fit sees; or the first, if the window is expanding.
        refit_every: How many returns pass between refits. Meanwhile the last fit filters them.
        expanding: Keep the window's start at the series' first return.
        test_size: Forecast only this many last returns. By default, all after the first window.
        warm_start: Search from scratch every 10 returns, and start the refits between from there.
            Without it, each refit is exactly `fit` on its window.
        executor, checkpoint, chunk_size, progress, settings: As in `fit`.
    """
    refits = RefitPlan(window, refit_every, expanding, test_size)
    require_bool("warm_start", warm_start)
    runner = Runner(progress, executor, checkpoint, chunk_size, settings.get("threads"))
    dataset = as_dataset(data)
    spec, given = read_settings(model, settings)
    job = plan(dataset, spec, given, refits.repeats(len(dataset.dates)))
    given.warn_of_unused([job.model])
    return run_rolling(job, refits, runner, warm_start=bool(warm_start))


def run_rolling(job: Job, refits: RefitPlan, runner: Runner, *, warm_start: bool = True) -> Rolling:
    """Do the work of `rolling`, whose arguments have been read and checked."""
    if refits.window >= len(job.data.dates):
        raise ValueError(
            f"window is {refits.window:,}, which leaves none of the {len(job.data.dates):,} rows "
            "to forecast. Give a shorter window or more data."
        )
    lengths = job.data.lengths
    windows = Windows(job, refits.schedule(lengths))
    work, estimates = windows.work(warm_start)
    key = partial(
        checkpoint_key,
        "rolling",
        [job],
        window=refits.window,
        refit_every=refits.refit_every,
        expanding=refits.expanding,
        test_size=refits.test_size,
        warm_start=warm_start,
    )
    runner.run(str(job.model), [work], key)
    _warn_of_windows(windows, estimates, refits.window)
    result = Rolling(windows, estimates)
    forecast = np.isin(np.arange(len(lengths)), windows.schedule.series)
    warn_of_flags(without_ended(unexpected(result._flags, job.model)), job.data.names, forecast)
    return result


def _warn_of_windows(windows: Windows, estimates: Estimates, window: int) -> None:
    names, series = windows.job.data.names, windows.schedule.series
    every = np.arange(len(names))
    message = (
        f"$count series ($names) have no more than the window's {window:,} returns, and so no "
        "forecasts."
    )
    warn_of_series(names, ~np.isin(every, series), message)
    for status in map(Status, np.unique(estimates.status[~succeeded(estimates.status)])):
        message = (
            f"$count refits ended as {status.label!r} (of $names), and keep their series' last "
            f"good parameters. {EXPLANATIONS[status]}"
        )
        warn_of_series(names[series], estimates.status == status, message, warning_for(status))
