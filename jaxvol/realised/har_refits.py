"""The refits and forecasts of `rolling_har`, made for a chunk of series at a time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.schedule import RefitPlan, Schedule
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.realised.har_flags import MAX_LEVERAGE
from jaxvol.realised.har_prediction import insanity_filter, predict
from jaxvol.realised.har_regression import Regressions, regress_windows
from jaxvol.realised.har_sample import Sample


class Refits(NamedTuple):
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


def refit(sample: Sample, plan: RefitPlan, horizon: int) -> tuple[Refits, Regressions]:
    """Return the refits with their forecasts, and for each series what its flags rest on."""
    parts, notable = [], []
    for chunk in row_chunks(*sample.data.shape):
        part, found = _refit_chunk(sample.take(chunk), plan, horizon)
        parts.append(part._replace(series=part.series + chunk.start))
        notable.append(found)
    refits = Refits._make(map(np.concatenate, zip(*parts, strict=True)))
    found = Regressions._make(map(np.concatenate, zip(*notable, strict=True)))
    return refits, found


def _refit_chunk(sample: Sample, plan: RefitPlan, horizon: int) -> tuple[Refits, Regressions]:
    # A window needs a value to forecast, `horizon` steps after its end.
    lengths = sample.lengths - horizon + 1
    windows, daily = plan.schedule(lengths), replace(plan, refit_every=1).schedule(lengths)
    lead, steps = sample.model.lead_and_steps(horizon)
    widest = len(sample.data.dates) if plan.expanding else plan.window
    found = regress_windows(sample.design, windows, widest, lead)
    in_force = windows.in_force(found.status == Status.CONVERGED)

    def keys(of: Schedule) -> Indices:
        return of.series * len(sample.data.dates) + of.end

    latest = np.searchsorted(keys(windows), keys(daily), side="right") - 1
    known = in_force[latest] >= 0
    latest = latest[known]
    origins = Schedule(daily.series[known], windows.start[latest], daily.end[known])
    raw = predict(sample, found, origins, in_force[latest], steps)
    forecasts, replaced = insanity_filter(sample, origins, raw)
    targets = origins.series, origins.end + horizon - 1
    refits = Refits(
        windows.series,
        sample.rows_at(windows.series, windows.end + horizon - 1),
        found.status.astype(np.int8),
        np.where(in_force[:, None] >= 0, found.params[in_force], np.nan),
        sample.on_dates(*targets, forecasts[:, 0]),
        sample.on_dates(*targets, replaced[:, 0].astype(float)) > 0,
    )
    return refits, _notable(windows, found, len(sample.lengths))


def _notable(windows: Schedule, found: Regressions, count: int) -> Regressions:
    """Return each series' last persistence, and the outlier that most dominated a refit."""
    notable = Regressions.empty(count, 0)
    good = found.status == Status.CONVERGED
    notable.persistence[windows.series[good]] = found.persistence[good]
    dominated = np.flatnonzero(found.leverage > MAX_LEVERAGE)
    dominated = dominated[np.argsort(found.leverage[dominated])]  # The last to be assigned stays.
    notable.peak[windows.series[dominated]] = found.peak[dominated]
    notable.leverage[windows.series[dominated]] = found.leverage[dominated]
    return notable
