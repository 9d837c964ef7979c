"""Gray (1996) and its simplification in Costa (2001), which collapse by predicted probabilities."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import (
    FilteredStep,
    FirstOrder,
    SeparateRecursions,
    SharedRecursion,
    SquaredResidual,
    in_regime,
    lookup_by_prefix,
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
    """`h_i = omega_i + alpha_i e^2 + beta_i H`, with e and H those of the predictive mixture."""

    term = "gray"

    def search_weights(self, params: Params) -> Params:
        # The data identify the coefficients' ergodic means, so in these the ridge is straight.
        ergodic = enumerate(self.chain.stationary(params))
        return {in_regime(name, i): p for i, p in ergodic for name in self.single.default_start}

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.own(params, "omega", regime) + self.regime_persistence(params, dist, regime)


@dataclass(frozen=True)
class SimpleGray(_Gray, SharedRecursion):
    """`h_i = g_i (omega + alpha e^2 + beta H)`, with `g_1` = 1."""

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


# The MS-GARCH of Haas, Mittnik and Paolella (2004): parallel recursions, with no collapsing.

Variances = tuple[Scalar, ...]

# The weight that the initial value keeps in the mean of a variance that never forgets it.
_INITIAL_WEIGHT = 1e-3


@dataclass(frozen=True)
class MSGARCH(SeparateRecursions):
    """`h_i = omega_i + alpha_i e^2 + beta_i h_i`, whichever regime is in force."""

    term = "msgarch"
    follows_level = ("omega", "alpha[1]", "gamma[1]")

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Variances:
        def first(i: int) -> Scalar:
            omega = self.own(params, "omega", i)
            if presample.rule == "unconditional":
                return steady_state(omega, self.regime_persistence(params, dist, i))
            e2 = SquaredResidual.presample(params, dist, presample)
            return omega + self.garch_terms(params, i, e2, presample.variance)

        return tuple(map(first, range(self.k)))

    def variance_on(self, params: Params, state: Variances, path: Path) -> Scalar:
        return state[path[0]]

    def update(self, params: Params, state: Variances, residual: FilteredStep) -> Variances:
        return tuple(
            self.own(params, "omega", i)
            + self.garch_terms(params, i, lookup_by_prefix(residual.squares, (i,)), h)
            for i, h in enumerate(state)
        )

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        # The unconditional mean of this regime's recursion, when E[e^2] is 1.
        beta = self.own(params, "beta[1]", regime)
        total = self.own(params, "omega", regime) + self.regime_persistence(params, dist, regime)
        return (total - beta + _INITIAL_WEIGHT) / (1 - beta + _INITIAL_WEIGHT)

    def stationarity(self, params: Params, dist: Distribution) -> dict[str, Scalar]:
        within = (self.regime_persistence(params, dist, i) for i in range(self.k))
        return {f"persistence = 1 in regime {i}": 1 - x for i, x in enumerate(within, 1)}

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        """Solve for the mean of each `h_i 1[S = j]`."""
        transitions, ergodic = self.chain.matrix(params), self.chain.stationary(params)
        pairs = list(product(range(self.k), repeat=2))
        rows = []
        for i, j in pairs:
            row: dict[object, Scalar] = {pair: float(pair == (i, j)) for pair in pairs}
            beta = self.own(params, "beta[1]", i)
            arch = self.regime_persistence(params, dist, i) - beta
            for last in range(self.k):
                row[last, last] -= transitions[last][j] * arch
                row[i, last] -= transitions[last][j] * beta
            rows.append([*row.values(), ergodic[j] * self.own(params, "omega", i)])
        means, finite = _solve(rows)
        total = sum(mean for mean, (i, j) in zip(means, pairs, strict=True) if i == j)
        return jnp.where(finite, total, math.inf)


def _solve(rows: list[list[Scalar]]) -> tuple[list[Scalar], Scalar]:
    """Gauss-Jordan without pivoting. The pivots are all positive just if the means are finite."""
    positive: Scalar = True
    for i in range(len(rows)):
        positive &= rows[i][i] > 1e-10
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows], positive
