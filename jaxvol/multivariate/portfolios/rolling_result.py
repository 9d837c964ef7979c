"""A portfolio's walk-forward forecasts, their record, and the `RollingPortfolio` that reads it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol._util.schedule import RefitPlan
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.job import Job
from jaxvol.estimation.run import run_fit
from jaxvol.forecasting.lower_tails import sample_tail
from jaxvol.forecasting.predictive import ForecastSettings
from jaxvol.multivariate.exclusions import NO_OVERLAP, kinds_of
from jaxvol.multivariate.portfolios.holdings import Conversion, Holdings
from jaxvol.multivariate.portfolios.portfolio import (
    Correction,
    ErrorDistribution,
    Portfolio,
    checked_level,
    warn_of_few_residuals,
)
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.state import CovarianceState
from jaxvol.multivariate.two_stage import second_stage
from jaxvol.parallel.runner import Runner
from jaxvol.plotting.canvas import Scale
from jaxvol.plotting.time_series import violations
from jaxvol.risk.backtests.api import backtest
from jaxvol.warnings import muted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_DAYS_OF_A_HALT = 4

# From a fitted model to the rows of the series to hold, and their weights.
Strategy = Callable[[CovarianceState], tuple[Indices, Floats]]

_HALF_LIFE = 126
# Errors are capped at so many standard deviations, lest a bad tick raise a year of forecasts.
_LARGEST_ERROR = 6.0
# The most past residuals that make a day's tail.
_MAX_RESIDUALS = 2_500


class _Forecasts(NamedTuple):
    """The profit of each day, and its mean and standard deviation as forecast the day before."""

    profit: Floats
    mean: Floats
    volatility: Floats


class WalkForward(NamedTuple):
    """What each refit of a rolling portfolio does: fit, choose weights, and forecast."""

    job: Job
    settings: Settings
    strategy: Strategy
    conversion: Conversion

    def holdings(self, window: slice) -> Holdings:
        """Fit a window, and choose the weights."""
        estimator = replace(self.job.estimator, with_covariance=False)
        job = self.job._replace(data=self.job.data.during(window), estimator=estimator)
        with muted():
            state = second_stage(run_fit(job, Runner(False)), self.settings, with_errors=False)
            return Holdings.of(state, *self.strategy(state), self.conversion)

    def forecasts(self, holdings: Holdings, days: slice) -> _Forecasts:
        """Forecast the days after a window, with the same weights on each."""
        before, series, conversion = holdings.state, holdings.series, self.conversion
        block = self.job.data.during(days)
        block = replace(block, source=np.where(np.isinf(block.values), np.nan, block.values))
        margins = before.margins.extended(block)
        after = replace(before, margins=margins)
        mean, volatility = np.array([path[series, before.n_rows :] for path in margins.paths])
        absent = np.isnan(block.values[series])
        if absent.any():  # A series' state stands still, so its next return has the same forecast.
            with muted():
                last = after.forecast(series, ForecastSettings(), after.n_rows)
            mean = _filled_backwards(mean, last.mean, absent)
            volatility = _filled_backwards(volatility, np.sqrt(last.covariance.diagonal()), absent)
        mean, volatility = mean / conversion.per_decimal, volatility / conversion.per_decimal
        if conversion.log:
            growth = conversion.growth(mean, volatility**2)
            mean, volatility = growth - 1, growth * np.sqrt(np.expm1(volatility**2))
        correlations, weights = after.filter.take(after.places(series)), holdings.weights
        # A holding that has had no price for days is taken to be halted or delisted.
        recent = self.job.data.values[series, days.start - _DAYS_OF_A_HALT : days.stop - 1]
        halted = sliding_window_view(np.isnan(recent), _DAYS_OF_A_HALT, axis=1).all(axis=2)
        mean[halted] = volatility[halted] = 0.0
        variances = correlations.variances(weights[:, None] * volatility, before.n_rows)
        variances[halted.all(axis=0)] = np.nan
        # Without a price a holding has no profit, which comes with its next return.
        profit = weights @ np.where(absent, 0.0, conversion.simple(block.values[series]))
        profit[absent.all(axis=0)] = np.nan
        return _Forecasts(profit, weights @ mean, np.sqrt(variances))


def _filled_backwards(values: Floats, last: Floats, absent: Mask) -> Floats:
    for day in reversed(range(values.shape[1])):
        last = values[:, day] = np.where(absent[:, day], last, values[:, day])
    return values


def correction_factors(errors: Floats) -> Floats:
    """Return a factor for each day and the next after, from the standardised errors before it.

    It is their exponentially weighted root mean square, shrunk towards 1 by its sampling error,
    as in James and Stein (1961). So forecasts that are right are mostly left as they are.
    """
    decay, factors = 0.5 ** (1 / _HALF_LIFE), np.ones(len(errors) + 1)
    squares = fourths = weights = squared_weights = 0.0
    for day, error in enumerate(errors.tolist()):
        factors[day + 1] = factors[day]
        if not math.isfinite(error):
            continue
        square = min(error**2, (_LARGEST_ERROR * max(factors[day], 1.0)) ** 2)
        squares, fourths = decay * squares + square, decay * fourths + square**2
        weights, squared_weights = decay * weights + 1, decay**2 * squared_weights + 1
        if squares and weights > 10 and (bias := math.log(squares / weights) / 2):
            kurtosis = max(fourths * weights / squares**2, 3.0)
            noise = (kurtosis - 1) / 4 * squared_weights / weights**2
            factors[day + 1] = math.exp(bias * max(1 - noise / bias**2, 0.0))
    return factors


@dataclass
class Record:
    """The walk so far, with a column for each row of the data. Those before `first` warm up.

    `in_sample` has the residuals of the first window, at unit variance, which stand in for errors
    out of sample until there are enough of those. `unlinked` marks the series that a refit left out
    for sharing no dates with the others.
    """

    walk: WalkForward
    first: int
    plan: RefitPlan
    correct: bool
    money: bool | None
    forecasts: _Forecasts
    nu: Floats
    weights: Floats
    unlinked: Mask
    refits: dict[int, dict[str, Any]] = field(default_factory=dict)
    in_sample: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def empty(
        cls, walk: WalkForward, first: int, plan: RefitPlan, correct: bool, money: bool | None
    ) -> Self:
        count, length = walk.job.data.shape
        forecasts, nu = _Forecasts(*np.full((3, length), np.nan)), np.full(length, np.nan)
        weights = np.full((length - first, count), np.nan)
        return cls(walk, first, plan, correct, money, forecasts, nu, weights, np.zeros(count, bool))

    def holdings_before(self, row: int) -> Holdings:
        return self.walk.holdings(self.plan.window_before(row))

    def add(self, days: slice) -> None:
        holdings = self.holdings_before(days.start)
        for path, values in zip(self.forecasts, self.walk.forecasts(holdings, days), strict=True):
            path[days] = values
        if days.start < self.first:
            return
        state = holdings.state
        weights = self.weights[days.start - self.first : days.stop - self.first]
        weights[:] = 0.0
        weights[:, holdings.series] = holdings.weights
        self.nu[days] = state.dynamics.nu
        self.unlinked |= kinds_of(state.reasons) == NO_OVERLAP
        if not self.refits:
            conversion = self.walk.conversion.for_weights(holdings.weights, self.money)
            self.walk = self.walk._replace(conversion=conversion)
            self.in_sample = holdings.residuals / holdings.residuals.std()
        self.refits[days.start] = {
            **{name: getattr(state.dynamics, name) for name in state.settings.reported},
            "status": state.second_stage.status.label,
            "holdings": len(holdings.series),
            "excluded": np.count_nonzero(state.reasons),
        }


class RollingPortfolio:
    """A portfolio's returns by date, and their risk as it was forecast the day before.

    Results are in money if the weights are, and otherwise in the units of the returns.

    Examples:
        >>> import jaxvol as jv
        >>> garch = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> y = jv.simulate("garch", garch, 1000, 4, seed=0).returns
        >>> returns = y.iloc[:, 1:].add(y.iloc[:, 0], axis=0).set_axis(["A", "B", "C"], axis=1)
        >>> past = jv.rolling_portfolio(returns, {"A": 0.6, "B": 0.4}, window=800, refit_every=100)
        >>> var = past.value_at_risk(0.05)
        >>> len(var), bool((past.expected_shortfall(0.05) < var).all())
        (200, True)
        >>> bool(past.backtest(0.05)["kupiec_pvalue"] > 0.05)
        True
    """

    def __init__(self, record: Record) -> None:
        self._record, self._data = record, record.walk.job.data
        profit, mean, volatility = record.forecasts
        errors = (profit - mean) / volatility
        factors = correction_factors(errors) if record.correct else np.ones(len(errors) + 1)
        self._factors = factors[record.first :]
        self._errors = errors[record.first :] / self._factors[:-1]
        self._tails: dict[tuple[float, str], Floats] = {}

    def __repr__(self) -> str:
        days, refits = np.isfinite(self._errors).sum(), len(self._record.refits)
        counts = f"{days:,} days, {refits:,} refits, bias {self.bias:.2f}"
        return f"<RollingPortfolio of {counts}: {self._record.walk.conversion}>"

    @property
    def returns(self) -> "pd.Series[float]":
        """The weighted sum of the holdings' simple returns."""
        return self._by_date(self._in_units(self._record.forecasts.profit), "returns")

    @property
    def mean(self) -> "pd.Series[float]":
        """The forecast mean of each return."""
        return self._by_date(self._in_units(self._record.forecasts.mean), "mean")

    @property
    def volatility(self) -> "pd.Series[float]":
        """The forecast standard deviation of each return, with the correction."""
        values = self._in_units(self._record.forecasts.volatility) * self._factors[:-1]
        return self._by_date(values, "volatility")

    @property
    def correction(self) -> "pd.Series[float]":
        """The factor by which each day's volatility exceeds the model's own."""
        return self._by_date(self._factors[:-1], "correction")

    @property
    def weights(self) -> pd.DataFrame:
        """What was held on each day, dates x series."""
        dates = self._data.dates[self._record.first :]
        return pd.DataFrame(self._record.weights, dates, self._data.names, copy=True)

    @property
    def refits(self) -> pd.DataFrame:
        """Each refit's parameters, status and counts of series, by the first date it serves."""
        refits = self._record.refits
        return pd.DataFrame(list(refits.values()), self._data.dates[list(refits)])

    @property
    def bias(self) -> float:
        """The standard deviation of the returns over their forecast volatility: 1 if honest."""
        return float((self.returns / self.volatility).std())

    @property
    def uncorrected_bias(self) -> float:
        """The `bias` of the model's own volatility, without the `correction`."""
        return float((self.returns / self.volatility * self.correction).std())

    @cached_property
    def latest(self) -> Portfolio:
        """The portfolio after the last date, from one more refit, with the correction."""
        holdings = self._record.holdings_before(len(self._data.dates))
        residuals = self._residuals_before(len(self._errors))
        return Portfolio(holdings, Correction(self._factors[-1], residuals))

    def value_at_risk(self, level: float = 0.01, *, method: str = "auto") -> "pd.Series[float]":
        """Return each day's value at risk, as it was forecast the day before.

        Args:
            level: The tail's probability, such as 0.01.
            method: As in `Portfolio.value_at_risk`. The residuals are the portfolio's own errors
                out of sample, over a window's length.

        Returns:
            One value for each date of `returns`. A loss is negative.
        """
        return self._risk(level, method)[0].rename("value_at_risk")

    def expected_shortfall(
        self, level: float = 0.01, *, method: str = "auto"
    ) -> "pd.Series[float]":
        """Return each day's forecast of the mean return below the value at risk.

        Args:
            level, method: As in `value_at_risk`.

        Returns:
            One value for each date of `returns`. A loss is negative.
        """
        return self._risk(level, method)[1].rename("expected_shortfall")

    def backtest(
        self, level: float = 0.01, *, method: str = "auto", **options: Any
    ) -> FrameOrSeries:
        """Test the value at risk and the expected shortfall against the returns.

        Args:
            level, method: As in `value_at_risk`.
            options: `n_boot`, `seed` and `pvalue`, as in `jv.backtest`.

        Returns:
            The statistics and p-values of `jv.backtest`, as a Series.
        """
        var, es = (each.rename("portfolio") for each in self._risk(level, method))
        return backtest(self.returns.rename("portfolio"), var, level, es, **options)

    def plot(
        self, level: float = 0.01, *, method: str = "auto", ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the returns and the value at risk, in money or else in per cent.

        Args:
            level, method: As in `value_at_risk`.
            ax: Where to draw.

        Returns:
            The Matplotlib figure.
        """
        var, conversion = self.value_at_risk(level, method=method), self._record.walk.conversion
        scale = None if conversion.money else Scale(self._data, percent=conversion.result > 1)
        return violations(self.returns, var, level, "The portfolio out of sample", scale, ax)

    def _residuals_before(self, day: int) -> Floats:
        errors = self._errors[:day]
        length = min(self._record.plan.moving_window or _MAX_RESIDUALS, _MAX_RESIDUALS)
        return np.append(self._record.in_sample, errors[np.isfinite(errors)])[-length:]

    def _risk(self, level: float, method: str) -> "list[pd.Series[float]]":
        """Return the value at risk and the expected shortfall."""
        key = checked_level(level, method), method
        if key not in self._tails:
            self._tails[key] = self._standardised_tails(*key)
        return [self.mean + self.volatility * tail for tail in self._tails[key]]

    def _standardised_tails(self, level: float, method: str) -> Floats:
        nu = self._record.nu[self._record.first :]
        tails, sample_sizes = np.full((2, len(nu)), np.nan), []
        for value in np.unique(nu[~np.isnan(nu)]):
            distribution = ErrorDistribution.of(value)
            tail = distribution.tail(level)
            tails[:, nu == value] = [[tail[0]], [tail[1:].mean()]]
            for day in np.flatnonzero(nu == value).tolist():
                if distribution.is_replaced(method, residuals := self._residuals_before(day)):
                    tails[:, day] = sample_tail(residuals, level)[:2]
                    sample_sizes.append(len(residuals))
        warn_of_few_residuals(level, min(sample_sizes, default=0))
        return tails

    def _in_units(self, values: Floats) -> Floats:
        return values[self._record.first :] * self._record.walk.conversion.result

    def _by_date(self, values: Floats, name: str) -> "pd.Series[float]":
        return pd.Series(values, self._data.dates[self._record.first :], name=name, copy=True)
