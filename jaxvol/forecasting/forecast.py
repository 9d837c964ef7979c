"""`Forecast`: the predictive distribution of future returns. Its quantiles come from `_tails`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.flags import flag_details, flag_names
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_count, require_probability
from jaxvol.data.dataset import FrameOrSeries, SeriesOrScalar
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations, InnovationSource, ResampledInnovations
from jaxvol.forecasting.moments import Moments, exact_moments, has_closed_form, simulated_moments
from jaxvol.forecasting.simulated_paths import PathSimulator, SimulatedPaths, tail_of_sample
from jaxvol.forecasting.var_es import RiskSpec, warn_of_few_paths, warn_of_infinite, warn_of_outside
from jaxvol.risk.backtests.api import warn_of_confidence

METHODS = ("auto", "exact", "simulation", "bootstrap")


class Interval(NamedTuple):
    lower: FrameOrSeries
    upper: FrameOrSeries


@dataclass(frozen=True, repr=False)
class Forecast:
    """Each future return's distribution, as series x step, with steps from 1 to the horizon.

    Attributes:
        method: How it was made: "exact", "simulation" or "bootstrap".
    """

    method: str
    _moments: Moments
    _simulator: PathSimulator
    _summed: bool = False

    def __repr__(self) -> str:
        count, horizon = self._moments.mean.shape
        what = "cumulative returns" if self._summed else "returns"
        return f"<Forecast of the {what} of {count:,} series, {horizon} ahead, {self.method}>"

    @property
    def cumulative(self) -> "Forecast":
        """The forecast of the sum of the returns up to each step."""
        return replace(self, _summed=True)

    @property
    def flags(self) -> SeriesOrScalar:
        """Those of the fit, as in `Fit.flags`."""
        fitted = self._simulator.fitted
        return fitted.in_sample.by_series(flag_names(fitted.flags, len(self._mean)), "flags")

    @property
    def flag_details(self) -> SeriesOrScalar:
        """As in `Fit.flag_details`."""
        fitted = self._simulator.fitted
        texts = flag_details(fitted.flags, len(self._mean))
        return fitted.in_sample.by_series(texts, "flag_details")

    @property
    def mean(self) -> FrameOrSeries:
        """The mean of each step's return."""
        return self._labelled(self._mean)

    @property
    def variance(self) -> FrameOrSeries:
        """The variance of the return, which includes what ARMA terms pass on from earlier steps."""
        return self._labelled(self._variance)

    @property
    def volatility(self) -> FrameOrSeries:
        """The standard deviation of each step's return."""
        return self._labelled(np.sqrt(self._variance))

    @property
    def residual_variance(self) -> FrameOrSeries:
        """The mean of the conditional variance."""
        values = self._moments.residual_variance
        return self._labelled(values.cumsum(axis=1) if self._summed else values)

    def quantile(self, p: float) -> FrameOrSeries:
        """Return the quantile at probability `p`.

        The first step's comes from the fitted distribution, unless the method is "bootstrap". An
        exact forecast scales it to each later step's mean and variance. Otherwise, and for
        cumulative returns or regimes, later steps' come from simulated paths.
        """
        return self._labelled(self._quantiles(require_probability("p", p))[0])

    def interval(self, level: float = 0.95) -> Interval:
        """Return the `lower` and `upper` ends of the central interval of coverage `level`."""
        tail = (1 - require_probability("level", level)) / 2
        return Interval(*map(self._labelled, self._quantiles(tail, 1 - tail)))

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
        """Return the mean of the returns below the value at risk."""
        return self._risk(RiskSpec(level, "es", InnovationSource(method, k, threshold)))

    @property
    def _mean(self) -> Floats:
        return self._moments.mean.cumsum(axis=1) if self._summed else self._moments.mean

    @property
    def _variance(self) -> Floats:
        return self._moments.total_variance if self._summed else self._moments.variance

    def _risk(self, spec: RiskSpec) -> FrameOrSeries:
        innovations = self._simulator.innovations
        if spec.source.method != "model":
            innovations = spec.source.innovations(innovations.fitted)
        names = innovations.fitted.in_sample.names
        warn_of_outside(innovations.outside(spec.level), names, spec.level, spec.source.method)
        warn_of_confidence(spec.level)
        (values,) = self._tails(innovations, spec.shortfall, spec.level)
        if spec.shortfall:
            values[innovations.infinite_mean()] = -np.inf
            warn_of_infinite(values, names)
        return self._labelled(values)

    def _quantiles(self, *levels: float) -> Floats:
        innovations, names = self._simulator.innovations, self._simulator.fitted.in_sample.names
        warn_of_outside(innovations.outside(levels[0]), names, levels[0], "empirical")
        return self._tails(innovations, False, *levels)

    def _tails(self, innovations: Innovations, shortfall: bool, *levels: float) -> Floats:
        """Return level x series x step of the quantile, or of the mean below it.

        It is `mean + sd * innovations.tail(level)` where the distribution keeps its shape, and
        otherwise the sample quantile of simulated paths.
        """
        spread, resampled = np.sqrt(self._variance), isinstance(innovations, ResampledInnovations)
        next_step = partial(FittedState.next_outputs, regressors=self._simulator.regressors[0])
        tails = [innovations.tail(level, shortfall, next_step) for level in levels]
        scaled = self._mean + spread * np.array(tails)
        own = innovations is self._simulator.innovations
        scales = self.method == "exact" and not self._summed and own
        # A mixture over regimes changes its shape from step to step.
        scales &= innovations.fitted.model.variance.n_components == 1
        if (scaled.shape[2] == 1 or scales) and not resampled:
            return scaled
        warn_of_few_paths(levels[0], self._simulator.n_paths)

        def statistic(paths: SimulatedPaths) -> Floats:
            returns = paths.returns.cumsum(axis=2) if self._summed else paths.returns
            return np.stack([tail_of_sample(returns, level, shortfall) for level in levels])

        sampled = replace(self._simulator, innovations=innovations).reduce(statistic, len(levels))
        if not resampled:
            sampled[:, :, 0] = scaled[:, :, 0]
        return sampled

    def _labelled(self, values: Floats) -> FrameOrSeries:
        steps = pd.RangeIndex(1, values.shape[1] + 1, name="step")
        return self._simulator.fitted.in_sample.by_column(values, steps)


def forecast(
    fitted: FittedState, horizon: int, method: str, x: Any, variance_x: Any, n_paths: int, seed: int
) -> Forecast:
    horizon = require_count("horizon", horizon)
    require_choice("method", method, METHODS)
    regressors = fitted.future_regressors(x, variance_x, horizon)
    closed = has_closed_form(fitted.model, horizon)
    if method == "exact" and not closed:
        raise ValueError(
            f"{fitted.model} has no closed form beyond one step, so method cannot be 'exact'. "
            "Use 'simulation' or 'bootstrap'."
        )
    if method == "auto":
        method = "exact" if closed else "simulation"
    draws = require_count("n_paths", n_paths, minimum=2), require_count("seed", seed, minimum=0)
    innovations = ResampledInnovations(fitted) if method == "bootstrap" else Innovations(fitted)
    simulator = PathSimulator(innovations, regressors, *draws)
    if method == "exact" or horizon == 1:
        return Forecast(method, exact_moments(fitted, regressors), simulator)
    return Forecast(method, simulated_moments(simulator), simulator)
