"""Gray's models, in which every regime's variance feeds on that of the predictive mixture."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import FilteredStep, SquaredResidual, in_regime
from jaxvol.models.regimes.filter import Path
from jaxvol.models.regimes.first_order import FirstOrder, SeparateRecursions
from jaxvol.models.regimes.scaled import SharedRecursion
from jaxvol.models.variances.base import Presample, settled


class Yesterday(NamedTuple):
    shock: SquaredResidual
    variance: Scalar


@dataclass(frozen=True)
class _Collapsed(FirstOrder):
    affine = False
    follows_level = ("omega", "alpha[1]", "gamma[1]", "beta[1]")

    def memory(
        self, params: Params, dist: Distribution, presample: Presample, reach: int
    ) -> Yesterday:
        before = presample.variance
        return Yesterday(SquaredResidual.before(params, dist, presample, before), before)

    def variance_on(self, params: Params, memory: Yesterday, path: Path) -> Scalar:
        return self._after(params, path[0], memory)

    def _after(self, params: Params, regime: int, day: Yesterday) -> Scalar:
        return self.own(params, "omega", regime) + self.following(params, regime, *day)

    def update(self, params: Params, state: Yesterday, residual: FilteredStep) -> Yesterday:
        return Yesterday(residual.shock, residual.variance)

    def long_run_variance(self, params: Params, law: Distribution) -> Scalar:
        """Return where it would settle if the regimes' chances stayed at their long-run shares."""
        calm = Yesterday(SquaredResidual(0.0, 0.0), 0.0)
        level = self.averaged(params, (self._after(params, i, calm) for i in range(self.k)))
        return settled(level, self._mean_response(params, law))

    def stationarity(self, params: Params, law: Distribution) -> dict[str, Scalar]:
        return {"persistence = 1": 1 - self._mean_response(params, law)}

    def _mean_response(self, params: Params, dist: Distribution) -> Scalar:
        return self.averaged(params, (self.response(params, dist, i) for i in range(self.k)))


@dataclass(frozen=True)
class Gray(_Collapsed, SeparateRecursions):
    """`h_i = omega_i + alpha_i e^2 + beta_i H`, with e and H those of the predictive mixture."""

    term = "gray"

    def search_weights(self, params: Params) -> Params:
        # The data pin the shares' blend of the coefficients, so in these the ridge is straight.
        shares = enumerate(self.chain.stationary(params))
        names = [parameter.name for parameter in self.recursion_parameters]
        return {in_regime(name, i): share for i, share in shares for name in names}

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.own(params, "omega", regime) + self.response(params, dist, regime)


@dataclass(frozen=True)
class SimpleGray(_Collapsed, SharedRecursion):
    """`h_i = g_i (omega + alpha e^2 + beta H)`, with `g_1` = 1."""

    term = "gray_simple"

    @property
    def variance_parameters(self) -> Iterable[Parameter]:
        return *self.levels(), *self.recursion_parameters[1:]

    def search_weights(self, params: Params) -> Params:
        names = [parameter.name for parameter in self.recursion_parameters]
        return dict.fromkeys(names, self.mean_factor(params))

    def _after(self, params: Params, regime: int, day: Yesterday) -> Scalar:
        return self.factor(params, regime) * super()._after(params, regime, day)

    def response(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.factor(params, regime) * super().response(params, dist, regime)
