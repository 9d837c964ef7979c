"""The steps of forecasting and simulation that depend on the class of model."""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.fitted_state import FittedState, OutputReader
from jaxvol.forecasting.fitted_distribution import FittedDistribution
from jaxvol.forecasting.recursions import ExpectedState, FromLongRun
from jaxvol.forecasting.regimes.mixtures import PredictiveMixture
from jaxvol.forecasting.regimes.moments import ExpectedPaths, regression_moments
from jaxvol.forecasting.regimes.simulation import WithRegimes
from jaxvol.models.model import Model
from jaxvol.models.regimes.model import RegimeModel
from jaxvol_kernels import Recursion


class ForecastStrategy(NamedTuple):
    """How a model is run forwards.

    Attributes:
        distribution: The class of its standardised residual's conditional distribution.
        generator: What `simulate` runs.
        expected: What gives each step's mean and variance, unless the mean is random.
        random_mean: Whether the mean is other than linear in the past residuals.
        moments: A closed form for the fields of `Moments` that holds even then.
    """

    distribution: type[FittedDistribution] | type[PredictiveMixture]
    generator: Recursion
    expected: Recursion
    random_mean: bool
    moments: Callable[[FittedState, Floats], Floats] | None = None


@singledispatch
def forecast_strategy(model: Model) -> ForecastStrategy:
    in_mean = bool(model.mean.in_mean)
    return ForecastStrategy(FittedDistribution, FromLongRun(model), ExpectedState(model), in_mean)


@forecast_strategy.register
def _for_regimes(model: RegimeModel) -> ForecastStrategy:
    generator, switches = WithRegimes(model, FromLongRun(model)), bool(model.switching)
    moments = regression_moments if model.is_regression else None
    return ForecastStrategy(PredictiveMixture, generator, ExpectedPaths(model), switches, moments)


def fitted_distribution(
    fitted: FittedState,
    series: Indices | slice = slice(None),
    read_outputs: OutputReader = FittedState.outputs,
) -> FittedDistribution | PredictiveMixture:
    """Return the distribution of some series' standardised residuals, which may vary in time."""
    return forecast_strategy(fitted.model).distribution.of(fitted, series, read_outputs)
