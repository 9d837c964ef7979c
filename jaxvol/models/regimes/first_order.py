"""What the regime models built on GARCH(1,1) or GJR(1,1) share."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import Regimes, SquaredResidual, for_each_regime, in_regime
from jaxvol.models.variances.base import Variance
from jaxvol.models.variances.garch import GARCH, GJR

_STARTS = {"omega": 0.1, "alpha[1]": 0.05, "beta[1]": 0.85}


@dataclass(frozen=True)
class FirstOrder(Regimes):
    """With `leverage`, the recursion is GJR's."""

    leverage: bool = field(default=False, kw_only=True)

    def _text(self) -> str:
        plain = self.term if self.k == 2 and self.term != "msgarch" else super()._text()
        return f"{plain}+{self.single}" if self.leverage else plain

    @property
    def single(self) -> Variance:
        return GJR() if self.leverage else GARCH()

    @property
    def recursion_parameters(self) -> list[Parameter]:
        return [replace(p, start=_STARTS.get(p.name, 0.0)) for p in self.single.parameters]

    def garch_terms(self, params: Params, regime: int, e2: SquaredResidual, h: Scalar) -> Scalar:
        """Return `alpha e^2 + gamma e^2 1[e < 0] + beta h`: the next variance, less `omega`."""
        news = self.own(params, "alpha[1]", regime) * e2.square
        if self.leverage:
            news += self.own(params, "gamma[1]", regime) * e2.downside
        return news + self.own(params, "beta[1]", regime) * h

    def regime_persistence(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        downside = dist.downside_variance(params) if self.leverage else 0.0
        return self.garch_terms(params, regime, SquaredResidual(1.0, downside), 1.0)

    def positivity(self, params: Params) -> dict[str, Scalar]:
        gammas = [p.name for p in self.regime_parameters if p.name.startswith("gamma")]
        pairs = ((name.replace("gamma", "alpha"), name) for name in gammas)
        return {f"{alpha} + {gamma}": params[alpha] + params[gamma] for alpha, gamma in pairs}


@dataclass(frozen=True)
class SeparateRecursions(FirstOrder):
    """Every parameter of the recursion switches."""

    @property
    def regime_parameters(self) -> Iterable[Parameter]:
        return for_each_regime(self.recursion_parameters, self.k)

    def spread(self, singles: list[Params]) -> Params:
        names = self.single.default_start
        return {in_regime(name, i): each[name] for i, each in enumerate(singles) for name in names}
