"""A portfolio's moments, past residuals and simulated profits, in decimal simple returns.

`Conversion` converts the returns as given to those simple returns, and the results back again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jaxvol._util.progress import progress_bar
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_bool, require_cells, require_count
from jaxvol.data.inputs import as_arguments, count_steps
from jaxvol.data.unit_checks import Reading
from jaxvol.forecasting.predictive import ForecastSettings
from jaxvol.forecasting.simulated_paths import PATHS_FOR_TAILS, path_count
from jaxvol.multivariate.recursion import CorrelationFilter
from jaxvol.multivariate.simulation import ResidualSampler, path_chunks, through_margins
from jaxvol.multivariate.state import CovarianceState, JointForecast, minimum_variance
from jaxvol.warnings import DataWarning, some_of, warn, warn_of_series

# Weights whose sizes add up to more are money, since no portfolio is levered this far.
_MAX_GROSS_SHARES = 20.0
_AMBIGUOUS_GROSS = 5.0, 80.0
# Historical simulation skips a day on which over 20% of today's exposure has no return, unless
# that would leave too few days.
_COVERAGE, _MIN_DAYS = 0.8, 50
# With fewer holdings than this for each day of history, optimised weights are hardly overfitted.
_SERIES_PER_DAY_OF_NO_CONCERN = 0.02
# A warning names holdings whose variance a period, in decimals, exceeds the first figure, if they
# carry more than the second as their share of the exposure.
_WILD_VARIANCE, _NOTABLE_SHARE = 0.2, 0.1

_MIN_PATHS, _USUAL_CELLS = 2**13, 5 * 10**7

# From a number of paths to their residuals (path x step x series), and a factor for path x step.
_Sampler = Callable[[int], tuple[Floats, Floats]]


class Conversion(NamedTuple):
    """How to read the returns, and how to state results.

    Attributes:
        money: Whether the weights are amounts of money, or else shares.
    """

    reading: Reading
    money: bool = False

    def for_weights(self, weights: Floats, money: bool | None) -> "Conversion":
        if money is None:
            money = is_money(weights, warn_if_unclear=self.reading.percent)
        require_bool("money", money)
        if money:
            self.reading.require_no_doubt()
        self.reading.warn_if_in_doubt()
        return self._replace(money=bool(money))

    def __str__(self) -> str:
        results = "per cent" if self.result > 1 else "the units of the weights"
        return f"{self.reading}, results in {results}"

    @property
    def log(self) -> bool:
        return self.reading.log

    @property
    def per_decimal(self) -> float:
        """The size of a return of 100% in the data."""
        return 100.0 if self.reading.percent else 1.0

    @property
    def result(self) -> float:
        """The size of a return of 100% in results."""
        return 1.0 if self.money else self.per_decimal

    def simple(self, returns: Floats) -> Floats:
        """Return decimal simple returns."""
        return np.expm1(returns / self.per_decimal) if self.log else returns / self.per_decimal

    def compounded(self, returns: Floats, axis: int) -> Floats:
        """Return the decimal simple return of holding over the periods along an axis."""
        if self.log:
            return self.simple(returns.sum(axis=axis))
        return np.maximum(1 + self.simple(returns), 0).prod(axis=axis) - 1

    def growth(self, mean: Floats, variance: Floats) -> Floats:
        """Return the expected gross return, from the moments of decimal returns summed."""
        return np.exp(mean + variance / 2) if self.log else np.exp(mean)


def is_money(weights: Floats, *, warn_if_unclear: bool) -> bool:
    """Tell amounts of money from shares of a portfolio."""
    gross, are_shares = np.abs(weights).sum(), abs(weights.sum() - 1) < 0.01
    money = bool(gross > _MAX_GROSS_SHARES and not are_shares)
    if warn_if_unclear and not are_shares and _AMBIGUOUS_GROSS[0] < gross < _AMBIGUOUS_GROSS[1]:
        warn(
            f"Weights whose sizes add up to {gross:.3g} were taken as "
            f"{'money' if money else 'shares, with results in per cent'}. The other "
            "reading differs by a factor of 100: say which with money=True or False.",
            DataWarning,
        )
    return money


class _SimpleMoments(NamedTuple):
    """The mean and covariance of the holdings' simple returns."""

    mean: Floats
    covariance: Floats


