"""The switching GARCH of Dueker (1997), which collapses the variances as in Kim (1994)."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import FilteredStep, SquaredResidual, lookup_by_prefix
from jaxvol.models.regimes.filter import FLOOR, ByPath, Path, marginal, shared
from jaxvol.models.regimes.first_order import FirstOrder
from jaxvol.models.regimes.scaled import SharedRecursion
from jaxvol.models.variances.base import Presample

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
    """The variance is `g_i h(j)`, with `h(j) = omega + alpha e(j)^2 / g_j + beta H`.

    The current regime is i and the previous j. H collapses the last h by filtered probability.
    """

    term = "swgarch"

    def _collapsed(self, params: Params, state: ByPrevious, filtered: ByPath) -> Iterable[Scalar]:
        previous = marginal(filtered, slice(1, 2))
        h = shared(params["omega"] + sum(p * state[j] for (j,), p in previous.items()))
        return [h] * self.k


@dataclass(frozen=True)
class CaiSWGARCH(_Dueker):
    """`h(i,j) = omega_i + alpha e(j)^2 + beta H(j)`, where H(j) collapses the last h(j, .)."""

    term = "swgarch_cai"
    by_factor = False

    def _collapsed(self, params: Params, state: ByPrevious, filtered: ByPath) -> Iterable[Scalar]:
        for i in range(self.k):
            # The density in a regime may underflow to zero on every path into it.
            weights = [filtered[i, j] + FLOOR for j in range(self.k)]
            mean = sum(p * h for p, h in zip(weights, state, strict=True)) / sum(weights)
            yield self.own(params, "omega", i) + mean
