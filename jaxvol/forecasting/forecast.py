"""`Forecast`: predictive distributions, labelled. Each series may have a model of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.flags import Flags, stacked, taken, warn_of_flags
from jaxvol._util.status import was_usable
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_cells, require_count, require_probability
from jaxvol.data.dataset import Dataset, FrameOrSeries, SeriesOrScalar, labels_at
from jaxvol.data.frequency import periods_per_year
from jaxvol.data.inputs import of_series
from jaxvol.data.row_dates import show_label
from jaxvol.estimation.filtering import FilteredPaths
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import InnovationSource
from jaxvol.forecasting.moments import Moments
from jaxvol.forecasting.predictive import ForecastSettings, Predictive
from jaxvol.forecasting.var_es import RiskSpec
from jaxvol.results.base import PerSeries
from jaxvol.risk.backtests.api import warn_of_confidence

_PATHS_SHOWN = 5_000


class Interval(NamedTuple):
    """The two ends of a central interval, as tables of one shape."""

    lower: FrameOrSeries
    upper: FrameOrSeries


class MonteCarloErrors(NamedTuple):
    """Monte Carlo standard errors, as series x step."""

    value_at_risk: FrameOrSeries
    expected_shortfall: FrameOrSeries


@dataclass(frozen=True, repr=False)
class Forecast(PerSeries):
    """Each future return's distribution, as series x step, with steps from 1 to the horizon.

    Attributes:
        method: How its moments were made: "exact", "simulation" or "bootstrap", or a list of those.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> fit = jv.fit(returns, "garch")
        >>> ahead = fit.forecast(10)
        >>> ahead.volatility.shape, ahead.method
        ((2, 10), 'exact')
        >>> ten_days = ahead.cumulative.value_at_risk(0.01)[10]
        >>> (ten_days < ahead.value_at_risk(0.01)[1]).tolist()
        [True, True]
        >>> ahead.interval(0.9).lower.shape, ahead.paths(100).shape
        ((2, 10), (200, 10))
    """

    method: str
    # One for each model, and the row of each series among theirs when stacked.
    _parts: tuple[Predictive, ...]
    _order: Indices
    _data: Dataset
    _periods_per_year: float | None = None

    def __repr__(self) -> str:
        what = "cumulative returns" if self.is_cumulative else "returns"
        dates = pd.Series(self.origin).dropna().unique()
        origin = "" if len(dates) != 1 else f" from {show_label(dates[0])}"
        ahead = f"{len(self._steps)} ahead{origin}, {self.method}"
        return f"<Forecast of the {what} of {len(self._order):,} series, {ahead}>"

    @property
    def cumulative(self) -> "Forecast":
        """The forecast of the sum of the returns up to each step."""
        return replace(self, _parts=tuple(replace(part, summed=True) for part in self._parts))

    @property
    def is_cumulative(self) -> bool:
        """Whether this is the forecast of sums that `cumulative` gives."""
        return self._parts[0].summed

    @property
    def origin(self) -> SeriesOrScalar:
        """The date of each series' last return, from which the steps count."""
        rows = self._gathered(lambda part: part.fitted.screening.last_row).astype(np.int64)
        return self._data.by_series(labels_at(self._data.dates, rows), "origin")

    @property
    def model(self) -> SeriesOrScalar:
        """The text of each series' model."""
        texts = self._gathered(lambda part: np.full(_size(part), str(part.fitted.model), object))
        return self._data.by_series(texts, "model")

    @property
    def mean(self) -> FrameOrSeries:
        """The mean of each step's return."""
        return self._labelled(lambda part: part.mean)

    @property
    def variance(self) -> FrameOrSeries:
        """The variance of the return, which includes what ARMA terms pass on from earlier steps."""
        return self._labelled(lambda part: part.variance)

    @property
    def volatility(self) -> FrameOrSeries:
        """The standard deviation of each step's return."""
        return self._labelled(lambda part: np.sqrt(part.variance))

    @property
    def periods_per_year(self) -> SeriesOrScalar:
        """Each series' returns a year: as given, or else inferred from its dates."""
        return self._data.by_series(self._frequencies(), "periods_per_year")

    @property
    def annualised_volatility(self) -> FrameOrSeries:
        """The volatility times the root of the periods a year, over that of the periods summed."""
        periods = self._steps.to_numpy() if self.is_cumulative else 1
        variance = self._gathered(lambda part: part.variance) / periods
        return self._data.by_column(np.sqrt(variance * self._frequencies()[:, None]), self._steps)

    @property
    def residual_variance(self) -> FrameOrSeries:
        """The mean of the conditional variance."""
        return self._labelled(lambda part: part.residual_variance)

    def paths(self, n_paths: int | None = None) -> pd.DataFrame:
        """Simulate returns from the origin, or their sums if the forecast is cumulative.

        Series are drawn independently, so their paths cannot be added up into a portfolio's.

        Args:
            n_paths: For each series. By default the forecast's `n_paths`, or else 5,000.

        Returns:
            Rows (series, path), and a column for each step.
        """
        if n_paths is None:
            n_paths = self._parts[0].settings.n_paths or _PATHS_SHOWN
        count = require_count("n_paths", n_paths)
        require_cells(series=len(self._order), n_paths=count, horizon=len(self._steps))
        values = self._gathered(lambda part: part.paths(count)).reshape(-1, len(self._steps))
        index = self._data.rows_for(pd.RangeIndex(count, name="path"))
        return pd.DataFrame(values, index, self._steps, copy=False)

    def quantile(self, p: float) -> FrameOrSeries:
        """Return a quantile of each step's return.

        The first step's comes from the fitted distribution, unless the method is "bootstrap".
        Later steps' come from simulated paths, even where the moments are exact.

        Args:
            p: The probability of a lower return.

        Returns:
            Series x step.
        """
        level = require_probability("p", p)
        return self._labelled(lambda part: part.quantiles(level)[:, 0])

    def interval(self, level: float = 0.95) -> Interval:
        """Return each step's central prediction interval, which takes the parameters as known.

        Args:
            level: Its coverage.

        Returns:
            The pair `lower` and `upper`, each series x step.
        """
        tail = (1 - require_probability("level", level)) / 2
        ends = self._gathered(lambda part: part.quantiles(tail, 1 - tail)).swapaxes(0, 1)
        return Interval(*(self._data.by_column(end, self._steps) for end in ends))

    def value_at_risk(
        self,
        level: float = 0.01,
        method: str = "model",
        *,
        k: int | None = None,
        threshold: float | None = None,
    ) -> FrameOrSeries:
        """Return the value at risk: the quantile of the return at `level`.

        With "model" this is `quantile(level)`. With "empirical" or "evt", as in
        `Fit.value_at_risk`, later steps come from paths driven by innovations of that kind.

        Args:
            level: The tail's probability, such as 0.01.
            method, k, threshold: As in `Fit.value_at_risk`.

        Returns:
            Series x step. It is a return, so a loss is negative.
        """
        return self._risk(RiskSpec(level, "var", InnovationSource(method, k, threshold)))

    def expected_shortfall(
        self,
        level: float = 0.01,
        method: str = "model",
        *,
        k: int | None = None,
        threshold: float | None = None,
    ) -> FrameOrSeries:
        """Return the expected shortfall: the mean of the returns below the value at risk.

        Args:
            level, method, k, threshold: As in `value_at_risk`.

        Returns:
            Series x step, with minus infinity where the fitted tail has no mean.
        """
        return self._risk(RiskSpec(level, "es", InnovationSource(method, k, threshold)))

    def simulation_error(
        self,
        level: float = 0.01,
        method: str = "model",
        *,
        k: int | None = None,
        threshold: float | None = None,
    ) -> MonteCarloErrors:
        """Return the standard errors of `value_at_risk` and `expected_shortfall` due to the paths.

        They are zero where nothing is simulated, and leave out the error of the estimates.

        Args:
            level, method, k, threshold: As in `value_at_risk`.

        Returns:
            The pair `value_at_risk` and `expected_shortfall`, each series x step.
        """
        level, source = require_probability("level", level), InnovationSource(method, k, threshold)
        both = self._gathered(lambda part: part.errors(level, source)).swapaxes(0, 1)
        return MonteCarloErrors(*(self._data.by_column(each, self._steps) for each in both))

    @property
    def _steps(self) -> pd.Index:
        return pd.RangeIndex(1, len(self._parts[0].regressors) + 1, name="step")

    @property
    def _flags(self) -> Flags:
        groups = [part.fitted.flags for part in self._parts]
        return taken(stacked(groups, list(map(_size, self._parts))), self._order)

    def _take(self, rows: Indices, *, single: bool) -> Self:
        wanted, parts, start = self._order[rows], [], 0
        kept, order = np.unique(wanted, return_inverse=True)
        for part in self._parts:
            own = kept[(kept >= start) & (kept < start + _size(part))] - start
            if len(own):
                parts.append(_of_series(part, own))
            start += _size(part)
        data = self._data.take(rows, single=True) if single else self._data.part(rows)
        return replace(self, _parts=tuple(parts or self._parts), _order=order, _data=data)

    def _overview(self) -> FrameOrSeries:
        volatility = self._gathered(lambda part: np.sqrt(part.variance))
        return self._data.by_column(volatility, self._steps.rename("volatility at step"))

    def _risk(self, spec: RiskSpec) -> FrameOrSeries:
        warn_of_confidence(spec.level)
        return self._labelled(lambda part: part.risk(spec))

    def _frequencies(self) -> Floats:
        if self._periods_per_year is not None:
            return np.full(len(self._order), float(self._periods_per_year))
        if (inferred := periods_per_year(self._data)) is None:
            raise ValueError(
                "The returns have no dates, from which to tell how many make a year. "
                "Say so, as in forecast(10, periods_per_year=252)."
            )
        return inferred

    def _gathered(self, values_of: Callable[[Predictive], NDArray[Any]]) -> NDArray[Any]:
        if np.array_equal(self._order, np.arange(_size(self._parts[0]))):
            return values_of(self._parts[0])  # Paths are too large to copy without need.
        return np.concatenate(list(map(values_of, self._parts)))[self._order]

    def _labelled(self, values_of: Callable[[Predictive], Floats]) -> FrameOrSeries:
        return self._data.by_column(self._gathered(values_of), self._steps)


