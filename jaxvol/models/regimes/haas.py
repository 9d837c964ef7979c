"""The MS-GARCH of Haas, Mittnik and Paolella (2004): parallel recursions, with no collapsing."""

import math
from dataclasses import dataclass
from itertools import product

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.regimes.base import (
    FilteredStep,
    SeparateRecursions,
    SquaredResidual,
    lookup_by_prefix,
)
from jaxvol.models.regimes.filter import Path
from jaxvol.models.variances.base import Presample, steady_state

Variances = tuple[Scalar, ...]

# The weight that the initial value keeps in the mean of a variance that never forgets it.
_INITIAL_WEIGHT = 1e-3


@dataclass(frozen=True)
class MSGARCH(SeparateRecursions):
    """The Markov-switching GARCH of Haas, Mittnik and Paolella (2004).

    `h_i = omega_i + alpha_i e^2 + beta_i h_i`, whichever regime is in force.

    Args:
        k: The number of regimes, from 2 to 4.
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three. By default "variance".
        stay: The lower bound on the probability of staying in a regime.
        leverage: Whether a negative residual adds `gamma e^2`, as in GJR.

    Examples:
        >>> print(*(parameter.name for parameter in MSGARCH(2).parameters))
        omega_1 omega_2 alpha[1]_1 alpha[1]_2 beta[1]_1 beta[1]_2 p11 p22
    """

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
