"""`HARFit`: the results of a HAR regression, labelled."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flags, flag_names
from jaxvol._util.normal import std_errors_from
from jaxvol._util.schedule import Schedule
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_count
from jaxvol.data.dataset import FrameOrSeries, SeriesOrScalar
from jaxvol.realised.har_flags import HAR_MEANINGS, har_flags
from jaxvol.realised.har_forecast import HARForecast, forecast
from jaxvol.realised.har_prediction import is_biased, predict, warn_of_jensen_bias
from jaxvol.realised.har_regression import Regressions, regress
from jaxvol.realised.har_sample import Sample
from jaxvol.realised.har_summary import summary_sections
from jaxvol.results.base import Estimated
from jaxvol.results.display import status_counts


def regression_rows(sample: Sample) -> Indices:
    return np.maximum(sample.lengths - sample.model.lags[-1], 0)


def default_bandwidths(sample: Sample) -> Indices:
    """The rule of thumb of Newey and West (1994)."""
    return (4 * (regression_rows(sample) / 100) ** (2 / 9)).astype(np.int64)


class HARFit(Estimated):
    """Least-squares estimates of a HAR model, with inference, fitted values and forecasts.

    For one series given alone, or taken out with `har[name]`, results lose the series axis.
    Log-HAR's `params` are those of the regression in logs, and `to_frame` has rsquared and mse.
    """

    _flag_meanings = HAR_MEANINGS

    def __init__(self, sample: Sample, found: Regressions, covariances: Floats) -> None:
        self._sample, self._data, self._found = sample, sample.data, found
        self._default_covariances = covariances

    def __repr__(self) -> str:
        statuses = status_counts(self.status)
        flagged = np.count_nonzero(flag_names(self._flags, len(self)) != "")
        note = f"; {flagged:,} flagged" if flagged else ""
        return f"<HARFit {self.model} on {len(self):,} series: {statuses}{note}>"

    @property
    def model(self) -> str:
        """The model with its lags, such as "har(1,5,22)"."""
        return str(self._sample.model)

    @property
    def nobs(self) -> SeriesOrScalar:
        """The number of usable values, less the longest lag."""
        return self._data.by_series(regression_rows(self._sample), "nobs")

    @property
    def persistence(self) -> SeriesOrScalar:
        """The sum of the lags' coefficients; for HARQ, in the HAR that it nests."""
        return self._data.by_series(self._found.persistence.copy(), "persistence")

    @property
    def fitted_values(self) -> FrameOrSeries:
        """The expected measure given earlier days, dates x series, in the measure's own units.

        Unlike forecasts they are not filtered, so those of HAR and HARQ can be negative.
        """
        return self._data.over_time(self._fitted)

    @property
    def residuals(self) -> FrameOrSeries:
        """The measure less its fitted values, dates x series."""
        return self._data.over_time(self._data.values - self._fitted)

    @property
    def mse(self) -> SeriesOrScalar:
        """The mean square of `residuals`, so in the same units for every model."""
        return self._data.by_series(self._mean_squares[0].copy(), "mse")

    @property
    def rsquared(self) -> SeriesOrScalar:
        """One less `mse` over the variance of the measure on the same days."""
        return self._data.by_series(self._rsquared, "rsquared")

    def cov(self, bandwidth: int | None = None) -> pd.DataFrame:
        """Return the estimates' covariance (Newey and West 1987), with rows (series, parameter).

        Args:
            bandwidth: The number of lags with a Bartlett weight; 0 gives White's covariance. By
                default it is `4 (nobs / 100) ** (2 / 9)`, rounded down.
        """
        return self._cov_table(self._covariances(bandwidth))

    def std_errors(self, bandwidth: int | None = None) -> FrameOrSeries:
        """Return the standard errors from `cov`, series x parameter."""
        return self._by_parameter(std_errors_from(self._covariances(bandwidth)))

    def forecast(self, horizon: int = 1, *, periods_per_year: float | None = None) -> HARForecast:
        """Forecast each series' measure from its last usable value.

        HAR and log-HAR iterate the regression, and log-HAR adds half of each step's error variance
        before it takes the exponential. HARQ fits a direct regression for each step. A forecast
        outside the range of the sample's positive values is replaced by the sample's mean, with a
        warning (Bollerslev, Patton and Quaedvlieg 2016).

        Args:
            horizon: How many steps ahead.
            periods_per_year: For `annualised_volatility`. By default, inferred from the dates.
        """
        result = forecast(self._sample, self._found, horizon, periods_per_year)
        if self._sample.model.in_logs:
            values, chunks = self._data.values, self._data.chunks()
            biased = [is_biased(values[rows], self._fitted[rows]) for rows in chunks]
            warn_of_jensen_bias(self._data, np.concatenate([np.zeros(0, dtype=bool), *biased]))
        return result

    @property
    def _flags(self) -> Flags:
        return har_flags(self._sample, self._found)

    def _take(self, rows: Indices, *, single: bool) -> Self:
        sample, covariances = self._sample.take(rows, single=single), self._default_covariances
        return type(self)(sample, self._found.take(rows), covariances[rows])

    @property
    def _param_names(self) -> Sequence[str]:
        return self._sample.model.param_names

    @property
    def _params(self) -> Floats:
        return self._found.params

    @property
    def _statuses(self) -> Statuses:
        return self._found.status.astype(np.int8)

    def _figures(self) -> dict[str, Any]:
        nobs = regression_rows(self._sample)
        return {"nobs": nobs, "rsquared": self._rsquared, "mse": self._mean_squares[0]}

    def _summary_sections(self, bandwidth: int | None = None) -> list[str]:
        return summary_sections(self, bandwidth)

    @cached_property
    def _fitted(self) -> Floats:
        fitted = np.empty(self._data.shape)
        for rows in self._data.chunks():
            sample, found = self._sample.take(rows), self._found.take(rows)
            lengths = np.where(found.status == Status.CONVERGED, sample.lengths, 0)
            first = np.full_like(lengths, sample.model.lags[-1])
            origins = Schedule.of(lengths, first, None, 1)
            values = predict(sample, found, origins, origins.series)[:, 0]
            fitted[rows] = sample.on_dates(origins.series, origins.end, values)
        return fitted

    @cached_property
    def _mean_squares(self) -> Floats:
        """Those of the residuals, and of the measure about its mean."""
        squares = np.empty((2, len(self)))
        for rows in self._data.chunks():
            values, fitted = self._data.values[rows], self._fitted[rows]
            known = ~np.isnan(fitted)
            count = known.sum(axis=1)
            with np.errstate(all="ignore"):
                mean = (values.sum(axis=1, where=known) / count)[:, None]
                for square, centre in zip(squares, (fitted, mean), strict=True):
                    square[rows] = ((values - centre) ** 2).sum(axis=1, where=known) / count
        return squares

    @property
    def _rsquared(self) -> Floats:
        return 1 - self._mean_squares[0] / self._mean_squares[1]

    def _covariances(self, bandwidth: int | None) -> Floats:
        if bandwidth is None:
            return self._default_covariances
        lags, rows = require_count("bandwidth", bandwidth, minimum=0), len(self._data.dates)
        if lags >= rows:
            raise ValueError(f"bandwidth is {lags:,}, but x has only {rows:,} rows. Give less.")
        fitted = self._found.status == Status.CONVERGED
        return regress(self._sample.design, np.where(fitted, lags, -1))[1]
