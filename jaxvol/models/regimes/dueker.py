"""Dueker's switching GARCH, which collapses the paths of the variance after each day."""

from collections.abc import Iterable
from dataclasses import dataclass

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import FilteredStep, SquaredResidual, lookup_by_prefix
from jaxvol.models.regimes.filter import FLOOR, Path, marginal, shared
from jaxvol.models.regimes.first_order import FirstOrder
from jaxvol.models.regimes.scaled import SharedRecursion, unscaled
from jaxvol.models.variances.base import Presample

# For each regime that yesterday may have had, today's variance before `omega` and any factor.
Inherited = tuple[Scalar, ...]


@dataclass(frozen=True)
class _Dueker(FirstOrder, SharedRecursion):
    affine = False

    @property
    def variance_parameters(self) -> Iterable[Parameter]:
        return *self.levels(), *self.recursion_parameters[1:]

    def depth(self, reach: int) -> int:
        return 1

    def memory(
        self, params: Params, dist: Distribution, presample: Presample, reach: int
    ) -> Inherited:
        shock = SquaredResidual.before(params, dist, presample, presample.variance)
        collapsed = presample.variance / self.mean_factor(params)
        return tuple(self._inherit(params, j, shock, collapsed) for j in range(self.k))

    def variance_on(self, params: Params, memory: Inherited, path: Path) -> Scalar:
        today, yesterday = path
        return self.factor(params, today) * (self.own(params, "omega", today) + memory[yesterday])

    def _inherit(
        self, params: Params, regime: int, shock: SquaredResidual, collapsed: Scalar
    ) -> Scalar:
        shock = unscaled(shock, self.factor(params, regime))
        return self.following(params, regime, shock, collapsed)


@dataclass(frozen=True)
class SWGARCH(_Dueker):
    """The variance is `g_i h(j)`, with `h(j) = omega + alpha e(j)^2 / g_j + beta H`.

    Today's regime is i and yesterday's j. H is the mean of yesterday's h, given its return.
    """

    term = "swgarch"

    def update(self, params: Params, state: Inherited, residual: FilteredStep) -> Inherited:
        probabilities = marginal(residual.posterior, slice(1, 2))
        collapsed = shared(params["omega"] + sum(p * state[j] for (j,), p in probabilities.items()))
        return tuple(
            self._inherit(params, i, lookup_by_prefix(residual.shocks, (i,)), collapsed)
            for i in range(self.k)
        )


@dataclass(frozen=True)
class CaiSWGARCH(_Dueker):
    """`h(i,j) = omega_i + alpha e(j)^2 + beta H(j)`, with H(j) the mean of yesterday's h(j, .)."""

    term = "swgarch_cai"
    by_factor = False

    def update(self, params: Params, state: Inherited, residual: FilteredStep) -> Inherited:
        def collapsed(i: int) -> Scalar:
            # The day's density in a regime may underflow to zero on every path into it.
            probabilities = [residual.posterior[i, j] + FLOOR for j in range(self.k)]
            inherited = sum(p * h for p, h in zip(probabilities, state, strict=True)) / sum(
                probabilities
            )
            return self.own(params, "omega", i) + inherited

        return tuple(
            self._inherit(params, i, lookup_by_prefix(residual.shocks, (i,)), collapsed(i))
            for i in range(self.k)
        )
