"""The filter of Hamilton (1989) and the smoother of Kim (1994), over paths of recent regimes."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient

from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.regimes.chain import Independent, MarkovChain

# Regimes, the latest first.
Path = tuple[int, ...]
ByPath = dict[Path, Scalar]
FilterState = tuple[Scalar, ...]

# A floor on probabilities, so that a return far out in every tail has a finite likelihood.
# The cube of its reciprocal, which second derivatives hold, is finite too.
FLOOR = 1e-80


def shared(value: Scalar) -> Scalar:
    """Mark a value that much depends on, so that the simd engine differentiates it only once."""
    return checkpoint_name(value, "shared")


def marginal(values: ByPath, part: slice) -> ByPath:
    """Marginalise: sum the values of the paths that agree in this part."""
    sums: ByPath = {}
    for path, value in values.items():
        sums[path[part]] = sums[path[part]] + value if path[part] in sums else value
    return sums


@dataclass(frozen=True)
class Filter:
    """The Hamilton filter over the current regime and `depth` lagged ones.

    Its state is the filtered joint probabilities of the last `depth` regimes. At depth 0 it is the
    predicted probabilities of all regimes but the last.
    """

    chain: MarkovChain
    depth: int

    @property
    def paths(self) -> list[Path]:
        return list(product(range(self.chain.k), repeat=self.depth + 1))

    def initial(self, params: Params) -> FilterState:
        """Start from the ergodic probabilities."""
        probabilities: ByPath = {(i,): p for i, p in enumerate(self.chain.stationary(params))}
        for _ in range(self.depth):
            probabilities = self.extended(params, probabilities)
        return self.advanced(params, probabilities)

    def predicted(self, params: Params, state: FilterState) -> ByPath:
        """Return the predicted probability of each path that ends in the next period."""
        if isinstance(self.chain, Independent):
            return dict(zip(self.paths, self.chain.stationary(params), strict=True))
        if not self.depth:
            return dict(zip(self.paths, (*state, 1 - sum(state)), strict=True))
        earlier = product(range(self.chain.k), repeat=self.depth)
        return self.extended(params, dict(zip(earlier, state, strict=True)))

    def advanced(self, params: Params, filtered: ByPath) -> FilterState:
        """Return the next state, from a period's filtered probabilities."""
        if isinstance(self.chain, Independent):
            return ()
        if self.depth:
            return tuple(marginal(filtered, slice(self.depth)).values())
        # The probabilities sum to one, so the last regime's need not be worked out.
        *rows, last = self.chain.matrix(params)
        return tuple(
            last[j] + sum(filtered[i,] * (row[j] - last[j]) for i, row in enumerate(rows))
            for j in range(len(rows))
        )

    def extended(self, params: Params, probabilities: ByPath) -> ByPath:
        """Extend the paths by one transition, and return their joint probabilities."""
        matrix = self.chain.matrix(params)
        return {
            (i, *path): probability * matrix[path[0]][i]
            for i in range(self.chain.k)
            for path, probability in probabilities.items()
        }

    def smoothed(self, params: Params, filtered: ByPath, next_smoothed: ByPath) -> ByPath:
        """Return a period's smoothed probabilities from the next one's: Kim's backward step."""
        extended = self.extended(params, {path: p + FLOOR for path, p in filtered.items()})
        predicted = marginal(extended, slice(-1))
        joint = {s: p / predicted[s[:-1]] * next_smoothed[s[:-1]] for s, p in extended.items()}
        return marginal(joint, slice(1, None))


def weigh(probabilities: ByPath, log_densities: ByPath, factors: ByPath) -> tuple[Scalar, ByPath]:
    """Return the log-likelihood and filtered probabilities, given `factor e^log_density`."""
    peak = stop_gradient(reduce(jnp.maximum, log_densities.values()))
    joint = {
        path: shared((probability + FLOOR) * factors[path] * jnp.exp(log_densities[path] - peak))
        for path, probability in probabilities.items()
    }
    density = sum(joint.values())
    inverse_density = shared(1 / density)
    return peak + jnp.log(density), {path: value * inverse_density for path, value in joint.items()}
