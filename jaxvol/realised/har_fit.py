"""`har`: HAR regressions on every series of a table, with their results and forecasts."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flags, flag_names, warn_of_flags
from jaxvol._util.normal import std_errors_from
from jaxvol._util.schedule import Schedule
from jaxvol._util.status import Status, Statuses, warn_of_statuses
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_cells, require_count
from jaxvol.data.dataset import Dataset, FrameOrSeries, SeriesOrScalar, labels_at
from jaxvol.data.frequency import periods_per_year, require_periods
from jaxvol.realised.har_regression import (
    HAR_MEANINGS,
    Regressions,
    explanations,
    har_flags,
    insanity_filter,
    predict,
    regress,
    warn_of_jensen_bias,
    warn_of_replaced,
)
from jaxvol.realised.har_sample import HARModel, Sample
from jaxvol.results.base import Estimated, PerSeries
from jaxvol.results.display import (
    WIDTH,
    coefficient_table,
    cross_section,
    status_counts,
)
from jaxvol.warnings import printable


class HARResult(PerSeries):
    """What the results of HAR models share: a sample, and for each series a regression to flag."""

    _sample: Sample
    _regressions: Regressions

    @property
    def model(self) -> str:
        """The model with its lags, such as "har(1,5,22)"."""
        return str(self._sample.model)

    @property
    def _flags(self) -> Flags:
        return har_flags(self._sample, self._regressions)


@dataclass(frozen=True, repr=False, eq=False)
class HARForecast(HARResult):
    """The expected measure, as series x step, with steps from 1 to the horizon.

    Attributes:
        is_cumulative: Whether this is the forecast of sums that `cumulative` gives.
    """

    _data: Dataset
    _sample: Sample
    _regressions: Regressions
    _daily: Floats
    _replaced: Mask
    _periods_per_year: float | None
    is_cumulative: bool = False

    def __repr__(self) -> str:
        count, steps = self._daily.shape
        what = "cumulative variance" if self.is_cumulative else "variance"
        return f"<HARForecast of the {what} of {count:,} series, {steps:,} ahead, {self.model}>"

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

    def _take(self, rows: Indices, *, single: bool) -> Self:
        sample = self._sample.take(rows, single=single)
        return replace(
            self,
            _data=sample.data,
            _sample=sample,
            _regressions=self._regressions.take(rows),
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


def _forecast(
    sample: Sample, regressions: Regressions, horizon: int, per_year: float | None
) -> HARForecast:
    horizon, data = require_count("horizon", horizon), sample.data
    require_cells(series=len(data.names), horizon=horizon)
    require_periods(per_year)
    fitted = regressions.status == Status.CONVERGED
    series = np.flatnonzero(fitted)
    origins = Schedule(series, np.zeros_like(series), sample.lengths[series])
    if sample.model.has_quarticity:
        # A step too far ahead for a regression stays NaN, which the filter replaces.
        raw = np.full((len(series), horizon), np.nan)
        for step in range(min(horizon, len(data.dates))):
            direct = regress(sample.design, lead=step + 1)[0] if step else regressions
            raw[:, step] = predict(sample, direct, origins, series)[:, 0]
    else:
        raw = predict(sample, regressions, origins, series, horizon, horizon)
    daily = np.full((len(fitted), horizon), np.nan)
    replaced = np.zeros(daily.shape, dtype=bool)
    daily[series], replaced[series] = insanity_filter(sample, origins, raw)
    warn_of_flags({"ended": sample.ended()}, data.names, fitted, HAR_MEANINGS)
    warn_of_replaced(data, replaced, daily)
    return HARForecast(data, sample, regressions, daily, replaced, per_year)


def _regression_rows(sample: Sample) -> Indices:
    return np.maximum(sample.lengths - sample.model.lags[-1], 0)


def _default_bandwidths(sample: Sample) -> Indices:
    """The rule of thumb of Newey and West (1994)."""
    return (4 * (_regression_rows(sample) / 100) ** (2 / 9)).astype(np.int64)


class HARFit(HARResult, Estimated):
    """Least-squares estimates of a HAR model, with inference, fitted values and forecasts.

    For one series given alone, or taken out with `har[name]`, results lose the series axis.
    Log-HAR's `params` are those of the regression in logs, and `to_frame` has rsquared and mse.

    Examples:
        >>> x = np.random.default_rng(0).gamma(4, size=(300, 2))
        >>> fit = har(x)
        >>> fit.std_errors().shape, fit.cov().shape, fit.fitted_values.shape
        ((2, 4), (8, 4), (300, 2))
    """

    _flag_meanings = HAR_MEANINGS

    def __init__(self, sample: Sample, regressions: Regressions, covariances: Floats) -> None:
        self._sample, self._data, self._regressions = sample, sample.data, regressions
        self._default_covariances = covariances

    def __repr__(self) -> str:
        statuses = status_counts(self.status)
        flagged = np.count_nonzero(flag_names(self._flags, len(self)) != "")
        note = f"; {flagged:,} flagged" if flagged else ""
        return f"<HARFit {self.model} on {len(self):,} series: {statuses}{note}>"

    @property
    def nobs(self) -> SeriesOrScalar:
        """The number of usable values, less the longest lag."""
        return self._data.by_series(_regression_rows(self._sample), "nobs")

    @property
    def persistence(self) -> SeriesOrScalar:
        """The sum of the lags' coefficients; for HARQ, in the HAR that it nests."""
        return self._data.by_series(self._regressions.persistence.copy(), "persistence")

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
        """Return the estimates' covariance (Newey and West 1987).

        Args:
            bandwidth: The number of lags with a Bartlett weight; 0 gives White's covariance. By
                default it is `4 (nobs / 100) ** (2 / 9)`, rounded down.

        Returns:
            Rows (series, parameter) x parameter.
        """
        return self._cov_table(self._covariances(bandwidth))

    def std_errors(self, bandwidth: int | None = None) -> FrameOrSeries:
        """Return standard errors that allow for heteroskedasticity and autocorrelation.

        Args:
            bandwidth: As in `cov`.

        Returns:
            Series x parameter.
        """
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

        Returns:
            The forecast, whose `variance` is series x step.

        Examples:
            >>> x = np.random.default_rng(0).gamma(4, size=(300, 2))
            >>> har(x).forecast(5).cumulative.variance[5].round().tolist()
            [18.0, 20.0]
        """
        result = _forecast(self._sample, self._regressions, horizon, periods_per_year)
        if self._sample.model.in_logs:
            warn_of_jensen_bias(self._data, self._fitted)
        return result

    def _take(self, rows: Indices, *, single: bool) -> Self:
        sample, covariances = self._sample.take(rows, single=single), self._default_covariances
        return type(self)(sample, self._regressions.take(rows), covariances[rows])

    @property
    def _param_names(self) -> Sequence[str]:
        return self._sample.model.param_names

    @property
    def _params(self) -> Floats:
        return self._regressions.params

    @property
    def _statuses(self) -> Statuses:
        return self._regressions.status.astype(np.int8)

    def _figures(self) -> dict[str, Any]:
        nobs = _regression_rows(self._sample)
        return {"nobs": nobs, "rsquared": self._rsquared, "mse": self._mean_squares[0]}

    def _summary_sections(self, bandwidth: int | None = None) -> list[str]:
        if not self._data.single:
            estimates = self.params.assign(persistence=self.persistence, rsquared=self.rsquared)
            errors = self.std_errors(bandwidth)
            spread = cross_section(self.status, self.converged, estimates, errors, "HAC")
            return [f"{self.model}, {len(self):,} series", *spread]
        title = f"{printable(self.params.name)}: {self.model}, {self.nobs:,} observations"
        if not self.converged:
            explanation = explanations(self._sample.model)[Status[self.status.upper()]]
            return [title, textwrap.fill(f"Status: {self.status}. {explanation}", WIDTH)]
        pvalues, intervals = self.pvalues(bandwidth), self.conf_int(0.95, bandwidth)
        table = coefficient_table(
            self.params, self.std_errors(bandwidth), "HAC", pvalues, intervals
        )
        figures = f"R-squared {self.rsquared:.4f}   MSE {self.mse:.5g}   "
        return [title, table, f"{figures}Persistence {self.persistence:.5g}"]

    @cached_property
    def _fitted(self) -> Floats:
        fitted = np.empty(self._data.shape)
        for rows in self._data.chunks():
            sample, regressions = self._sample.take(rows), self._regressions.take(rows)
            lengths = np.where(regressions.status == Status.CONVERGED, sample.lengths, 0)
            first = np.full_like(lengths, sample.model.lags[-1])
            origins = Schedule.of(lengths, first, None, 1)
            values = predict(sample, regressions, origins, origins.series)[:, 0]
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
        fitted = self._regressions.status == Status.CONVERGED
        return regress(self._sample.design, np.where(fitted, lags, -1))[1]


def har(
    x: Any, model: str = "har", *, quarticity: Any = None, lags: Sequence[int] = (1, 5, 22)
) -> HARFit:
    """Fit the heterogeneous autoregression (HAR) of Corsi (2009) to each series by least squares.

    A day whose value is missing, negative or infinite is passed over, as is a zero in log-HAR, and
    lags count the days that remain. Such days and zeros raise the flag "missing_measure".

    Args:
        x: Daily variances, dates x series, or one series.
        model: "har" regresses x on its means over the last `lags` days. "loghar" regresses ln x on
            the means of ln x. "harq" (Bollerslev, Patton and Quaedvlieg 2016) adds to "har"
            yesterday's x times the demeaned square root of its quarticity.
        quarticity: For "harq", the realised quarticity, in any units, matched to x by label.
        lags: The days in each mean, rising. The parameters of 1, 5 and 22 are "daily", "weekly"
            and "monthly", and that of another, such as 10, is "mean[10]".

    Returns:
        The fit of every series, whose `params` are series x parameter.

    Examples:
        >>> x = np.random.default_rng(0).gamma(4, size=(300, 2))
        >>> list(har(x).params)
        ['const', 'daily', 'weekly', 'monthly']
    """
    sample = Sample.read(HARModel.of(model, lags), x, quarticity)
    design = sample.design._replace(lengths=np.where(sample.signed, 0, sample.lengths))
    regressions, covariances = regress(design, _default_bandwidths(sample))
    regressions.status[sample.signed] = Status.FAILED
    names = sample.data.names
    warn_of_statuses(regressions.status.astype(np.int8), names, explanations(sample.model))
    warn_of_flags(har_flags(sample, regressions), names, meanings=HAR_MEANINGS)
    return HARFit(sample, regressions, covariances)
