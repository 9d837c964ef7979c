"""`rolling_har`: out-of-sample HAR forecasts from a rolling or expanding estimation window."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flags, warn_of_flags
from jaxvol._util.ragged import row_chunks
from jaxvol._util.schedule import RefitPlan, Schedule
from jaxvol._util.status import Status, Statuses, labelled, warn_of_statuses
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_choice, require_count
from jaxvol.data.align import warn_of
from jaxvol.data.data_flags import without_ended
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.realised.har_fit import HARResult
from jaxvol.realised.har_regression import (
    HAR_MEANINGS,
    MAX_LEVERAGE,
    Regressions,
    explanations,
    har_flags,
    insanity_filter,
    predict,
    regress_windows,
    warn_of_jensen_bias,
    warn_of_replaced,
)
from jaxvol.realised.har_sample import HARModel, Sample
from jaxvol.results.base import Refitted
from jaxvol.results.display import status_counts
from jaxvol.risk.forecast_comparison import forecast_losses

_LOSSES = ("qlike", "squared", "absolute")


class _Refits(NamedTuple):
    """One row for each refit, and then series x time.

    Attributes:
        rows: The first row of the data that each refit forecasts.
    """

    series: Indices
    rows: Indices
    status: Statuses
    params: Floats
    variance: Floats
    replaced: Mask


def _refit(sample: Sample, plan: RefitPlan, horizon: int) -> tuple[_Refits, Regressions]:
    """Return the refits with their forecasts, and for each series what its flags rest on."""
    refits, notable = [], []
    for chunk in row_chunks(*sample.data.shape):
        part, regressions = _refit_chunk(sample.take(chunk), plan, horizon)
        refits.append(part._replace(series=part.series + chunk.start))
        notable.append(regressions)
    return (
        _Refits._make(map(np.concatenate, zip(*refits, strict=True))),
        Regressions._make(map(np.concatenate, zip(*notable, strict=True))),
    )


def _refit_chunk(sample: Sample, plan: RefitPlan, horizon: int) -> tuple[_Refits, Regressions]:
    # A window needs a value to forecast, `horizon` steps after its end.
    lengths = sample.lengths - horizon + 1
    windows, daily = plan.schedule(lengths), replace(plan, refit_every=1).schedule(lengths)
    lead, steps = sample.model.lead_and_steps(horizon)
    widest = len(sample.data.dates) if plan.expanding else plan.window
    regressions = regress_windows(sample.design, windows, widest, lead)
    in_force = windows.in_force(regressions.status == Status.CONVERGED)

    def keys(of: Schedule) -> Indices:
        return of.series * len(sample.data.dates) + of.end

    latest = np.searchsorted(keys(windows), keys(daily), side="right") - 1
    known = in_force[latest] >= 0
    latest = latest[known]
    origins = Schedule(daily.series[known], windows.start[latest], daily.end[known])
    raw = predict(sample, regressions, origins, in_force[latest], steps)
    forecasts, replaced = insanity_filter(sample, origins, raw)
    targets = origins.series, origins.end + horizon - 1
    refits = _Refits(
        windows.series,
        sample.rows_at(windows.series, windows.end + horizon - 1),
        regressions.status.astype(np.int8),
        np.where(in_force[:, None] >= 0, regressions.params[in_force], np.nan),
        sample.on_dates(*targets, forecasts[:, 0]),
        sample.on_dates(*targets, replaced[:, 0].astype(float)) > 0,
    )
    return refits, _notable(windows, regressions, len(sample.lengths))


def _notable(windows: Schedule, regressions: Regressions, count: int) -> Regressions:
    """Return each series' last persistence, and the outlier that most dominated a refit."""
    notable = Regressions.empty(count, 0)
    good = regressions.status == Status.CONVERGED
    notable.persistence[windows.series[good]] = regressions.persistence[good]
    dominated = np.flatnonzero(regressions.leverage > MAX_LEVERAGE)
    dominated = dominated[
        np.argsort(regressions.leverage[dominated])
    ]  # The last to be assigned stays.
    notable.peak[windows.series[dominated]] = regressions.peak[dominated]
    notable.leverage[windows.series[dominated]] = regressions.leverage[dominated]
    return notable


