"""Switching ARCH, in Hamilton and Susmel's form and in Cai's."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

from jaxvol._util.validation import require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.lags import LONGEST_LAG
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import FilteredStep, SquaredResidual, lookup_by_prefix
from jaxvol.models.regimes.filter import Path
from jaxvol.models.regimes.scaled import SharedRecursion, unscaled
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.constant import ConstantVariance
from jaxvol.models.variances.garch import ARCH, GJR

# The last q days' shocks, the latest first.
ScaledShocks = tuple[dict[Path, SquaredResidual], ...]


@dataclass(frozen=True)
class _SwitchingARCH(SharedRecursion):
    q: int = 1

    min_lags: ClassVar[int] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if require_count("q", self.q, minimum=self.min_lags) > LONGEST_LAG:
            raise ValueError(f"q is {self.q}: keep to {LONGEST_LAG} or less.")

    def _text(self) -> str:
        return f"{self.term}({self.k},{self.q})"

    @property
    def variance_parameters(self) -> Iterable[Parameter]:
        lags = range(1, self.q + 1)
        alphas = [Parameter(f"alpha[{i}]", 0.0, relaxable=True, start=0.2 / self.q) for i in lags]
        return *self.levels(), *alphas

    def memory(
        self, params: Params, dist: Distribution, presample: Presample, reach: int
    ) -> ScaledShocks:
        shock = SquaredResidual.before(params, dist, presample, presample.variance)
        return (dict.fromkeys(product(range(self.k), repeat=reach), shock),) * self.q

    def update(self, params: Params, state: ScaledShocks, residual: FilteredStep) -> ScaledShocks:
        return (residual.shocks, *state)[:-1]

    def variance_on(self, params: Params, memory: ScaledShocks, path: Path) -> Scalar:
        variance = self.own(params, "omega", path[0])
        for lag, shocks in enumerate(memory, 1):
            shock = lookup_by_prefix(shocks, path[lag:])
            if self.by_factor:
                shock = unscaled(shock, self.factor(params, path[lag]))
            variance += params[f"alpha[{lag}]"] * shock.square
            variance += params.get(f"gamma[{lag}]", 0.0) * shock.downside
        return self.factor(params, path[0]) * variance

    def response(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        alphas = sum((params[f"alpha[{lag}]"] for lag in range(1, self.q + 1)), 0.0)
        if "gamma[1]" not in params:
            return alphas
        return alphas + params["gamma[1]"] * dist.downside_variance(params)


@dataclass(frozen=True)
class SWARCH(_SwitchingARCH):
    """Hamilton and Susmel's: `e = sqrt(g[S]) u`, where u is ARCH(q) with leverage at lag 1."""

    term = "swarch"
    min_lags = 1

    @property
    def variance_parameters(self) -> Iterable[Parameter]:
        return *super().variance_parameters, Parameter("gamma[1]")

    @property
    def single(self) -> Variance:
        return GJR(self.q, 0)

    def depth(self, reach: int) -> int:
        return self.q + max(reach - 1, 0)

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {"alpha[1] + gamma[1]": params["alpha[1]"] + params["gamma[1]"]}


@dataclass(frozen=True)
class CaiSWARCH(_SwitchingARCH):
    """Cai's: `y = mu[S] + v`, with v an autoregression, and `h = omega[S] + sum alpha e^2`."""

    term = "swarch_cai"
    usual_switching = ("mu", "variance")
    needs_switching_variance = False
    centred = True
    by_factor = False

    def _text(self) -> str:
        return f"{self.term}({self.q})" if self.k == 2 else super()._text()

    @property
    def single(self) -> Variance:
        return ARCH(self.q) if self.q else ConstantVariance()

    def depth(self, reach: int) -> int:
        return self.q + reach - 1 if reach else 0
