"""The Markov chain of regimes, the filter of Hamilton (1989) and the smoother of Kim (1994).

The filter runs over paths of recent regimes. Regimes count from 0 here, and from 1 in the names of
parameters.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from typing import ClassVar

import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient

from jaxvol.models.parameters import Component, Parameter, Params, Scalar

Matrix = list[list[Scalar]]

# The minimum probability of leaving a regime, which keeps its expected duration finite.
_MIN_EXIT = 1e-6
_MIN_PROBABILITY = 1e-9
_DOMAIN = (-1e-12, 1.0)


@dataclass(frozen=True)
class MarkovChain(Component):
    """`p12` is the probability that regime 2 follows regime 1. `stay` bounds each `pii` below."""

    k: int
    stay: float = 0.0

    # Whether the next regime depends on the current one.
    has_memory: ClassVar[bool] = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        def entry(i: int, j: int) -> Parameter:
            name = _name(i, j)
            if i == j:
                lower = max(self.stay, _MIN_EXIT)
                return Parameter(name, lower, 1 - _MIN_EXIT, _DOMAIN, start=0.95, near_one=True)
            start, derived = 0.05 / (self.k - 1), j == self._last_other(i)
            return Parameter(name, _MIN_PROBABILITY, domain=_DOMAIN, start=start, derived=derived)

        pairs = product(range(self.k), repeat=2)
        return tuple(entry(i, j) for i, j in pairs if i == j or self.k > 2)

    def derive(self, params: Params) -> Params:
        rest = {_name(i, self._last_other(i)): self._remainder(params, i) for i in range(self.k)}
        return rest if self.k > 2 else {}

    def conditions(self, params: Params) -> dict[str, Scalar]:
        return {f"{name} = 0": x - _MIN_PROBABILITY for name, x in self.derive(params).items()}

    def matrix(self, params: Params) -> Matrix:
        """Return the transition matrix, as from x to."""

        def entry(i: int, j: int) -> Scalar:
            return self._remainder(params, i) if j == self._last_other(i) else params[_name(i, j)]

        return [[entry(i, j) for j in range(self.k)] for i in range(self.k)]

    def named(self, matrix: Matrix) -> Params:
        """Return the parameters of a chain with this transition matrix."""
        return {_name(i, j): matrix[i][j] for i, j in product(range(self.k), repeat=2)}

    def stationary(self, params: Params) -> list[Scalar]:
        """Return the ergodic probabilities. The Markov chain tree theorem avoids cancellation."""
        matrix = self.matrix(params)
        weights = [
            sum(math.prod(matrix[i][j] for i, j in tree) for tree in _spanning_trees(self.k, root))
            for root in range(self.k)
        ]
        return [weight / sum(weights) for weight in weights]

    def persistence(self, params: Params) -> Scalar:
        """Return the mean of the transition matrix's eigenvalues other than 1."""
        return (sum(params[_name(i, i)] for i in range(self.k)) - 1) / (self.k - 1)

    def _last_other(self, i: int) -> int:
        return self.k - 1 - (i == self.k - 1)

    def _remainder(self, params: Params, i: int) -> Scalar:
        return 1 - sum(params[_name(i, j)] for j in range(self.k) if j != self._last_other(i))


@dataclass(frozen=True)
class Independent(MarkovChain):
    """Independent regimes, as in a finite mixture: regime 1 has the probability `weight_1`."""

    has_memory = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        limits = _MIN_EXIT, 1 - _MIN_EXIT, (0.0, 1.0)
        return tuple(
            Parameter(f"weight_{i}", *limits, start=1 / self.k, derived=i == self.k)
            for i in range(1, self.k + 1)
        )

    def derive(self, params: Params) -> Params:
        return {f"weight_{self.k}": self.stationary(params)[-1]}

    def conditions(self, params: Params) -> dict[str, Scalar]:
        return super().conditions(params) if self.k > 2 else {}

    def matrix(self, params: Params) -> Matrix:
        return [self.stationary(params)] * self.k

    def named(self, matrix: Matrix) -> Params:
        chain = MarkovChain(self.k)
        ergodic = chain.stationary(chain.named(matrix))
        return {f"weight_{i}": weight for i, weight in enumerate(ergodic, 1)}

    def stationary(self, params: Params) -> list[Scalar]:
        weights = [params[f"weight_{i}"] for i in range(1, self.k)]
        return [*weights, 1 - sum(weights)]

    def persistence(self, params: Params) -> Scalar:
        return 0.0


def _name(i: int, j: int) -> str:
    return f"p{i + 1}{j + 1}"


@cache
def _spanning_trees(k: int, root: int) -> list[list[tuple[int, int]]]:
    """Return the edges of each spanning tree of the regimes that is directed towards `root`."""

    def reaches_root(edges: dict[int, int], regime: int) -> bool:
        for _ in range(k):
            regime = edges.get(regime, root)
        return regime == root

    others = [i for i in range(k) if i != root]
    choices = (dict(zip(others, to, strict=True)) for to in product(range(k), repeat=k - 1))
    return [list(edges.items()) for edges in choices if all(reaches_root(edges, i) for i in others)]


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
