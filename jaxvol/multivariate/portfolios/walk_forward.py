"""One refit of a rolling portfolio, and its forecasts of the days up to the next."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.job import Job
from jaxvol.estimation.run import run_fit
from jaxvol.forecasting.predictive import ForecastSettings
from jaxvol.multivariate.portfolios.holdings import Holdings
from jaxvol.multivariate.portfolios.units import Units
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.state import CovarianceState
from jaxvol.multivariate.two_stage import second_stage
from jaxvol.parallel.runner import Runner
from jaxvol.warnings import muted

_DAYS_OF_A_HALT = 4

# From a fitted model to the rows of the series to hold, and their weights.
Strategy = Callable[[CovarianceState], tuple[Indices, Floats]]


class Forecasts(NamedTuple):
    """The profit of each day, and its mean and standard deviation as forecast the day before."""

    profit: Floats
    mean: Floats
    volatility: Floats


class WalkForward(NamedTuple):
    job: Job
    settings: Settings
    strategy: Strategy
    units: Units

    def holdings(self, window: slice) -> Holdings:
        """Fit a window, and choose the weights."""
        estimator = replace(self.job.estimator, with_covariance=False)
        job = self.job._replace(data=self.job.data.during(window), estimator=estimator)
        with muted():
            state = second_stage(run_fit(job, Runner(False)), self.settings, with_errors=False)
            return Holdings.of(state, *self.strategy(state), self.units)

    def forecasts(self, holdings: Holdings, days: slice) -> Forecasts:
        """Forecast the days after a window, with the same weights on each."""
        before, series, units = holdings.state, holdings.series, self.units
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
        mean, volatility = mean / units.per_decimal, volatility / units.per_decimal
        if units.log:
            growth = units.growth(mean, volatility**2)
            mean, volatility = growth - 1, growth * np.sqrt(np.expm1(volatility**2))
        correlations, weights = after.filter.take(after.places(series)), holdings.weights
        # A holding that has had no price for days is taken to be halted or delisted.
        recent = self.job.data.values[series, days.start - _DAYS_OF_A_HALT : days.stop - 1]
        halted = sliding_window_view(np.isnan(recent), _DAYS_OF_A_HALT, axis=1).all(axis=2)
        mean[halted] = volatility[halted] = 0.0
        variances = correlations.variances(weights[:, None] * volatility, before.n_rows)
        variances[halted.all(axis=0)] = np.nan
        # Without a price a holding has no profit, which comes with its next return.
        profit = weights @ np.where(absent, 0.0, units.simple(block.values[series]))
        profit[absent.all(axis=0)] = np.nan
        return Forecasts(profit, weights @ mean, np.sqrt(variances))


def _filled_backwards(values: Floats, last: Floats, absent: Mask) -> Floats:
    for day in reversed(range(values.shape[1])):
        last = values[:, day] = np.where(absent[:, day], last, values[:, day])
    return values
