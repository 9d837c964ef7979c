"""One model's predictive distribution of future returns, as arrays of series x step."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import require_cells, require_choice, require_count
from jaxvol.data.frequency import require_periods
from jaxvol.data.inputs import for_each_series
from jaxvol.estimation.filtering import FilteredPaths
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations, InnovationSource, ResampledInnovations
from jaxvol.forecasting.lower_tails import SampleTail, is_suitable, lower_tails, sample_tail
from jaxvol.forecasting.moments import (
    Moments,
    exact_moments,
    has_closed_form,
    simulated_moments,
    with_zeros,
)
from jaxvol.forecasting.simulated_paths import (
    PATHS_FOR_MOMENTS,
    PathSimulator,
    SimulatedPaths,
    path_count,
)
from jaxvol.forecasting.var_es import (
    RiskSpec,
    return_tail,
    warn_of_few_paths,
    warn_of_infinite,
    warn_of_outside,
)
from jaxvol.warnings import warn_of_series

METHODS = ("auto", "exact", "simulation", "bootstrap")
# Whoever asks for one of these tends to ask for the other, so they are simulated together.
_USUAL_LEVELS = frozenset([0.01, 0.025])
_LAST_DAY = slice(-1, None)


@dataclass(frozen=True)
class ForecastSettings:
    """The arguments of `Fit.forecast`, checked."""

    horizon: int = 1
    method: str = "auto"
    x: Any = None
    variance_x: Any = None
    n_paths: int | None = None
    seed: int = 0
    periods_per_year: float | None = None

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)
        require_choice("method", self.method, METHODS)
        if self.n_paths is not None:
            require_count("n_paths", self.n_paths, minimum=2)
        require_count("seed", self.seed, minimum=0)
        require_periods(self.periods_per_year)


@dataclass(frozen=True)
class Predictive:
    """The distribution of each step's return, or if `summed` of the sum of the returns up to it.

    `first_step` has the model's own mean and volatility, which suppose a trade even if the series
    is zero-inflated.
    """

    method: str
    moments: Moments
    first_step: FilteredPaths
    innovations: Innovations
    regressors: Floats
    settings: ForecastSettings
    summed: bool = False
    _sampled: dict[object, SampleTail] = field(default_factory=dict)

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
        if method == "exact" or horizon == 1:
            moments = exact_moments(fitted, regressors)
        else:
            n_paths = path_count(settings.n_paths, horizon, PATHS_FOR_MOMENTS)
            simulator = PathSimulator(innovations, regressors, n_paths, settings.seed)
            moments = simulated_moments(simulator)
        moments = _without_negative_variance(moments, fitted, regressors)
        first_step = FilteredPaths(moments.mean[:, :1], np.sqrt(moments.variance[:, :1]))
        moments = with_zeros(moments, fitted)
        return cls(method, moments, first_step, innovations, regressors, settings)

    @property
    def fitted(self) -> FittedState:
        return self.innovations.fitted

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
        innovations, names = self._innovations_from(spec.source), self.fitted.in_sample.names
        warn_of_outside(innovations.outside(spec.level), names, spec.level, spec.source.method)
        (values,) = self._tails(spec.source, innovations, spec.shortfall, spec.level)
        if spec.shortfall:
            values[innovations.infinite_mean()] = -np.inf
            warn_of_infinite(values, names)
        return values

    def errors(self, level: float, source: InnovationSource) -> Floats:
        """Return series x 2 x step: the Monte Carlo errors of the VaR and of the ES."""
        innovations = self._innovations_from(source)
        exact, errors = self._exact(innovations), np.zeros((2, *self.mean.shape))
        if not exact.all():
            (tail,) = self._sample(source, innovations, level)
            errors = np.where(exact, 0.0, [tail.quantile_error, tail.shortfall_error])
        return np.where(np.isnan(self.variance), np.nan, errors).swapaxes(0, 1)

    def quantiles(self, *levels: float) -> Floats:
        """Return series x level x step."""
        names = self.fitted.in_sample.names
        warn_of_outside(self.innovations.outside(levels[0]), names, levels[0], "empirical")
        return self._tails(InnovationSource(), self.innovations, False, *levels).swapaxes(0, 1)

    def paths(self, n_paths: int) -> Floats:
        """Return series x path x step. A series' draws depend on the seed and its name alone."""
        count, seed = path_count(n_paths, len(self.regressors)), self.settings.seed
        simulator = PathSimulator(self.innovations, self.regressors, count, seed, independent=True)
        returns = simulator.reduce(
            lambda paths: np.moveaxis(self._returns(paths), 2, 0), count, zeros=True
        )
        return returns.swapaxes(0, 1)

    def _innovations_from(self, source: InnovationSource) -> Innovations:
        return self.innovations if source.method == "model" else source.innovations(self.fitted)

    def _returns(self, paths: SimulatedPaths) -> Floats:
        return paths.sums() if self.summed else paths.returns

    def _exact(self, innovations: Innovations) -> Mask:
        """Return series x step: the figures that need no simulation."""
        model, exact = self.fitted.model, np.zeros(self.mean.shape, dtype=bool)
        exact[:, 0] = not isinstance(innovations, ResampledInnovations)
        is_homoskedastic = model.extras.ignores_returns and not model.shape_names
        if is_homoskedastic and type(innovations) is Innovations:
            is_sum = self.summed or model.mean.p or model.mean.q
            exact[~self.fitted.zero_inflated] = model.dist.is_normal or not is_sum
            exact[:, 0] = True
        return exact

    def _tails(
        self, source: InnovationSource, innovations: Innovations, shortfall: bool, *levels: float
    ) -> Floats:
        """Return level x series x step of the quantile, or of the mean below it."""
        exact, figures = self._exact(innovations), np.empty((len(levels), *self.mean.shape))
        if not exact.all():
            warn_of_few_paths(levels[0], path_count(self.settings.n_paths, len(self.regressors)))
            figures[:] = [
                tail.figure(shortfall) for tail in self._sample(source, innovations, *levels)
            ]
        known = FilteredPaths(self.mean.copy(), np.sqrt(self.variance))
        known.mean[:, :1], known.volatility[:, :1] = self.first_step
        read = partial(FittedState.next_outputs, regressors=self.regressors[0])
        if exact.any():
            for i, level in enumerate(levels):
                scaled = return_tail(innovations, level, shortfall, read, lambda: known, _LAST_DAY)
                figures[i, exact] = scaled[exact]
        return np.where(np.isnan(self.variance), np.nan, figures)

    def _sample(
        self, source: InnovationSource, innovations: Innovations, *levels: float
    ) -> list[SampleTail]:
        """Simulate once for the VaR and ES of these levels, and keep the figures."""
        if any((source, self.summed, level) not in self._sampled for level in levels):
            wanted = tuple(_USUAL_LEVELS) if set(levels) <= _USUAL_LEVELS else levels
            tails = np.split(self._simulate_tails(innovations, wanted), len(wanted))
            for level, figures in zip(wanted, tails, strict=True):
                self._sampled[source, self.summed, level] = SampleTail(*figures)
        return [self._sampled[source, self.summed, level] for level in levels]

    def _simulate_tails(self, innovations: Innovations, levels: tuple[float, ...]) -> Floats:
        """Return (level, field of `SampleTail`) x series x step."""

        def statistic(paths: SimulatedPaths) -> Floats:
            returns = self._returns(paths)
            return np.concatenate([sample_tail(returns, level) for level in levels])

        n_paths = path_count(self.settings.n_paths, len(self.regressors))
        simulator = PathSimulator(innovations, self.regressors, n_paths, self.settings.seed)
        count = len(SampleTail._fields) * len(levels)
        if not is_suitable(simulator, levels):
            return simulator.reduce(statistic, count, zeros=True)
        figures, rest = lower_tails(simulator, levels, summed=self.summed)
        if rest.any():
            figures[:, rest] = simulator.reduce(statistic, count, zeros=True, only=rest)[:, rest]
        return figures


def _without_negative_variance(
    moments: Moments, fitted: FittedState, regressors: Floats
) -> Moments:
    """Blank a series from the step at which its variance is not positive, and say so."""
    lost = np.logical_or.accumulate(~(moments.residual_variance > 0), axis=1)
    message = (
        "The variance of $count series ($names) turns negative, so their forecasts are NaN from "
        "that step on. Keep variance_x within the range that was fitted, or use egarch, whose "
        "variance is always positive."
    )
    unknown = np.asarray(np.isnan(for_each_series(regressors, len(lost))).any(axis=2)).T
    negative = lost[:, -1] & np.isfinite(fitted.estimates.loglik) & ~unknown.any(axis=1)
    warn_of_series(fitted.in_sample.names, negative, message)
    lost |= np.logical_or.accumulate(unknown, axis=1)
    return Moments(*np.where(lost, np.nan, moments))
