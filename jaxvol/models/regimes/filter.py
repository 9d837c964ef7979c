"""Hamilton's filter and Kim's smoother, over paths of the latest regimes."""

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
Belief = tuple[Scalar, ...]

# No chance is ever quite zero, so that a return far out in every tail has a finite likelihood.
# The cube of its reciprocal, which second derivatives hold, is finite too.
FLOOR = 1e-80


def shared(value: Scalar) -> Scalar:
    """Mark a value that much depends on, so that the simd engine differentiates it only once."""
    return checkpoint_name(value, "shared")


def marginal(values: ByPath, part: slice) -> ByPath:
    """Add up the values of the paths that agree in this part."""
    sums: ByPath = {}
    for path, value in values.items():
        sums[path[part]] = sums[path[part]] + value if path[part] in sums else value
    return sums


@dataclass(frozen=True)
class Filter:
    """Follows the day's regime and the `depth` before it.

    A belief holds the chances of the last `depth` regimes. At depth 0 it holds those of the coming
    day's regimes, but for the last.
    """

    chain: MarkovChain
    depth: int

    @property
    def paths(self) -> list[Path]:
        return list(product(range(self.chain.k), repeat=self.depth + 1))

    def initial(self, params: Params) -> Belief:
        probabilities: ByPath = {
            (i,): share for i, share in enumerate(self.chain.stationary(params))
        }
        for _ in range(self.depth):
            probabilities = self.extended(params, probabilities)
        return self.advanced(params, probabilities)

    def predicted(self, params: Params, belief: Belief) -> ByPath:
        """Return the chance of each path that ends on the coming day."""
        if isinstance(self.chain, Independent):
            return dict(zip(self.paths, self.chain.stationary(params), strict=True))
        if not self.depth:
            return dict(zip(self.paths, (*belief, 1 - sum(belief)), strict=True))
        earlier = product(range(self.chain.k), repeat=self.depth)
        return self.extended(params, dict(zip(earlier, belief, strict=True)))

    def advanced(self, params: Params, posterior: ByPath) -> Belief:
        """Return the belief after a day."""
        if isinstance(self.chain, Independent):
            return ()
        if self.depth:
            return tuple(marginal(posterior, slice(self.depth)).values())
        # The chances sum to one, so the last regime's need not be worked out.
        *rows, last = self.chain.matrix(params)
        return tuple(
            last[j] + sum(posterior[i,] * (row[j] - last[j]) for i, row in enumerate(rows))
            for j in range(len(rows))
        )

    def extended(self, params: Params, probabilities: ByPath) -> ByPath:
        """Return the chances of these paths with one more day."""
        matrix = self.chain.matrix(params)
        return {
            (i, *path): probability * matrix[path[0]][i]
            for i in range(self.chain.k)
            for path, probability in probabilities.items()
        }

    def smoothed(self, params: Params, filtered: ByPath, next_smoothed: ByPath) -> ByPath:
        """Return a day's chances given all the returns, from those of the day after."""
        longer = self.extended(params, {path: p + FLOOR for path, p in filtered.items()})
        predicted = marginal(longer, slice(-1))
        shares = {path: p / predicted[path[:-1]] for path, p in longer.items()}
        joint = {path: share * next_smoothed[path[:-1]] for path, share in shares.items()}
        return marginal(joint, slice(1, None))


def weigh(probabilities: ByPath, log_densities: ByPath, factors: ByPath) -> tuple[Scalar, ByPath]:
    """Return a day's log-likelihood and filtered chances. Densities are `factor e^log_density`."""
    peak = stop_gradient(reduce(jnp.maximum, log_densities.values()))
    joint = {
        path: shared((probability + FLOOR) * factors[path] * jnp.exp(log_densities[path] - peak))
        for path, probability in probabilities.items()
    }
    total = sum(joint.values())
    per_total = shared(1 / total)
    return peak + jnp.log(total), {path: value * per_total for path, value in joint.items()}
