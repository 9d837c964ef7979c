"""Switching ARCH (SWARCH), after Hamilton and Susmel (1994) and after Cai (1994)."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

from jaxvol._util.validation import require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.lags import MAX_LAG
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import FilteredStep, SquaredResidual, lookup_by_prefix
from jaxvol.models.regimes.filter import Path
from jaxvol.models.regimes.scaled import SharedRecursion
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.constant import ConstantVariance
from jaxvol.models.variances.garch import ARCH, GJR

# The last q squared residuals, the latest first.
Lagged = tuple[dict[Path, SquaredResidual], ...]


@dataclass(frozen=True)
class _SwitchingARCH(SharedRecursion):
    q: int = 1

    min_lags: ClassVar[int] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if require_count("q", self.q, minimum=self.min_lags) > MAX_LAG:
            raise ValueError(f"q is {self.q}: keep to {MAX_LAG} or less.")

    def _text(self) -> str:
        return f"{self.term}({self.k},{self.q})"

    @property
    def regime_parameters(self) -> Iterable[Parameter]:
        lags = range(1, self.q + 1)
        alphas = [
            Parameter(f"alpha[{i}]", 0.0, relaxable=True, start=0.2 / self.q, role="news")
            for i in lags
        ]
        return *self.level_parameters(), *alphas

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Lagged:
        state: Lagged = ({(): SquaredResidual.presample(params, dist, presample)},)
        return state * self.q

    def expanded(self, state: Lagged, mean_span: int) -> Lagged:
        return tuple(dict.fromkeys(product(range(self.k), repeat=mean_span), x[()]) for x in state)

    def update(self, params: Params, state: Lagged, residual: FilteredStep) -> Lagged:
        return (residual.squares, *state)[:-1]

    def variance_on(self, params: Params, state: Lagged, path: Path) -> Scalar:
        variance = self.own(params, "omega", path[0])
        for lag, squares in enumerate(state, 1):
            e2 = lookup_by_prefix(squares, path[lag:])
            if self.by_factor:
                e2 = self.unscaled(params, path[lag], e2)
            variance += params[f"alpha[{lag}]"] * e2.square
            variance += params.get(f"gamma[{lag}]", 0.0) * e2.downside
        return self.factor(params, path[0]) * variance

    def regime_persistence(self, params: Params, dist: Distribution, regime: int) -> Scalar:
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
    def regime_parameters(self) -> Iterable[Parameter]:
        return *super().regime_parameters, Parameter("gamma[1]", role="asymmetry")

    @property
    def single(self) -> Variance:
        return GJR(self.q, 0)

    def depth(self, mean_span: int) -> int:
        return self.q + max(mean_span - 1, 0)

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {"alpha[1] + gamma[1]": params["alpha[1]"] + params["gamma[1]"]}


@dataclass(frozen=True)
class CaiSWARCH(_SwitchingARCH):
    """Cai's: `y = mu[S] + v`, with v an autoregression, and `h = omega[S] + sum alpha e^2`."""

    term = "swarch_cai"
    default_switching = ("mu", "variance")
    needs_switching_variance = False
    centred = True
    by_factor = False

    def _text(self) -> str:
        return f"{self.term}({self.q})" if self.k == 2 else super()._text()

    @property
    def single(self) -> Variance:
        return ARCH(self.q) if self.q else ConstantVariance()

    def depth(self, mean_span: int) -> int:
        return self.q + mean_span - 1 if mean_span else 0