@dataclass(frozen=True)
class Holdings:
    """Weights on some series of a covariance model.

    Attributes:
        series, weights: The rows of the margins and their weights, in the order of the members.
        given: The indices that put them back in the user's order.
        future: The margins' regressors, if they have any, as `future_regressors` gives them.
    """

    state: CovarianceState
    series: Indices
    weights: Floats
    given: Indices
    conversion: Conversion
    future: Floats | None = None
    _forecasts: dict[int, JointForecast] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        state: CovarianceState,
        series: Indices,
        weights: Floats,
        conversion: Conversion,
        x: Any = None,
        variance_x: Any = None,
    ) -> Self:
        state.require_forecasts(series)
        order = np.argsort(state.places(series))
        future = None
        if state.margins.model.n_regressors or x is not None or variance_x is not None:
            steps = count_steps(x, variance_x, state.margins.in_sample.names)
            future = state.margins.future_regressors(x, variance_x, steps)
        return cls(state, series[order], weights[order], np.argsort(order), conversion, future)

    @cached_property
    def filter(self) -> CorrelationFilter:
        return self.state.filter.take(self.state.places(self.series))

    def regressors(self, horizon: int) -> Floats:
        if self.future is None:
            return np.empty((horizon, 0))
        if horizon > len(self.future):
            raise ValueError(
                f"The regressors have {len(self.future):,} future rows, too few for a horizon of "
                f"{horizon:,}. Give `portfolio` one for each step."
            )
        return self.future[:horizon]

    def forecast(self, horizon: int) -> JointForecast:
        """Return the moments of the data's returns summed, as decimals."""
        if require_count("horizon", horizon) not in self._forecasts:
            margins = self.state.margins
            x, variance_x = as_arguments(
                margins.model, self.regressors(horizon), margins.in_sample.names
            )
            settings = ForecastSettings(horizon, x=x, variance_x=variance_x)
            mean, covariance = self.state.forecast(self.series, settings, self.state.n_rows)
            unit = self.conversion.per_decimal
            for earlier in self._forecasts.keys() - {1}:
                del self._forecasts[earlier]
            self._forecasts[horizon] = JointForecast(mean / unit, covariance / unit**2)
        return self._forecasts[horizon]

    def moments(self, horizon: int) -> _SimpleMoments:
        """Compound the returns as if they were lognormal."""
        mean, covariance = self.forecast(horizon)
        if self.conversion.log or horizon > 1:
            with np.errstate(all="ignore"):
                growth = self.conversion.growth(mean, covariance.diagonal())
                mean, covariance = growth - 1, np.outer(growth, growth) * np.expm1(covariance)
        if (lost := ~np.isfinite(covariance.diagonal())).any():
            names = some_of(list(self.state.margins.data.names[self.series[lost]]))
            raise ValueError(
                f"There is no finite forecast for {names} at horizon {horizon:,}. Check their "
                "flags and the units of the returns, or use a shorter horizon."
            )
        self._warn_of_wild_holdings(horizon, covariance)
        return _SimpleMoments(mean, covariance)

    def _warn_of_wild_holdings(self, horizon: int, covariance: Floats) -> None:
        sizes = np.abs(self.weights) * np.sqrt(covariance.diagonal())
        limit = min(_WILD_VARIANCE * horizon, 1.0)
        wild = self.forecast(horizon).covariance.diagonal() > limit
        if sizes[wild].sum() > _NOTABLE_SHARE * sizes.sum():
            message = (
                f"$count holdings ($names) have a volatility of over {limit**0.5:.0%} "
                f"at horizon {horizon:,}, and weigh heavily in the mean and the volatility. Check "
                "their flags and units, or rely on the VaR, which extreme gains do not move."
            )
            warn_of_series(self.state.margins.data.names[self.series], wild, message)

    def revalued(self, z: Floats) -> Floats:
        """Return the next period's expected profit, given the portfolio's standardised residual.

        For a single holding this is exact. For more, it leaves out how the convexity of exp varies
        about its mean, which is of the order of a period's variance.
        """
        mean, covariance = self.forecast(1)
        slopes = covariance @ self.weights / np.sqrt(self.weights @ covariance @ self.weights)
        if not self.conversion.log:
            return self.weights @ mean + self.weights @ slopes * z
        centres = mean + (covariance.diagonal() - slopes**2) / 2
        return self.weights @ np.expm1(centres[:, None] + np.outer(slopes, z))

    @cached_property
    def exposures(self) -> Floats:
        return self.weights * np.sqrt(self.forecast(1).covariance.diagonal())

    @cached_property
    def history(self) -> tuple[Floats, Mask]:
        """The holdings' standardised residuals, and the days that historical simulation uses."""
        z, sizes = self.state.residuals[self.state.places(self.series)], np.abs(self.exposures)
        coverage = sizes @ ~np.isnan(z) / sizes.sum()
        least = min(_COVERAGE, np.sort(coverage)[-_MIN_DAYS:][0])
        return z, (coverage >= least) & (coverage > 0)

    @cached_property
    def residuals(self) -> Floats:
        """The standardised profit that today's exposures would have made on each past day."""
        z, days = self.history
        exposures = np.where(np.isnan(z), 0.0, self.exposures[:, None])
        profits = np.nansum(exposures * z, axis=0)
        return profits[days] / np.sqrt(self.filter.variances(exposures)[days])

    def warn_if_optimised(self) -> None:
        size, weights = len(self.weights), self.weights
        if size <= max(_SERIES_PER_DAY_OF_NO_CONCERN * self.state.n_rows, 10):
            return
        covariance = self.forecast(1).covariance
        variance, net = weights @ covariance @ weights, weights.sum() ** 2
        if not variance < 0.6 * net * covariance.mean():
            return
        best = minimum_variance(covariance)
        if variance < 1.5 * net * (best @ covariance @ best):
            warn(
                "These weights nearly minimise the forecast variance. If they were chosen with it, "
                "the true risk is higher, often twice as high. For a corrected figure, use "
                "jv.rolling_portfolio(...).latest.",
                DataWarning,
            )


