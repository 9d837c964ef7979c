"""The risk measures that a `Fit` and a `Rolling` share."""

from abc import ABC, abstractmethod
from typing import Any

from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import require_choice, require_probability
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.forecasting.forecast import Interval
from jaxvol.forecasting.innovations import InnovationSource
from jaxvol.forecasting.simulated_paths import path_count
from jaxvol.forecasting.var_es import RiskSpec, warn_of_few_paths, warn_of_infinite, warn_of_outside
from jaxvol.risk.backtests.api import backtest, warn_of_confidence


class RiskMeasures(ABC):
    """The value at risk, expected shortfall and intervals of each past day, and their backtest.

    Each is dates x series, in the units of the returns, and row t rests on the data up to t - 1.
    """

    @property
    @abstractmethod
    def _returns(self) -> Dataset: ...

    @abstractmethod
    def _risks(self, *specs: RiskSpec) -> tuple[list[Floats], Mask]:
        """As `daily_risks`. Specs that are asked for together share their work."""

    def value_at_risk(
        self,
        level: float = 0.01,
        method: str = "model",
        *,
        horizon: int = 1,
        k: int | None = None,
        threshold: float | None = None,
        n_paths: int | None = None,
        seed: int = 0,
    ) -> FrameOrSeries:
        """Return the value at risk: the conditional quantile of the return at `level`.

        Args:
            level: The tail's probability, such as 0.01.
            method: Where the standardised residual's quantile comes from: "model" (the fitted
                distribution), "empirical" (the residuals of the rows that were fitted) or "evt"
                (a generalised Pareto distribution fitted to the lowest of those, as in McNeil
                and Frey, 2000).
            horizon: Row t is then for the sum of this many returns from t on, by simulation.
            k, threshold: For "evt", the number of residuals in the tail, or the loss in standard
                deviations at which it begins. By default, each series gets a k of its own.
            n_paths, seed: For a horizon beyond 1, as in `Fit.forecast`.

        Returns:
            Dates x series. Row t uses the data up to t - 1. It is a return, so a loss is negative.

        Examples:
            >>> import jaxvol as jv
            >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
            >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
            >>> fit = jv.fit(returns, "garch")
            >>> var = fit.value_at_risk(0.05)
            >>> (returns < var).mean().between(0.04, 0.06).tolist()
            [True, True]
            >>> bool((fit.expected_shortfall(0.05) < var).all(axis=None))
            True
        """
        source = InnovationSource(method, k, threshold)
        return self._labelled_risk(RiskSpec(level, "var", source, horizon, n_paths, seed))

    def expected_shortfall(
        self,
        level: float = 0.01,
        method: str = "model",
        *,
        horizon: int = 1,
        k: int | None = None,
        threshold: float | None = None,
        n_paths: int | None = None,
        seed: int = 0,
    ) -> FrameOrSeries:
        """Return the expected shortfall: the mean of the returns below the value at risk.

        Args:
            level, method, horizon, k, threshold, n_paths, seed: As in `value_at_risk`.

        Returns:
            Dates x series, with minus infinity where the fitted tail has no mean.
        """
        source = InnovationSource(method, k, threshold)
        return self._labelled_risk(RiskSpec(level, "es", source, horizon, n_paths, seed))

    def interval(self, level: float = 0.95, method: str = "model") -> Interval:
        """Return each day's central prediction interval for the return.

        Args:
            level: Its coverage.
            method: "model" or "empirical", as in `value_at_risk`.

        Returns:
            The pair `lower` and `upper`, each dates x series.
        """
        require_choice("method", method, ("model", "empirical"))
        tail = (1 - require_probability("level", level)) / 2
        source = InnovationSource(method)
        specs = RiskSpec(tail, "var", source), RiskSpec(1 - tail, "var", source)
        ends, outside = self._risks(*specs)
        warn_of_outside(outside, self._returns.names, tail, method)
        return Interval(*map(self._returns.over_time, ends))

    def backtest(
        self,
        level: float = 0.01,
        method: str = "model",
        *,
        k: int | None = None,
        threshold: float | None = None,
        **options: Any,
    ) -> FrameOrSeries:
        """Test the one-day value at risk and expected shortfall against the returns.

        Args:
            level, method, k, threshold: As in `value_at_risk`.
            options: `n_boot`, `seed` and `pvalue`, as in `jv.backtest`.

        Returns:
            The table of `jv.backtest`, with one row per series.
        """
        data, source = self._returns, InnovationSource(method, k, threshold)
        risks, outside = self._risks(RiskSpec(level, "var", source), RiskSpec(level, "es", source))
        warn_of_outside(outside, data.names, level, method)
        returns, var, es = map(data.over_time, (data.values, *risks))
        return backtest(returns, var, level, es, **options)

    def _labelled_risk(self, spec: RiskSpec) -> FrameOrSeries:
        (values,), outside = self._risks(spec)
        warn_of_outside(outside, self._returns.names, spec.level, spec.source.method)
        warn_of_confidence(spec.level)
        if spec.horizon > 1:
            warn_of_few_paths(spec.level, path_count(spec.n_paths, spec.horizon))
        if spec.shortfall:
            warn_of_infinite(values, self._returns.names)
        return self._returns.over_time(values)
