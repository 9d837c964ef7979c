"""`HARFit`: the results of a HAR regression, labelled."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flags, flag_names, with_flags
from jaxvol._util.normal import critical_value, std_errors_from, wald_pvalues
from jaxvol._util.schedule import Schedule
from jaxvol._util.status import Status, labelled
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_count
from jaxvol.data.dataset import FrameOrSeries, SeriesOrScalar
from jaxvol.realised.har_flags import har_flags
from jaxvol.realised.har_forecast import HARForecast, forecast
from jaxvol.realised.har_prediction import is_biased, predict, warn_of_jensen_bias
from jaxvol.realised.har_regression import Regressions, regress
from jaxvol.realised.har_sample import Sample
from jaxvol.realised.har_summary import summarise
from jaxvol.univariate.series_result import SeriesResult, status_counts
from jaxvol.univariate.summary import Summary


def regression_rows(sample: Sample) -> Indices:
    return np.maximum(sample.lengths - sample.model.lags[-1], 0)


def default_bandwidths(sample: Sample) -> Indices:
    """The rule of thumb of Newey and West (1994)."""
    return (4 * (regression_rows(sample) / 100) ** (2 / 9)).astype(np.int64)


class HARFit(SeriesResult):
    """Least-squares estimates of a HAR model, with inference, fitted values and forecasts.

    For one series given alone, or taken out with `har[name]`, results lose the series axis.
    """

    def __init__(self, sample: Sample, found: Regressions, covariances: Floats) -> None:
        self._sample, self._data, self._found = sample, sample.data, found
        self._default_covariances = covariances

    def __repr__(self) -> str:
        statuses = status_counts(self._statuses)
        flagged = np.count_nonzero(flag_names(self._flags, len(self)) != "")
        note = f"; {flagged:,} flagged" if flagged else ""
        return f"<HARFit {self.model} on {len(self):,} series: {statuses}{note}>"

    @property
    def model(self) -> str:
        """The model with its lags, such as "har(1,5,22)"."""
        return str(self._sample.model)

    @property
    def params(self) -> FrameOrSeries:
        """The estimates, series x parameter. Log-HAR's are those of the regression in logs."""
        return self._by_parameter(self._found.params)

    @property
    def status(self) -> SeriesOrScalar:
        """How each series' fit ended: "converged", "too_short", "constant" or "failed"."""
        return self._data.by_series(self._statuses, "status")

    @property
    def converged(self) -> SeriesOrScalar:
        """Whether each series has estimates."""
        return self._data.by_series(self._found.status == Status.CONVERGED, "converged")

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
        names = self._sample.model.param_names
        matrices = self._covariances(bandwidth).reshape(-1, len(names))
        return pd.DataFrame(matrices, self._long_index(), names, copy=True)

    def std_errors(self, bandwidth: int | None = None) -> FrameOrSeries:
        """Return the standard errors from `cov`, series x parameter."""
        return self._by_parameter(self._std_errors(bandwidth))

    def pvalues(self, bandwidth: int | None = None) -> FrameOrSeries:
        """Return two-sided normal p-values of the hypotheses that each parameter is zero."""
        return self._by_parameter(wald_pvalues(self._found.params, self._std_errors(bandwidth)))

    def conf_int(self, level: float = 0.95, bandwidth: int | None = None) -> pd.DataFrame:
        """Return Wald intervals at `level`: rows (series, parameter), "lower" and "upper"."""
        width = critical_value(level)
        params, reach = self._found.params.ravel(), width * self._std_errors(bandwidth).ravel()
        return pd.DataFrame({"lower": params - reach, "upper": params + reach}, self._long_index())

    def to_frame(self, bandwidth: int | None = None) -> pd.DataFrame:
        """Return one row a series.

        The columns are series, status, nobs, rsquared, mse, each NAME and NAME_se, flags and
        flag_details.
        """
        leading = {
            "status": self._statuses,
            "nobs": regression_rows(self._sample),
            "rsquared": self._rsquared,
            "mse": self._mean_squares[0],
        }
        params, errors = self._found.params, self._std_errors(bandwidth)
        table = self._estimates_table(leading, self._sample.model.param_names, params, errors)
        return with_flags(table, self._flags)

    def summary(self, bandwidth: int | None = None) -> Summary:
        """Return as text one series' estimates, or their spread across many, and any flags."""
        return summarise(self, bandwidth)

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
    def _statuses(self) -> Any:
        return labelled(self._found.status.astype(np.int8))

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

    def _std_errors(self, bandwidth: int | None) -> Floats:
        return std_errors_from(self._covariances(bandwidth))

    def _by_parameter(self, values: Floats) -> FrameOrSeries:
        return self._data.by_column(values, self._sample.model.param_names)

    def _long_index(self) -> pd.Index:
        return self._data.rows_for(pd.Index(self._sample.model.param_names, name="parameter"))
