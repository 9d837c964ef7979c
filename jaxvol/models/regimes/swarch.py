"""Switching ARCH and GARCH, whose variances depend on earlier regimes too.

The ARCH models are those of Hamilton and Susmel (1994) and Cai (1994). Dueker (1997) extends each
to GARCH.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

from jaxvol._util.validation import require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import MAX_LAG, Parameter, Params, Scalar
from jaxvol.models.regimes.base import (
    FilteredStep,
    FirstOrder,
    SharedRecursion,
    SquaredResidual,
    lookup_by_prefix,
)
from jaxvol.models.regimes.filter import FLOOR, ByPath, Path, marginal, shared
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.garch import ARCH, GJR, ConstantVariance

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
    """The switching ARCH of Hamilton and Susmel (1994).

    `e = sqrt(g_i) u` in regime i, where u is ARCH(q) with leverage at lag 1.

    Args:
        k: The number of regimes, from 2 to 4.
        q: The number of lagged residuals.
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three. By default "variance".
        stay: The lower bound on the probability of staying in a regime.

    Examples:
        >>> print(*(parameter.name for parameter in SWARCH(2, 1).parameters))
        omega g_2 alpha[1] gamma[1] p11 p22
    """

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
    """The switching ARCH of Cai (1994).

    `y = mu_i + v` in regime i, with v an autoregression, and `h = omega_i + sum alpha[j] e^2`.

    Args:
        k: The number of regimes, from 2 to 4.
        q: The number of lagged residuals.
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three. By default "mu"
            and "variance".
        stay: The lower bound on the probability of staying in a regime.

    Examples:
        >>> print(*(parameter.name for parameter in CaiSWARCH(2, 1).parameters))
        omega_1 omega_2 alpha[1] p11 p22
    """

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


# The switching GARCH of Dueker (1997), which collapses the variances as in Kim (1994).

# For each previous regime, the current variance before `omega` and any factor.
ByPrevious = tuple[Scalar, ...]


@dataclass(frozen=True)
class _Dueker(FirstOrder, SharedRecursion):
    affine = False

    @property
    def regime_parameters(self) -> Iterable[Parameter]:
        return *self.level_parameters(), *self.recursion_parameters[1:]

    def depth(self, mean_span: int) -> int:
        return 1

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> ByPrevious:
        e2 = SquaredResidual.presample(params, dist, presample)
        collapsed = presample.variance / self.mean_factor(params)
        return tuple(self._from_previous(params, j, e2, collapsed) for j in range(self.k))

    def variance_on(self, params: Params, state: ByPrevious, path: Path) -> Scalar:
        current, previous = path
        return self.factor(params, current) * (self.own(params, "omega", current) + state[previous])

    def _from_previous(self, params: Params, j: int, e2: SquaredResidual, h: Scalar) -> Scalar:
        return self.garch_terms(params, j, self.unscaled(params, j, e2), h)

    @abstractmethod
    def _collapsed(self, params: Params, state: ByPrevious, filtered: ByPath) -> Iterable[Scalar]:
        """Return, for each current regime, the variance averaged over the previous regime."""

    def update(self, params: Params, state: ByPrevious, residual: FilteredStep) -> ByPrevious:
        return tuple(
            self._from_previous(params, i, lookup_by_prefix(residual.squares, (i,)), h)
            for i, h in enumerate(self._collapsed(params, state, residual.filtered))
        )


@dataclass(frozen=True)
class SWGARCH(_Dueker):
    """The switching GARCH of Dueker (1997), with a factor for each regime.

    The variance is `g_i h(j)`, with `h(j) = omega + alpha e(j)^2 / g_j + beta H`.

    The current regime is i and the previous j. H collapses the last h by filtered probability.

    Args:
        k: The number of regimes, from 2 to 4.
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three. By default "variance".
        stay: The lower bound on the probability of staying in a regime.
        leverage: Whether a negative residual adds `gamma e^2`, as in GJR.

    Examples:
        >>> print(*(parameter.name for parameter in SWGARCH(2).parameters))
        omega g_2 alpha[1] beta[1] p11 p22
    """

    term = "swgarch"

    def _collapsed(self, params: Params, state: ByPrevious, filtered: ByPath) -> Iterable[Scalar]:
        previous = marginal(filtered, slice(1, 2))
        h = shared(params["omega"] + sum(p * state[j] for (j,), p in previous.items()))
        return [h] * self.k


@dataclass(frozen=True)
class CaiSWGARCH(_Dueker):
    """The switching GARCH of Dueker (1997), with an intercept for each regime.

    `h(i,j) = omega_i + alpha e(j)^2 + beta H(j)`, where H(j) collapses the last h(j, .).

    Args:
        k: The number of regimes, from 2 to 4.
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three. By default "variance".
        stay: The lower bound on the probability of staying in a regime.
        leverage: Whether a negative residual adds `gamma e^2`, as in GJR.

    Examples:
        >>> print(*(parameter.name for parameter in CaiSWGARCH(2).parameters))
        omega_1 omega_2 alpha[1] beta[1] p11 p22
    """

    term = "swgarch_cai"
    by_factor = False

    def _collapsed(self, params: Params, state: ByPrevious, filtered: ByPath) -> Iterable[Scalar]:
        for i in range(self.k):
            # The density in a regime may underflow to zero on every path into it.
            weights = [filtered[i, j] + FLOOR for j in range(self.k)]
            mean = sum(p * h for p, h in zip(weights, state, strict=True)) / sum(weights)
            yield self.own(params, "omega", i) + mean
