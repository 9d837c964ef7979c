"""`Portfolio`: the risk of given holdings from the last date on.

Its tail comes from the model's distribution, or from its own past residuals.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.flags import flag_names
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_count, require_probability
from jaxvol.data.row_dates import show_label
from jaxvol.data.units import Units
from jaxvol.forecasting.forecast import MonteCarloErrors
from jaxvol.forecasting.innovations import beyond_sample
from jaxvol.forecasting.lower_tails import SampleTail, sample_tail
from jaxvol.forecasting.var_es import warn_of_few_paths
from jaxvol.models import Distribution, Normal, StudentT
from jaxvol.multivariate.portfolios.holdings import Holdings, scenario_count, simulated_profits
from jaxvol.plotting import correlations
from jaxvol.risk.backtests.api import warn_of_confidence
from jaxvol.warnings import DataWarning, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_METHODS = ("auto", "model", "empirical")
_MIN_TO_TEST = 100
# The 5% points of the Anderson-Darling statistic for a known distribution, and of the normal.
_ANDERSON_DARLING, _ONE_SIDED = 2.492, 1.645
_NODES = 512

_TOLERABLE_BIAS, _STANDARD_ERRORS = 1.25, 3.0


class ErrorDistribution(NamedTuple):
    """A portfolio's standardised residual is normal or t, as its holdings' are jointly."""

    dist: Distribution
    params: dict[str, float]

    @classmethod
    def of(cls, nu: float) -> "ErrorDistribution":
        return cls(StudentT(), {"nu": nu}) if math.isfinite(nu) else cls(Normal(), {})

    def tail(self, level: float) -> Floats:
        """Return the quantile, and then equally likely values below it, with the right mean."""
        probabilities = level * np.append(1.0, (np.arange(_NODES) + 0.5) / _NODES)
        values = np.array(self.dist.quantile(self.params, probabilities))
        values[1] += _NODES * (self.dist.tail_mean(self.params, level) - values[1:].mean())
        return values

    def is_rejected_by(self, residuals: Floats) -> bool:
        """Test the whole distribution, and the count in its lowest 1%, each at the 5% level."""
        if (count := len(residuals)) < _MIN_TO_TEST:
            return False
        u = np.clip(self.dist.cdf(self.params, np.sort(residuals)), 1e-15, 1 - 1e-15)
        weights = 2 * np.arange(count) + 1
        statistic = -count - np.mean(weights * (np.log(u) + np.log1p(-u[::-1])))
        excess = (np.count_nonzero(u < 0.01) - 0.5 - 0.01 * count) / math.sqrt(0.0099 * count)
        return bool(statistic > _ANDERSON_DARLING or excess > _ONE_SIDED)

    def is_replaced(self, method: str, residuals: Floats) -> bool:
        return method == "empirical" or (method == "auto" and self.is_rejected_by(residuals))


def checked_level(level: float, method: str) -> float:
    require_choice("method", method, _METHODS)
    warn_of_confidence(level := require_probability("level", level, "0.01 for the worst 1%"))
    return level


def warn_of_few_residuals(level: float, count: int) -> None:
    if beyond_sample(level, count):
        warn(
            f"The level {level:g} lies beyond the worst of the portfolio's {count:,} past days, so "
            "the result understates the risk. Use dist='t' with method='model'.",
            DataWarning,
        )


class Correction(NamedTuple):
    """From errors out of sample: a factor for the volatility, and the residuals after it."""

    factor: float
    residuals: Floats


class Portfolio:
    """Holdings bought at the last date and held, from `Covariance.portfolio`.

    Results are in money if the weights are, and otherwise in the units of the returns. Losses are
    negative, as in `Fit.value_at_risk`.

    Examples:
        >>> import jaxvol as jv
        >>> garch = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> y = jv.simulate("garch", garch, 1000, 4, seed=0).returns
        >>> returns = y.iloc[:, 1:].add(y.iloc[:, 0], axis=0).set_axis(["A", "B", "C"], axis=1)
        >>> book = jv.fit_covariance(returns).portfolio({"A": 600_000, "B": 400_000})
        >>> book.expected_shortfall(0.01) < book.value_at_risk(0.01) < -book.volatility()
        True
        >>> book.volatility(10) > book.volatility()
        True
        >>> round(float(book.contributions()["share"].sum()), 6)
        1.0
    """

    def __init__(self, holdings: Holdings, correction: Correction | None = None) -> None:
        self._holdings, self._correction = holdings, correction
        self._errors = ErrorDistribution.of(holdings.state.dynamics.nu)
        self._factor = correction.factor if correction else 1.0
        self._profits: dict[object, Floats] = {}

    def __repr__(self) -> str:
        count, conversion = len(self._holdings.series), self._holdings.conversion
        return f"<Portfolio of {count:,} holdings from {show_label(self.origin)}: {conversion}>"

    @property
    def origin(self) -> Any:
        """The date from which the horizon counts."""
        return self._holdings.state.margins.data.dates[-1]

    @property
    def units(self) -> Units:
        """How the returns were read, as the pair `percent` and `log`. The `repr` says why."""
        return self._holdings.conversion.reading.units

    @property
    def weights(self) -> "pd.Series[float]":
        """The weights that are not zero."""
        holdings = self._holdings
        names = holdings.state.margins.data.names[holdings.series]
        return pd.Series(holdings.weights, names, name="weight").iloc[holdings.given]

    @property
    def bias(self) -> float:
        """The standard deviation of these holdings' past standardised residuals: ideally 1."""
        return float(self._residuals.std())

    @cached_property
    def method(self) -> str:
        """What the method "auto" is here: "model", or "empirical" if past residuals reject it."""
        return "empirical" if self._errors.is_rejected_by(self._residuals) else "model"

    def mean(self, horizon: int = 1) -> float:
        """Return the expected profit, from the margins' means.

        Args:
            horizon: The number of periods for which the portfolio is held.
        """
        holdings = self._holdings
        return float(holdings.weights @ holdings.moments(horizon).mean * holdings.conversion.result)

    def volatility(self, horizon: int = 1) -> float:
        """Return the standard deviation of the profit over `horizon` periods.

        Args:
            horizon: The number of periods for which the portfolio is held.
        """
        return float(self._contributions(horizon)["volatility"].sum())

    def value_at_risk(
        self,
        level: float = 0.01,
        horizon: int = 1,
        *,
        method: str = "auto",
        n_paths: int | None = None,
        seed: int = 0,
    ) -> float:
        """Return the quantile at `level` of the profit over `horizon` periods.

        Args:
            level: The tail's probability, such as 0.01.
            horizon: The number of periods for which the portfolio is held.
            method: "model" takes the fitted normal or t errors, and "empirical" is filtered
                historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999). "auto" is the
                first, unless past residuals reject it.
            n_paths, seed: Beyond one period, all holdings are simulated: by default along 32,768
                paths, or down to 8,192 for many holdings.

        Returns:
            A profit, so a loss is negative.
        """
        return float(self._tail(level, horizon, method, n_paths, seed).quantile)

    def expected_shortfall(
        self,
        level: float = 0.01,
        horizon: int = 1,
        *,
        method: str = "auto",
        n_paths: int | None = None,
        seed: int = 0,
    ) -> float:
        """Return the mean of the profits below the value at risk.

        Args:
            level, horizon, method, n_paths, seed: As in `value_at_risk`.

        Returns:
            A profit, so a loss is negative.
        """
        return float(self._tail(level, horizon, method, n_paths, seed).shortfall)

    def simulation_error(
        self,
        level: float = 0.01,
        horizon: int = 1,
        *,
        method: str = "auto",
        n_paths: int | None = None,
        seed: int = 0,
    ) -> MonteCarloErrors:
        """Return the Monte Carlo standard errors of the value at risk and expected shortfall.

        Args:
            level, horizon, method, n_paths, seed: As in `value_at_risk`.

        Returns:
            A pair of numbers, `value_at_risk` and `expected_shortfall`. Both are 0 for one period,
            which needs no simulation.
        """
        tail = self._tail(level, horizon, method, n_paths, seed)
        return MonteCarloErrors(float(tail.quantile_error), float(tail.shortfall_error))

    def contributions(self, horizon: int = 1) -> pd.DataFrame:
        """Split the portfolio's volatility among its holdings, by Euler's allocation.

        Args:
            horizon: The number of periods for which the portfolio is held.

        Returns:
            One row for each holding. The columns are the `weight`; its part of the `volatility`,
            which is negative for a hedge; that as a `share` of the whole; the `marginal` volatility
            for a unit of weight; its volatility if held `alone`; and the `flags` of its margin.
        """
        holdings, margins = self._holdings, self._holdings.state.margins
        flags = flag_names(margins.flags, len(margins.data.names))[holdings.series]
        columns = {"weight": holdings.weights, **self._contributions(horizon), "flags": flags}
        return pd.DataFrame(columns, margins.data.names[holdings.series]).iloc[holdings.given]

    def plot(self, horizon: int = 1, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the largest contributions to the volatility.

        Args:
            horizon: The number of periods for which the portfolio is held.
            ax: Where to draw.

        Returns:
            The Matplotlib figure.
        """
        title = f"Contributions to volatility after {show_label(self.origin)}"
        return correlations.contributions(self.contributions(horizon)["share"], title, ax)

    @property
    def _residuals(self) -> Floats:
        return self._correction.residuals if self._correction else self._holdings.residuals

    def _contributions(self, horizon: int) -> dict[str, Floats]:
        weights, covariance = self._holdings.weights, self._holdings.moments(horizon).covariance
        self._warn_of_bias()
        volatility, unit = np.sqrt(weights @ covariance @ weights), self._holdings.conversion.result
        marginal = covariance @ weights / volatility
        return {
            "volatility": weights * marginal * unit * self._factor,
            "share": weights * marginal / volatility,
            "marginal": marginal * unit * self._factor,
            "alone": np.abs(weights) * np.sqrt(covariance.diagonal()) * unit,
        }

    def _tail(
        self, level: float, horizon: int, method: str, n_paths: int | None, seed: int
    ) -> SampleTail:
        level, holdings = checked_level(level, method), self._holdings
        seed = require_count("seed", seed, minimum=0)
        n_paths = n_paths if n_paths is None else require_count("n_paths", n_paths, minimum=2)
        mean = holdings.weights @ holdings.moments(horizon).mean
        historical = (self.method if method == "auto" else method) == "empirical"
        if historical:
            # Over several periods, the tail can come from a bad day in any of them.
            daily_level = min(level * horizon, 0.5) if level < 0.5 else level
            warn_of_few_residuals(daily_level, len(self._residuals))
        else:
            self._warn_of_bias()
        if horizon > 1:
            count = scenario_count(n_paths, horizon, len(holdings.series))
            warn_of_few_paths(level, count)
            if (key := (horizon, count, seed, historical)) not in self._profits:
                self._profits[key] = simulated_profits(
                    holdings, horizon, count, seed, historical=historical
                )
            # Past days carry the bias in sample, which a correction replaces.
            bias = holdings.residuals.std() if historical and self._correction else 1.0
            tail = sample_tail(mean + (self._profits[key] - mean) * self._factor / bias, level)
        else:
            tail = self._tail_of_one_period(level, historical)
        if not np.isfinite([tail.quantile, tail.shortfall]).all():
            raise ValueError(
                "Some simulated paths are not finite, so there is no figure. Check the holdings' "
                "flags, or use gjr margins, whose variance cannot explode."
            )
        return SampleTail._make(figure * holdings.conversion.result for figure in tail)

    def _tail_of_one_period(self, level: float, historical: bool) -> SampleTail:
        """Nothing is simulated, so the Monte Carlo errors are zero."""
        if historical:
            tail = sample_tail(self._holdings.revalued(self._factor * self._residuals), level)
            quantile, shortfall = tail.quantile, tail.shortfall
        else:
            profits = self._holdings.revalued(self._factor * self._errors.tail(level))
            quantile, shortfall = profits[0], profits[1:].mean()
        return SampleTail(quantile, shortfall, np.zeros(()), np.zeros(()))

    def _warn_of_bias(self) -> None:
        squares = self._residuals**2
        # The standard error of the log of the bias, taken as no less than for normal residuals.
        error = max(squares.std() / squares.mean(), np.sqrt(2)) / (2 * np.sqrt(len(squares)))
        if abs(np.log(self.bias)) > max(np.log(_TOLERABLE_BIAS), _STANDARD_ERRORS * error):
            warn(
                f"In the past these holdings moved {self.bias:.2g} times as much as the model "
                "says, so its volatility is off by about that factor. Check their flags for "
                "bad data. For a close hedge, which shrinkage blurs, fit the holdings alone.",
                DataWarning,
            )
