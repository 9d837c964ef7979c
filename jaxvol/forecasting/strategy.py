"""What forecasting and simulation do differently for models with regimes and without.

That is the distribution of the standardised residual, and the recursions that run a model forwards.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple, Self

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.batched_formulas import columns
from jaxvol.estimation.filtering import period_shape
from jaxvol.estimation.fitted_state import FittedState, OutputReader
from jaxvol.forecasting.recursions import ExpectedState, FromLongRun
from jaxvol.forecasting.regimes import (
    ExpectedPaths,
    PredictiveMixture,
    WithRegimes,
    regression_moments,
)
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.model import Model
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.model import RegimeModel
from jaxvol_kernels import Recursion

# For quantiles over time, so many periods, evenly spaced in rank, are averaged on this grid.
_PERIODS_POOLED = 200
_GRID = np.sinh(np.linspace(-7, 7, 701)) / 2


@dataclass(frozen=True)
class _FittedDistribution:
    """Each series' innovation distribution. Arguments broadcast against series x time.

    Each of `params` is a column, or series x time if the variance sets it in each period.
    """

    dist: Distribution
    params: dict[str, Floats]

    @classmethod
    def of(cls, fitted: FittedState, series: Indices | slice, read_outputs: OutputReader) -> Self:
        model = fitted.model
        model._require_unchanged()
        params = columns(model, fitted.estimates.params[series])
        if model.shape_names:
            shapes = read_outputs(fitted.take(series), period_shape)
            params |= zip(model.shape_names, shapes, strict=True)
        return cls(model.dist, params)

    def cdf(self, z: Any) -> Floats:
        return self._evaluate(self.dist.cdf, z)

    def quantile(self, p: Any) -> Floats:
        """Return quantiles of z. Where its shape moves, they are pooled over time."""
        if self._shape[1] == 1:
            return self.dist.quantile(self.params, p)
        levels = np.broadcast_to(p, (self._shape[0], np.atleast_2d(p).shape[1]))
        quantiles = np.full(levels.shape, np.nan)
        for series, each in enumerate(levels):
            params = self._of_series(series)
            sums = np.sum(list(params.values()), axis=0)
            if count := np.count_nonzero(np.isfinite(sums)):
                ranks = (np.arange(_PERIODS_POOLED) + 0.5) * count / _PERIODS_POOLED
                periods = sums.argsort()[ranks.astype(int)]
                pooled = self.dist.cdf({k: x[periods, None] for k, x in params.items()}, _GRID)
                quantiles[series] = np.interp(each, pooled.mean(axis=0), _GRID)
        return quantiles

    def tail(self, level: float | Floats, shortfall: bool) -> Floats:
        """Return the quantile at `level`, or with `shortfall` the mean below it."""
        values = self._evaluate(self.dist.tail_mean if shortfall else self.dist.quantile, level)
        return np.broadcast_to(values, np.broadcast_shapes(self._shape, np.shape(level)))

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(values.shape for values in self.params.values()))

    def _of_series(self, series: int) -> dict[str, Floats]:
        return {k: np.broadcast_to(x, self._shape)[series] for k, x in self.params.items()}

    def _evaluate(self, method: Callable[[Params, Any], Floats], argument: Any) -> Floats:
        count, length = self._shape
        if length == 1 or not count:
            return method(self.params, argument)
        # One series at a time, since a user's density is tabulated for each period.
        each = enumerate(np.broadcast_to(argument, self._shape))
        return np.array([method(self._of_series(series), values) for series, values in each])


class _ForecastStrategy(NamedTuple):
    """How a model is run forwards.

    Attributes:
        distribution: The class of its standardised residual's conditional distribution.
        generator: What `simulate` runs.
        expected: What gives each step's mean and variance, unless the mean is random.
        random_mean: Whether the mean is other than linear in the past residuals.
        moments: A closed form for the fields of `Moments` that holds even then.
    """

    distribution: type[_FittedDistribution] | type[PredictiveMixture]
    generator: Recursion
    expected: Recursion
    random_mean: bool
    moments: Callable[[FittedState, Floats], Floats] | None = None


@singledispatch
def forecast_strategy(model: Model) -> _ForecastStrategy:
    in_mean = bool(model.mean.in_mean)
    return _ForecastStrategy(_FittedDistribution, FromLongRun(model), ExpectedState(model), in_mean)


@forecast_strategy.register
def _for_regimes(model: RegimeModel) -> _ForecastStrategy:
    generator, switches = WithRegimes(model, FromLongRun(model)), bool(model.switching)
    moments = regression_moments if model.is_regression else None
    return _ForecastStrategy(PredictiveMixture, generator, ExpectedPaths(model), switches, moments)


def fitted_distribution(
    fitted: FittedState,
    series: Indices | slice = slice(None),
    read_outputs: OutputReader = FittedState.outputs,
) -> _FittedDistribution | PredictiveMixture:
    """Return the distribution of some series' standardised residuals, which may vary in time."""
    return forecast_strategy(fitted.model).distribution.of(fitted, series, read_outputs)
