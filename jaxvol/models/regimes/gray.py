"""Gray (1996) and its simplification in Costa (2001), which collapse by predicted probabilities."""

from collections.abc import Iterable
from dataclasses import dataclass

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import (
    FilteredStep,
    FirstOrder,
    SeparateRecursions,
    SharedRecursion,
    SquaredResidual,
    in_regime,
)
from jaxvol.models.regimes.filter import Path
from jaxvol.models.variances.base import Presample, steady_state

# The last squared residual and conditional variance, both collapsed over the regimes.
Collapsed = tuple[SquaredResidual, Scalar]


@dataclass(frozen=True)
class _Gray(FirstOrder):
    affine = False
    follows_level = ("omega", "alpha[1]", "gamma[1]", "beta[1]")

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Collapsed:
        return SquaredResidual.presample(params, dist, presample), presample.variance

    def variance_on(self, params: Params, state: Collapsed, path: Path) -> Scalar:
        return self.own(params, "omega", path[0]) + self.garch_terms(params, path[0], *state)

    def update(self, params: Params, state: Collapsed, residual: FilteredStep) -> Collapsed:
        return residual.square, residual.variance

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        """Return the steady state if the predicted probabilities stayed at the ergodic ones."""
        zero = SquaredResidual(0.0, 0.0), 0.0
        intercepts = (self.variance_on(params, zero, (i,)) for i in range(self.k))
        level = self.ergodic_mean(params, intercepts)
        return steady_state(level, self.mean_persistence(params, dist))

    def stationarity(self, params: Params, dist: Distribution) -> dict[str, Scalar]:
        return {"persistence = 1": 1 - self.mean_persistence(params, dist)}


@dataclass(frozen=True)
class Gray(_Gray, SeparateRecursions):
    """The regime-switching GARCH of Gray (1996).

    `h_i = omega_i + alpha_i e^2 + beta_i H`, with e and H those of the predictive mixture.

    Args:
        k: The number of regimes, from 2 to 4.
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three. By default "variance".
        stay: The lower bound on the probability of staying in a regime.
        leverage: Whether a negative residual adds `gamma e^2`, as in GJR.

    Examples:
        >>> print(*(parameter.name for parameter in Gray(2).parameters))
        omega_1 omega_2 alpha[1]_1 alpha[1]_2 beta[1]_1 beta[1]_2 p11 p22
    """

    term = "gray"

    def search_weights(self, params: Params) -> Params:
        # The data identify the coefficients' ergodic means, so in these the ridge is straight.
        ergodic = enumerate(self.chain.stationary(params))
        return {in_regime(name, i): p for i, p in ergodic for name in self.single.default_start}

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.own(params, "omega", regime) + self.regime_persistence(params, dist, regime)


@dataclass(frozen=True)
class SimpleGray(_Gray, SharedRecursion):
    """Gray's regime-switching GARCH, as simplified by Costa (2001).

    `h_i = g_i (omega + alpha e^2 + beta H)`, with `g_1` = 1, and e and H as in `Gray`.

    Args:
        k: The number of regimes, from 2 to 4.
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three. By default "variance".
        stay: The lower bound on the probability of staying in a regime.
        leverage: Whether a negative residual adds `gamma e^2`, as in GJR.

    Examples:
        >>> print(*(parameter.name for parameter in SimpleGray(2).parameters))
        omega g_2 alpha[1] beta[1] p11 p22
    """

    term = "gray_simple"

    @property
    def regime_parameters(self) -> Iterable[Parameter]:
        return *self.level_parameters(), *self.recursion_parameters[1:]

    def search_weights(self, params: Params) -> Params:
        return dict.fromkeys(self.single.default_start, self.mean_factor(params))

    def variance_on(self, params: Params, state: Collapsed, path: Path) -> Scalar:
        return self.factor(params, path[0]) * super().variance_on(params, state, path)

    def regime_persistence(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.factor(params, regime) * super().regime_persistence(params, dist, regime)
