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
    """Each is dates x series, in returns, and row t rests on the data up to t - 1."""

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
                (a generalised Pareto distribution fitted to the lowest of those).
            horizon: Row t is then for the sum of this many returns from t on, by simulation.
            k, threshold: For "evt", the number of residuals in the tail, or the loss in standard
                deviations at which it begins. By default, each series gets a k of its own.
            n_paths, seed: For a horizon beyond 1, as in `Fit.forecast`.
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
        """Return the mean of the returns below the value at risk. See `value_at_risk`."""
        source = InnovationSource(method, k, threshold)
        return self._labelled_risk(RiskSpec(level, "es", source, horizon, n_paths, seed))

    def interval(self, level: float = 0.95, method: str = "model") -> Interval:
        """Return the `lower` and `upper` ends of each day's central interval of that coverage."""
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
        """Return `jv.backtest`, with its `options`, of the one-day VaR and expected shortfall."""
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