def scenario_count(n_paths: int | None, horizon: int, size: int) -> int:
    usual = int(np.clip(_USUAL_CELLS // (horizon * size), _MIN_PATHS, PATHS_FOR_TAILS))
    count = path_count(n_paths, horizon, usual)
    require_cells(holdings=size, n_paths=count, horizon=horizon)
    return count


def simulated_profits(
    holdings: Holdings, horizon: int, n_paths: int, seed: int, *, historical: bool
) -> Floats:
    """Return each path's profit from buying now and holding."""
    rng, regressors = np.random.default_rng(seed), holdings.regressors(horizon)
    sampler_for = _from_history if historical else _from_model
    draw = sampler_for(holdings, horizon, rng)
    profits = np.empty(n_paths)
    with progress_bar("auto", "paths", n_paths) as advance, np.errstate(all="ignore"):
        for some in path_chunks(n_paths, horizon, len(holdings.series)):
            z, factors = draw(some.stop - some.start)
            returns, _, means = through_margins(
                holdings.state.margins, holdings.series, z, regressors, rng
            )
            if historical:
                returns = means + (returns - means) * factors.T
            profits[some] = holdings.weights @ holdings.conversion.compounded(returns, axis=1)
            advance(some.stop)
    return profits


def _from_model(holdings: Holdings, horizon: int, rng: np.random.Generator) -> _Sampler:
    sampler = ResidualSampler.of(holdings.filter, holdings.state.dynamics.nu, holdings.state.n_rows)
    return lambda count: (sampler.draw(horizon, count, rng), np.ones(()))


def _from_history(holdings: Holdings, horizon: int, rng: np.random.Generator) -> _Sampler:
    """Filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999).

    Whole days are resampled. A day's returns are scaled from the correlations of that day to those
    forecast, as they bear on this portfolio.
    """
    z, days = holdings.history
    correlations, exposures = holdings.filter, holdings.exposures
    z = np.where(np.isnan(z), correlations.news[0].shocks.drawn(rng), z)
    z = np.ascontiguousarray(z[:, days].T)
    variances = correlations.variances(exposures[:, None].repeat(len(days) + 1, axis=1))
    weights = holdings.state.dynamics.persistence ** np.arange(horizon)
    long_run = exposures @ correlations.long_run @ exposures
    ahead = weights * variances[-1] + (1 - weights) * long_run

    def draw(count: int) -> tuple[Floats, Floats]:
        # Each step takes the days equally often.
        strata = (np.arange(count)[:, None] + rng.random(horizon)) / count
        chosen = rng.permutation(len(z))[rng.permuted((strata * len(z)).astype(int), axis=0)]
        return z[chosen], np.sqrt(ahead / variances[:-1][days][chosen])

    return draw