def _size(part: Predictive) -> int:
    return len(part.fitted.estimates.params)


def _of_series(part: Predictive, series: Indices) -> Predictive:
    return replace(
        part,
        moments=Moments._make(values[series] for values in part.moments),
        first_step=FilteredPaths._make(values[series] for values in part.first_step),
        innovations=replace(part.innovations, fitted=part.fitted.take(series)),
        regressors=of_series(part.regressors, series),
        _sampled={},
    )


def forecast(fitted: FittedState, settings: ForecastSettings) -> Forecast:
    everything = np.arange(len(fitted.estimates.params))
    return forecast_in_groups(fitted.latest.data, [(everything, fitted)], settings)


def forecast_in_groups(
    data: Dataset, groups: Sequence[tuple[Indices, FittedState]], settings: ForecastSettings
) -> Forecast:
    """Forecast the series of `data`, which the groups share out, each with a fit of its own."""
    parts = tuple(Predictive.of(fitted.latest, settings) for _, fitted in groups)
    for part in parts:
        warn_of_old_origins(part.fitted)
    method = ", ".join(dict.fromkeys(part.method for part in parts))
    order = np.argsort(np.concatenate([series for series, _ in groups]))
    return Forecast(method, parts, order, data, settings.periods_per_year)


def warn_of_old_origins(fitted: FittedState) -> None:
    usable = was_usable(fitted.estimates.status)
    warn_of_flags({"ended": fitted.data_flags["ended"]}, fitted.in_sample.names, usable)
