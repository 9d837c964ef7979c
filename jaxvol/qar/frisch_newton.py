"""One quantile regression as a linear programme, in JAX: Frisch-Newton, then a vertex.

The dual is to maximise `y'a` with `X'a = (1 - tau) X'1` and `0 <= a <= 1`. The coefficients are its
multipliers, and the residuals are `above - below`. Rows of zeros are padding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MAX_STEPS = 100
# Of the check loss. The vertex reached from this near is the optimum, or as good.
_GAP = 1e-10
# A perfect fit has no loss to measure against.
_MIN_LOSS = 1e-3
_TO_THE_BOUNDARY = 0.9995
_INDEPENDENT = 1e-9


class Vertex(NamedTuple):
    """Coefficients, and by how much their check loss may exceed the least, as a share of it."""

    coefficients: Array
    gap: Array


class _Point(NamedTuple):
    coefficients: Array
    a: Array
    slack: Array
    below: Array
    above: Array


def solve(x: Array, y: Array, tau: Array, start: Array) -> Vertex:
    """Regress y on x (regressor x row), which should have orthonormal rows, and y a size of 1."""
    live = jnp.any(x != 0, axis=0)
    residuals = y - _fitted(x, start)
    margin = 0.5 * jnp.sum(jnp.abs(residuals)) / live.sum() + 1e-12
    parts = (jnp.maximum(side * residuals, 0) + margin for side in (-1, 1))
    first = _Point(start, jnp.full_like(y, 1 - tau), jnp.full_like(y, tau), *parts)

    def gap(point: _Point) -> Array:
        return jnp.sum(jnp.where(live, point.a * point.below + point.slack * point.above, 0))

    def unfinished(state: tuple[_Point, Array, int]) -> Array:
        point, left, steps = state
        loss = jnp.sum(jnp.where(live, tau * point.above + (1 - tau) * point.below, 0))
        return (left > _GAP * (loss + _MIN_LOSS)) & (steps < _MAX_STEPS)

    def advance(state: tuple[_Point, Array, int]) -> tuple[_Point, Array, int]:
        point = _step(x, live, *state[:2])
        return point, gap(point), state[2] + 1

    point, *_ = jax.lax.while_loop(unfinished, advance, (first, gap(first), 0))
    coefficients = _to_vertex(x, y, tau, point.coefficients)
    residuals = y - _fitted(x, coefficients)
    loss = jnp.sum(residuals * (tau - (residuals < 0)))
    bound = jnp.sum(residuals * (point.a - (1 - tau)))
    return Vertex(coefficients, (loss - bound) / (loss + _MIN_LOSS))


def _fitted(x: Array, coefficients: Array) -> Array:
    # Written out, so that XLA fuses it with what follows.
    return sum((row * value for row, value in zip(x, coefficients, strict=True)), jnp.zeros(()))


def _step(x: Array, live: Array, point: _Point, gap: Array) -> _Point:
    """Take Mehrotra's predictor and corrector steps."""
    _, a, slack, below, above = point
    per_a, per_slack = 1 / a, 1 / slack
    weights = 1 / (above * per_slack + below * per_a)
    gram = (x * weights) @ x.T
    # With ties, fewer rows than regressors may keep any weight.
    factor = jax.scipy.linalg.cho_factor(gram + 1e-15 * jnp.trace(gram) * jnp.eye(len(x)))

    def direction(pull_below: Array, pull_above: Array) -> tuple[_Point, Array, Array]:
        target = above - below + pull_below - pull_above
        move = jax.scipy.linalg.cho_solve(factor, x @ (weights * target))
        da = jnp.where(live, weights * (target - _fitted(x, move)), 0)
        d_below = jnp.where(live, pull_below - below * (1 + da * per_a), 0)
        d_above = jnp.where(live, pull_above - above * (1 - da * per_slack), 0)
        haste = (
            jnp.maximum(-da * per_a, da * per_slack),
            -jnp.minimum(d_below / below, d_above / above),
        )
        dual, primal = (_TO_THE_BOUNDARY / jnp.maximum(h.max(), _TO_THE_BOUNDARY) for h in haste)
        return _Point(move, da, -da, d_below, d_above), dual, primal

    def moved(change: _Point, dual: Array, primal: Array) -> _Point:
        shares = primal, dual, dual, primal, primal
        return _Point(*(at + share * d for at, share, d in zip(point, shares, change, strict=True)))

    predictor = direction(jnp.zeros(()), jnp.zeros(()))
    reached, change = moved(*predictor), predictor[0]
    left = jnp.sum(jnp.where(live, reached.a * reached.below + reached.slack * reached.above, 0))
    barrier = (left / gap) ** 3 * gap / (2 * live.sum())
    pull_below = (barrier - change.a * change.below) * per_a
    return moved(*direction(pull_below, (barrier + change.a * change.above) * per_slack))


def _to_vertex(x: Array, y: Array, tau: Array, coefficients: Array) -> Array:
    """Fit one more row exactly at a time, downhill or level, and without letting go of the last."""
    sizes = jnp.sqrt(jnp.sum(x * x, axis=0))

    def pin(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coefficients, free = state
        residuals = y - _fitted(x, coefficients)
        downhill = free @ (x @ (tau - (residuals < 0)))
        anywhere = free[jnp.argmax(jnp.diagonal(free))]
        way = free @ jnp.where(jnp.linalg.norm(downhill) > _INDEPENDENT, downhill, anywhere)
        way /= jnp.linalg.norm(way)
        rates = _fitted(x, way)
        movable = jnp.abs(rates) > _INDEPENDENT * sizes
        distances = residuals / jnp.where(movable, rates, 1)
        # A residual of exactly zero counts as positive, so it blocks only if it would fall.
        ahead = movable & ((residuals < 0) == (rates < 0))
        row = jnp.argmin(jnp.where(ahead, distances, jnp.inf))
        normal = free @ (free @ x[:, row])
        return coefficients + distances[row] * way, free - jnp.outer(normal, normal) / (
            normal @ normal
        )

    return jax.lax.fori_loop(0, len(x), pin, (coefficients, jnp.eye(len(x))))[0]
