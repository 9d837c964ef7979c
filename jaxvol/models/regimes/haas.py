"""Haas, Mittnik and Paolella's model: GARCH recursions that run side by side."""

import math
from dataclasses import dataclass
from itertools import product

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.regimes.base import FilteredStep, SquaredResidual, lookup_by_prefix
from jaxvol.models.regimes.filter import Path
from jaxvol.models.regimes.first_order import SeparateRecursions
from jaxvol.models.variances.base import Presample, settled

Variances = tuple[Scalar, ...]

# The weight that a start-up value keeps in the mean of a variance that never forgets it.
_START_UP_WEIGHT = 1e-3


@dataclass(frozen=True)
class MSGARCH(SeparateRecursions):
    """`h_i = omega_i + alpha_i e^2 + beta_i h_i`, whichever regime is in force."""

    term = "msgarch"
    follows_level = ("omega", "alpha[1]", "gamma[1]")

    def memory(
        self, params: Params, dist: Distribution, presample: Presample, reach: int
    ) -> Variances:
        def first(i: int) -> Scalar:
            omega, before = self.own(params, "omega", i), presample.variance
            if presample.rule == "unconditional":
                return settled(omega, self.response(params, dist, i))
            shock = SquaredResidual.before(params, dist, presample, before)
            return omega + self.following(params, i, shock, before)

        return tuple(map(first, range(self.k)))

    def variance_on(self, params: Params, memory: Variances, path: Path) -> Scalar:
        return memory[path[0]]

    def update(self, params: Params, state: Variances, residual: FilteredStep) -> Variances:
        return tuple(
            self.own(params, "omega", i)
            + self.following(params, i, lookup_by_prefix(residual.shocks, (i,)), h)
            for i, h in enumerate(state)
        )

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        # The mean variance of a recursion that feeds on itself.
        beta = self.own(params, "beta[1]", regime)
        drive = self.own(params, "omega", regime) + self.response(params, dist, regime) - beta
        return (drive + _START_UP_WEIGHT) / (1 - beta + _START_UP_WEIGHT)

    def stationarity(self, params: Params, law: Distribution) -> dict[str, Scalar]:
        responses = (self.response(params, law, i) for i in range(self.k))
        return {f"persistence = 1 in regime {i}": 1 - x for i, x in enumerate(responses, 1)}

    def long_run_variance(self, params: Params, law: Distribution) -> Scalar:
        """Solve for the mean of each `h_i 1[S = j]`."""
        moves, shares = self.chain.matrix(params), self.chain.stationary(params)
        pairs = list(product(range(self.k), repeat=2))
        rows = []
        for i, j in pairs:
            row: dict[object, Scalar] = {pair: float(pair == (i, j)) for pair in pairs}
            beta = self.own(params, "beta[1]", i)
            for last in range(self.k):
                row[last, last] -= moves[last][j] * (self.response(params, law, i) - beta)
                row[i, last] -= moves[last][j] * beta
            rows.append([*row.values(), shares[j] * self.own(params, "omega", i)])
        means, settles = _solve(rows)
        total = sum(mean for mean, (i, j) in zip(means, pairs, strict=True) if i == j)
        return jnp.where(settles, total, math.inf)


def _solve(rows: list[list[Scalar]]) -> tuple[list[Scalar], Scalar]:
    """Eliminate without pivoting. Here the pivots are all positive just if the means are finite."""
    positive: Scalar = True
    for i in range(len(rows)):
        positive &= rows[i][i] > 1e-10
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows], positive