class RollingHAR(HARResult, Refitted):
    """Forecasts of a realised measure, each from a fit to earlier values alone.

    Tables over time are dates x series, with NaN before a series' first forecast and on the days
    that it passes over. Tables of the refits have the rows (series, date), where the date is the
    first that the refit forecasts. Any refit can raise the flag "jump", and the last "integrated".
    """

    def __init__(self, sample: Sample, refits: _Refits, notable: Regressions, horizon: int) -> None:
        self._sample, self._data, self._refits = sample, sample.data, refits
        self._regressions, self._horizon = notable, horizon

    def __repr__(self) -> str:
        statuses = status_counts(labelled(self._statuses))
        what = f"{self.model} on {len(self._data.names):,} series, {self.horizon:,} ahead"
        return f"<RollingHAR {what}; refits: {statuses or 'none'}>"

    @property
    def horizon(self) -> int:
        """How many observations before its date each forecast was made."""
        return self._horizon

    @property
    def variance(self) -> FrameOrSeries:
        """The forecast of each day's measure, dates x series."""
        return self._data.over_time(self._refits.variance)

    @property
    def volatility(self) -> FrameOrSeries:
        """The square root of `variance`."""
        return self._data.over_time(np.sqrt(self._refits.variance))

    @property
    def replaced(self) -> FrameOrSeries:
        """Whether the insanity filter replaced each forecast, dates x series."""
        return self._data.over_time(self._refits.replaced.astype(float)) > 0

    @property
    def params(self) -> pd.DataFrame:
        """The parameters in force from each refit on. One that failed keeps the last good ones.

        HARQ's are those of its direct regression at the horizon.
        """
        names = self._sample.model.param_names
        return pd.DataFrame(self._refits.params, self._index, names, copy=True)

    def losses(self, kind: str = "qlike") -> FrameOrSeries:
        """Return each forecast's loss, for `jv.risk.diebold_mariano`.

        Args:
            kind: For a measure x and its forecast h, "qlike" is `ln h + x / h` (Patton 2011),
                "squared" is `(x - h) ** 2`, and "absolute" is `(sqrt(x) - sqrt(h)) ** 2`.

        Returns:
            Dates x series, with NaN where there is no forecast.

        Examples:
            >>> x = np.random.default_rng(0).gamma(4, size=(300, 2))
            >>> rolling_har(x, window=250).losses().count().tolist()
            [50, 50]
        """
        require_choice("kind", kind, _LOSSES)
        losses = np.empty(self._data.shape)
        for rows in row_chunks(*losses.shape):
            measure = np.where(self._sample.usable[rows], self._data.values[rows], np.nan)
            volatility = np.sqrt(self._refits.variance[rows])
            losses[rows] = forecast_losses(np.sqrt(measure), volatility)[kind]
        return self._data.over_time(losses)

    @property
    def _refit_series(self) -> Indices:
        return self._refits.series

    @property
    def _refit_rows(self) -> Indices:
        return self._refits.rows

    @property
    def _statuses(self) -> Statuses:
        return self._refits.status

    def _take(self, rows: Indices, *, single: bool) -> Self:
        old = self._refits
        kept, series = self._refits_of(rows)
        refits = _Refits(
            series=series,
            rows=old.rows[kept],
            status=old.status[kept],
            params=old.params[kept],
            variance=old.variance[rows],
            replaced=old.replaced[rows],
        )
        sample = self._sample.take(rows, single=single)
        return type(self)(sample, refits, self._regressions.take(rows), self._horizon)


def rolling_har(
    x: Any,
    model: str = "har",
    *,
    window: int,
    refit_every: int = 1,
    expanding: bool = False,
    test_size: int | None = None,
    horizon: int = 1,
    quarticity: Any = None,
    lags: Sequence[int] = (1, 5, 22),
) -> RollingHAR:
    """Refit a HAR model (Corsi 2009) on a window that moves through each series, and forecast.

    All counts are of a series' own usable values. Each refit is `har` on its window, and its
    forecasts are those of `HARFit.forecast`. The insanity filter takes its range and its mean from
    the window's start up to the day on which the forecast is made.

    Args:
        x, model, quarticity, lags: As in `har`.
        window: How many values each fit sees, its lags among them; or the first, if expanding.
        refit_every: How many values pass between refits. Meanwhile the last estimates are used.
        expanding: Keep the window's start at the series' first value.
        test_size: Forecast only this many last values. By default, all after the first window.
        horizon: Row t of the results is the forecast of that one day, made this many values before.

    Returns:
        The forecasts, as dates x series, and the estimates of each refit.

    Examples:
        >>> x = np.random.default_rng(0).gamma(4, size=(300, 2))
        >>> rolling_har(x, window=250, refit_every=25).variance.dropna().shape
        (50, 2)
    """
    plan = RefitPlan(window, refit_every, expanding, test_size)
    horizon = require_count("horizon", horizon)
    sample = Sample.read(HARModel.of(model, lags), x, quarticity)
    _require_room(sample, plan, horizon)
    refits, notable = _refit(sample, plan, horizon)
    _warn(sample, plan.window + horizon, refits, har_flags(sample, notable))
    return RollingHAR(sample, refits, notable, horizon)


def _require_room(sample: Sample, plan: RefitPlan, horizon: int) -> None:
    model, rows = sample.model, len(sample.data.dates)
    if plan.window < (least := model.min_length + model.lead_and_steps(horizon)[0] - 1):
        raise ValueError(f"window is {plan.window:,}, and {model} needs at least {least:,}.")
    if plan.window + horizon > rows:
        raise ValueError(
            f"window is {plan.window:,} and horizon {horizon:,}, which leaves none of the "
            f"{rows:,} rows to forecast. Give a shorter window or more data."
        )


def _warn(sample: Sample, needed: int, refits: _Refits, flags: Flags) -> None:
    data = sample.data
    short = sample.lengths < needed
    warn_of(data, short, f"there are fewer than {needed:,} usable values, and so no forecasts.")
    if refits.status.any():
        reasons = {
            status: f"They keep their series' last good parameters, if any. {text}"
            for status, text in explanations(sample.model).items()
        }
        warn_of_statuses(refits.status, data.names[refits.series], reasons, "refits")
    warn_of_flags(without_ended(flags), data.names, ~short, HAR_MEANINGS)
    warn_of_replaced(data, refits.replaced, refits.variance)
    if sample.model.in_logs:
        warn_of_jensen_bias(data, refits.variance)
