"""Refitting on windows of each series, all windows in one batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.schedule import Schedule
from jaxvol._util.status import succeeded
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.job import Job
from jaxvol.estimation.prepare import dataset_of, pack
from jaxvol.estimation.user_params import ParamValues
from jaxvol.parallel.chunks import CELLS_PER_CHUNK, chunk_size_for, slices, split
from jaxvol.parallel.executors import Task
from jaxvol.parallel.runner import Work
from jaxvol_kernels import Panel

# A cold start comes at least this often, in returns; the windows between are warm-started from it.
_COLD_EVERY = 10


@dataclass(frozen=True)
class Windows:
    """A job's data, cut by a schedule. Only a chunk of windows is ever held in memory."""

    job: Job
    schedule: Schedule

    @cached_property
    def _packed(self) -> Panel:
        return pack(self.job.data)

    @cached_property
    def _days(self) -> Indices:
        """The row of the data at which each packed return lies."""
        return np.nonzero(~np.isnan(self.job.data.values))[1].astype(np.int32)

    def dates(self, places: Indices) -> pd.Index:
        """Return the label of one place in each window's series."""
        return self.job.data.dates[self.rows(places)]

    def rows(self, places: Indices) -> Indices:
        return self._days[self._packed.offsets[self.schedule.series] + places]

    def part(self, series: slice) -> tuple["Windows", Indices]:
        """Return the windows of some series, and their numbers among these."""
        ids, start, end = self.schedule
        rows = np.flatnonzero((ids >= series.start) & (ids < series.stop))
        schedule = Schedule(ids[rows] - series.start, start[rows], end[rows])
        return Windows(self.job.part(series), schedule), rows

    def samples(self) -> Iterator[Mask]:
        """Yield for each window the rows of the data that it holds."""
        for series, start, end in zip(*self.schedule, strict=True):
            sample = np.zeros(len(self.job.data.dates), dtype=bool)
            sample[self._days[self._packed.offsets[series] :][start:end]] = True
            yield sample

    def cold(self, warm_start: bool) -> Mask:
        """Flag the windows that are searched from scratch. Each other starts from the last such."""
        end, firsts = self.schedule.end, self.schedule.first_of_series
        numbers = np.arange(len(end))
        # A start from a later window would let the future choose among a likelihood's maxima.
        period = (end - end[firsts]) // _COLD_EVERY if warm_start else numbers
        return (numbers == firsts) | (np.diff(period, prepend=-1) != 0)

    def work(self, warm_start: bool) -> tuple[Work, Estimates]:
        """Return the refits as work, and the estimates that it fills.

        An item is a cold window and the warm ones that start from it.
        """
        cold, (series, start, end) = self.cold(warm_start), self.schedule
        edges = np.append(np.flatnonzero(cold), len(cold))
        estimates = self._estimator.empty_estimates(len(cold))

        def rows_of(items: slice) -> slice:
            return slice(edges[items.start], edges[items.stop])

        def task(items: slice) -> Task:
            rows = rows_of(items)
            first, last = series[rows][[0, -1]]
            schedule = Schedule(series[rows] - first, start[rows], end[rows])
            return partial(_refit, self.job.part(slice(first, last + 1)), schedule, cold[rows])

        def keep(items: slice, result: dict[str, Any]) -> None:
            estimates.put(rows_of(items), Estimates.from_stored(result))

        count = len(edges) - 1
        length = max(np.max(end - start, initial=0), self.job.data.values.size // max(count, 1))
        return Work(count, length, task, keep, engine=self._estimator.engine), estimates

    @property
    def _estimator(self) -> Estimator:
        """The job's estimator, without the standard errors that no refit reports."""
        return replace(self.job.estimator, with_covariance=False)

    def estimate(self, cold: Mask, first: Estimates | None = None) -> Estimates:
        """Fit every window. `first` holds each series' first estimates, if they are known."""
        job, (series, start, end) = self.job, self.schedule
        estimator, names = self._estimator, job.model.param_names
        numbers, firsts = np.arange(len(series)), self.schedule.first_of_series
        anchors = np.maximum.accumulate(np.where(cold, numbers, 0))
        estimates = estimator.empty_estimates(len(series))
        known = (numbers == firsts) & (first is not None)
        if first is not None:
            bare = first._replace(covariances=first.covariances[:, :0])
            estimates.put(numbers[known], bare.take(series[known]))

        cells = estimator.engine.capacity or CELLS_PER_CHUNK
        max_size = chunk_size_for(np.max(end - start, initial=0), cells)
        for chosen in (numbers[cold & ~known], numbers[~cold]):
            for chunk in split(0, len(chosen), max_size):
                rows = chosen[chunk]
                given = job.start.take(series[rows])
                if not cold[rows[0]]:
                    anchor = estimates.take(anchors[rows])
                    anchor.params[~succeeded(anchor.status)] = np.nan
                    given = ParamValues(names, anchor.params, True, anchor.second_maximum)
                raw = self._cut(series[rows], start[rows], end[rows])
                estimates.put(rows, estimator.fit(raw, job.fixed[series[rows]], given, job.solver))
        return estimates

    def in_force(self, estimates: Estimates) -> Indices:
        """Return for each window the last of its series so far that converged, or -1."""
        return self.schedule.in_force(succeeded(estimates.status))

    def ahead(
        self,
        estimates: Estimates,
        count: int,
        measure: Callable[[FittedState], tuple[Floats, Mask]],
    ) -> tuple[Floats, Mask]:
        """Return count x series x time, and which series had a window that `measure` flagged.

        `measure` gets good windows as the series of one fit, whose later rows run up to the next
        good window. It returns count x window x those rows, and a flag for each window.
        """
        on_dates = np.full((count, *self.job.data.shape), np.nan)
        flagged = np.zeros(on_dates.shape[1], dtype=bool)
        for series, end, fitted in self._fitted_windows(estimates):
            values, flags = measure(fitted)
            window, step = np.nonzero(~np.isnan(fitted.later[0].values))
            days = self._days[self._packed.offsets[series[window]] + end[window] + step]
            on_dates[:, series[window], days] = values[:, window, step]
            flagged[series[flags]] = True
        return on_dates, flagged

    def _fitted_windows(
        self, estimates: Estimates
    ) -> Iterator[tuple[Indices, Indices, FittedState]]:
        good = np.flatnonzero(succeeded(estimates.status))
        series, start, end = (values[good] for values in self.schedule)
        followed = np.diff(series, append=-1) == 0
        until = np.where(followed, np.roll(end, -1), self._packed.lengths[series])
        longest = np.max(end - start, initial=0) + np.max(until - end, initial=0)
        for rows in slices(len(good), longest):
            raw = self._cut(series[rows], start[rows], end[rows])
            later = dataset_of(self._cut(series[rows], end[rows], until[rows]))
            # The windows that hold an infinity fail, and the filter steps over it meanwhile.
            later.values[np.isinf(later.values)] = np.nan
            own = estimates.take(good[rows])
            fitted = FittedState(dataset_of(raw), self.job.estimator, own, (later,), raw=raw)
            yield series[rows], end[rows], fitted

    def _cut(self, series: Indices, start: Indices, end: Indices) -> Panel:
        """Return these windows. They share the series' rows, which a device gets only once."""
        packed = self._packed
        return Panel(
            packed.rows, packed.offsets[series] + start, end - start, np.empty((len(end), 0))
        )


def _refit(job: Job, schedule: Schedule, cold: Mask) -> dict[str, Any]:
    return Windows(job, schedule).estimate(cold).to_stored()
