"""`HARForecast`: forecasts of a realised measure, labelled."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flags, warn_of_flags
from jaxvol._util.limits import require_cells
from jaxvol._util.schedule import Schedule
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_count
from jaxvol.data.dataset import Dataset, FrameOrSeries, SeriesOrScalar, labels_at
from jaxvol.data.frequency import periods_per_year, require_periods
from jaxvol.realised.har_flags import HAR_MEANINGS, har_flags
from jaxvol.realised.har_prediction import insanity_filter, predict, warn_of_replaced
from jaxvol.realised.har_regression import Regressions, regress
from jaxvol.realised.har_sample import Sample
from jaxvol.results.base import PerSeries


@dataclass(frozen=True, repr=False, eq=False)
class HARForecast(PerSeries):
    """The expected measure, as series x step, with steps from 1 to the horizon.

    Attributes:
        is_cumulative: Whether this is the forecast of sums that `cumulative` gives.
    """

    _data: Dataset
    _sample: Sample
    _found: Regressions
    _daily: Floats
    _replaced: Mask
    _periods_per_year: float | None
    is_cumulative: bool = False

    def __repr__(self) -> str:
        count, steps = self._daily.shape
        what = f"{'cumulative ' * self.is_cumulative}variance of {count:,} series"
        return f"<HARForecast of the {what}, {steps:,} ahead, {self._sample.model}>"

    @property
    def cumulative(self) -> "HARForecast":
        """The forecast of the sum of the measure up to each step."""
        return replace(self, is_cumulative=True)

    @property
    def variance(self) -> FrameOrSeries:
        """The expected measure, which is positive, or NaN for a series without estimates."""
        return self._labelled(self._variance)

    @property
    def volatility(self) -> FrameOrSeries:
        """The square root of `variance`."""
        return self._labelled(np.sqrt(self._variance))

    @property
    def annualised_volatility(self) -> FrameOrSeries:
        """The volatility times the root of the periods a year, over that of the periods summed."""
        periods = self._steps.to_numpy() if self.is_cumulative else 1
        return self._labelled(np.sqrt(self._variance / periods * self._frequencies()[:, None]))

    @property
    def periods_per_year(self) -> SeriesOrScalar:
        """Each series' observations a year: as given, or else inferred from its dates."""
        return self._data.by_series(self._frequencies(), "periods_per_year")

    @property
    def origin(self) -> SeriesOrScalar:
        """The date of each series' last usable value, from which the steps count."""
        data = self._data
        return data.by_series(labels_at(data.dates, self._sample.last_rows), "origin")

    @property
    def replaced(self) -> FrameOrSeries:
        """Whether the insanity filter replaced each forecast, or if cumulative any in its sum."""
        marks = self._replaced.cumsum(axis=1) if self.is_cumulative else self._replaced
        return self._labelled(marks.astype(float)) > 0

    @property
    def _flags(self) -> Flags:
        return har_flags(self._sample, self._found)

    def _take(self, rows: Indices, *, single: bool) -> Self:
        sample = self._sample.take(rows, single=single)
        return replace(
            self,
            _data=sample.data,
            _sample=sample,
            _found=self._found.take(rows),
            _daily=self._daily[rows],
            _replaced=self._replaced[rows],
        )

    def _overview(self) -> FrameOrSeries:
        return self._data.by_column(self._variance, self._steps.rename("variance at step"))

    @property
    def _variance(self) -> Floats:
        return self._daily.cumsum(axis=1) if self.is_cumulative else self._daily

    @property
    def _steps(self) -> pd.Index:
        return pd.RangeIndex(1, self._daily.shape[1] + 1, name="step")

    def _labelled(self, values: Floats) -> FrameOrSeries:
        return self._data.by_column(values, self._steps)

    def _frequencies(self) -> Floats:
        if self._periods_per_year is not None:
            return np.full(len(self._daily), float(self._periods_per_year))
        if (inferred := periods_per_year(self._data)) is None:
            raise ValueError(
                "x has no dates, from which to tell how many values make a year. "
                "Say so, as in forecast(10, periods_per_year=252)."
            )
        return inferred


def forecast(
    sample: Sample, found: Regressions, horizon: int, per_year: float | None
) -> HARForecast:
    horizon, data = require_count("horizon", horizon), sample.data
    require_cells(series=len(data.names), horizon=horizon)
    require_periods(per_year)
    fitted = found.status == Status.CONVERGED
    series = np.flatnonzero(fitted)
    origins = Schedule(series, np.zeros_like(series), sample.lengths[series])
    if sample.model.has_quarticity:
        # A step too far ahead for a regression stays NaN, which the filter replaces.
        raw = np.full((len(series), horizon), np.nan)
        for step in range(min(horizon, len(data.dates))):
            direct = regress(sample.design, lead=step + 1)[0] if step else found
            raw[:, step] = predict(sample, direct, origins, series)[:, 0]
    else:
        raw = predict(sample, found, origins, series, horizon, horizon)
    daily = np.full((len(fitted), horizon), np.nan)
    replaced = np.zeros(daily.shape, dtype=bool)
    daily[series], replaced[series] = insanity_filter(sample, origins, raw)
    warn_of_flags({"ended": sample.ended()}, data.names, fitted, HAR_MEANINGS)
    warn_of_replaced(data, replaced, daily)
    return HARForecast(data, sample, found, daily, replaced, per_year)
