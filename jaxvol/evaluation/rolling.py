"""`rolling`: out-of-sample forecasts from a rolling or expanding estimation window."""

import os
from typing import Any

import numpy as np

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.schedule import Schedule
from jaxvol._util.status import EXPLANATIONS, Status, succeeded, warning_for
from jaxvol._util.validation import require_count
from jaxvol.data.data_flags import without_ended
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.flags import unexpected
from jaxvol.estimation.job import checkpoint_key
from jaxvol.evaluation.rolling_result import Rolling
from jaxvol.evaluation.windows import Windows
from jaxvol.models.model import Model
from jaxvol.parallel.runner import Runner
from jaxvol.univariate.fitting import FitSettings, as_dataset, plan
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
    window, every = require_count("window", window), require_count("refit_every", refit_every)
    runner = Runner(progress, executor, checkpoint, chunk_size, settings.get("threads"))
    dataset = as_dataset(data)
    tested = (
        1
        if test_size is None
        else require_count("test_size", test_size) / max(len(dataset.dates), 1)
    )
    share = max(min(1 - window / max(len(dataset.dates), 1), tested), 0)
    job = plan(dataset, model, given := FitSettings.of(settings), share * window / every)
    given.warn_of_unused([job.model])
    if window >= len(job.data.dates):
        raise ValueError(
            f"window is {window:,}, which leaves none of the {len(job.data.dates):,} rows to "
            "forecast. Give a shorter window or more data."
        )
    lengths = job.data.lengths
    first = np.full_like(lengths, window)
    if test_size is not None:
        first = np.maximum(first, lengths - require_count("test_size", test_size))
    windows = Windows(job, Schedule.of(lengths, first, None if expanding else window, every))
    work, estimates = windows.work(warm_start)
    layout = {"window": window, "refit_every": every, "expanding": bool(expanding)}
    options = {**layout, "test_size": test_size, "warm_start": bool(warm_start)}
    runner.run(str(job.model), [work], lambda: checkpoint_key("rolling", [job], **options))
    _warn_of_windows(windows, estimates, window)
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
