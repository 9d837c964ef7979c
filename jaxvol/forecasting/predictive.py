"""One model's predictive distribution of future returns, as arrays of series x step."""

import zlib
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from jaxvol._util.limits import require_cells
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_count
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations, ResampledInnovations
from jaxvol.forecasting.moments import Moments, exact_moments, has_closed_form, simulated_moments
from jaxvol.forecasting.simulated_paths import PathSimulator, SimulatedPaths, tail_of_sample
from jaxvol.forecasting.var_es import RiskSpec, warn_of_few_paths, warn_of_infinite, warn_of_outside

METHODS = ("auto", "exact", "simulation", "bootstrap")


@dataclass(frozen=True)
class ForecastSettings:
    """The arguments of `Fit.forecast`, checked."""

    horizon: int = 1
    method: str = "auto"
    x: Any = None
    variance_x: Any = None
    n_paths: int = 5_000
    seed: int = 0
    periods_per_year: float | None = None

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)
        require_choice("method", self.method, METHODS)
        require_count("n_paths", self.n_paths, minimum=2)
        require_count("seed", self.seed, minimum=0)
        periods = self.periods_per_year
        if periods is not None and not (isinstance(periods, Real) and 0 < periods < np.inf):
            raise ValueError(f"periods_per_year must be a positive number, not {periods!r}.")


@dataclass(frozen=True)
class Predictive:
    """Of each step's return, or if `summed` of the sum of the returns up to it."""

    method: str
    moments: Moments
    simulator: PathSimulator
    summed: bool = False

    @classmethod
    def of(cls, fitted: FittedState, settings: ForecastSettings) -> "Predictive":
        horizon, method = int(settings.horizon), settings.method
        require_cells(series=len(fitted.estimates.params), horizon=horizon)
        regressors = fitted.future_regressors(settings.x, settings.variance_x, horizon)
        closed = has_closed_form(fitted.model, horizon)
        if method == "exact" and not closed:
            raise ValueError(
                f"{fitted.model} has no closed form beyond one step, so method cannot be 'exact'. "
                "Use 'simulation' or 'bootstrap'."
            )
        if method == "auto":
            method = "exact" if closed else "simulation"
        innovations = ResampledInnovations(fitted) if method == "bootstrap" else Innovations(fitted)
        simulator = PathSimulator(innovations, regressors, settings.n_paths, settings.seed)
        if method == "exact" or horizon == 1:
            return cls(method, exact_moments(fitted, regressors), simulator)
        return cls(method, simulated_moments(simulator), simulator)

    @property
    def fitted(self) -> FittedState:
        return self.simulator.fitted

    @property
    def mean(self) -> Floats:
        return self.moments.mean.cumsum(axis=1) if self.summed else self.moments.mean

    @property
    def variance(self) -> Floats:
        return self.moments.total_variance if self.summed else self.moments.variance

    @property
    def residual_variance(self) -> Floats:
        values = self.moments.residual_variance
        return values.cumsum(axis=1) if self.summed else values

    def risk(self, spec: RiskSpec) -> Floats:
        innovations = self.simulator.innovations
        if spec.source.method != "model":
            innovations = spec.source.innovations(self.fitted)
        names = self.fitted.in_sample.names
        warn_of_outside(innovations.outside(spec.level), names, spec.level, spec.source.method)
        (values,) = self._tails(innovations, spec.shortfall, spec.level)
        if spec.shortfall:
            values[innovations.infinite_mean()] = -np.inf
            warn_of_infinite(values, names)
        return values

    def quantiles(self, *levels: float) -> Floats:
        """Return series x level x step."""
        innovations, names = self.simulator.innovations, self.fitted.in_sample.names
        warn_of_outside(innovations.outside(levels[0]), names, levels[0], "empirical")
        return self._tails(innovations, False, *levels).swapaxes(0, 1)

    def paths(self, n_paths: int) -> Floats:
        """Return series x path x step. A series' draws depend on the seed and its name alone."""
        streams = [zlib.crc32(ascii(str(name)).encode()) for name in self.fitted.in_sample.names]
        simulator = replace(self.simulator, n_paths=n_paths, streams=tuple(streams))
        found = simulator.reduce(lambda paths: self._returns(paths).swapaxes(0, 1), n_paths)
        return found.swapaxes(0, 1)

    def _returns(self, paths: SimulatedPaths) -> Floats:
        return paths.returns.cumsum(axis=2) if self.summed else paths.returns

    def _tails(self, innovations: Innovations, shortfall: bool, *levels: float) -> Floats:
        """Return level x series x step of the quantile, or of the mean below it.

        It is `mean + sd * innovations.tail(level)` where the distribution keeps its shape, and
        otherwise the sample quantile of simulated paths.
        """
        spread, resampled = np.sqrt(self.variance), isinstance(innovations, ResampledInnovations)
        next_step = partial(FittedState.next_outputs, regressors=self.simulator.regressors[0])
        tails = [innovations.tail(level, shortfall, next_step) for level in levels]
        scaled = self.mean + spread * np.array(tails)
        own = innovations is self.simulator.innovations
        scales = self.method == "exact" and not self.summed and own
        # A mixture over regimes changes its shape from step to step.
        scales &= self.fitted.model.variance.n_components == 1
        if (scaled.shape[2] == 1 or scales) and not resampled:
            return scaled
        warn_of_few_paths(levels[0], self.simulator.n_paths)

        def statistic(paths: SimulatedPaths) -> Floats:
            returns = self._returns(paths)
            return np.stack([tail_of_sample(returns, level, shortfall) for level in levels])

        sampled = replace(self.simulator, innovations=innovations).reduce(statistic, len(levels))
        if not resampled:
            sampled[:, :, 0] = scaled[:, :, 0]
        return sampled
