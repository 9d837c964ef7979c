"""One quantile regression in JAX, by the Frisch-Newton method of Portnoy and Koenker (1997).

This primal-dual interior point method takes the predictor-corrector steps of Mehrotra (1992), and a
crossover then finds a vertex. The dual linear programme is to maximise `y'a` with
`X'a = (1 - tau) X'1` and `0 <= a <= 1`. The coefficients are its multipliers, and the residuals are
`above - below`. Rows of zeros are padding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MAX_ITERATIONS = 100
# Relative to the check loss. The vertex affine from this close is the optimum, or as good.
_GAP_TOLERANCE = 1e-10
# A perfect fit has no loss to measure against.
_MIN_LOSS = 1e-3
_TO_BOUNDARY = 0.9995  # The fraction-to-the-boundary rule.
_RANK_TOLERANCE = 1e-9


class _Point(NamedTuple):
    coefficients: Array
    a: Array
    slack: Array
    below: Array
    above: Array


def solve(x: Array, y: Array, tau: Array, start: Array) -> tuple[Array, Array]:
    """Return the coefficients and relative duality gap, for orthonormal x.T and y of size 1."""
    observed = jnp.any(x != 0, axis=0)
    residuals = y - _fitted(x, start)
    margin = 0.5 * jnp.sum(jnp.abs(residuals)) / observed.sum() + 1e-12
    parts = (jnp.maximum(side * residuals, 0) + margin for side in (-1, 1))
    first = _Point(start, jnp.full_like(y, 1 - tau), jnp.full_like(y, tau), *parts)

    def unfinished(state: tuple[_Point, Array, int]) -> Array:
        point, gap, steps = state
        loss = jnp.sum(jnp.where(observed, tau * point.above + (1 - tau) * point.below, 0))
        return (gap > _GAP_TOLERANCE * (loss + _MIN_LOSS)) & (steps < _MAX_ITERATIONS)

    def advance(state: tuple[_Point, Array, int]) -> tuple[_Point, Array, int]:
        point = _step(x, observed, *state[:2])
        return point, _duality_gap(point, observed), state[2] + 1

    point, *_ = jax.lax.while_loop(unfinished, advance, (first, _duality_gap(first, observed), 0))
    coefficients = _crossover(x, y, tau, point.coefficients)
    residuals = y - _fitted(x, coefficients)
    loss = jnp.sum(residuals * (tau - (residuals < 0)))
    bound = jnp.sum(residuals * (point.a - (1 - tau)))
    return coefficients, (loss - bound) / (loss + _MIN_LOSS)


def _duality_gap(point: _Point, observed: Array) -> Array:
    return jnp.sum(jnp.where(observed, point.a * point.below + point.slack * point.above, 0))


def _fitted(x: Array, coefficients: Array) -> Array:
    # Written out, so that XLA fuses it with what follows.
    return sum((row * value for row, value in zip(x, coefficients, strict=True)), jnp.zeros(()))


def _step(x: Array, observed: Array, point: _Point, gap: Array) -> _Point:
    """Take Mehrotra's predictor and corrector steps."""
    _, a, slack, below, above = point
    inv_a, inv_slack = 1 / a, 1 / slack
    weights = 1 / (above * inv_slack + below * inv_a)
    gram = (x * weights) @ x.T
    # With ties, fewer rows than regressors may keep any weight.
    factor = jax.scipy.linalg.cho_factor(gram + 1e-15 * jnp.trace(gram) * jnp.eye(len(x)))

    def direction(rhs_below: Array, rhs_above: Array) -> tuple[_Point, Array, Array]:
        target = above - below + rhs_below - rhs_above
        move = jax.scipy.linalg.cho_solve(factor, x @ (weights * target))
        da = jnp.where(observed, weights * (target - _fitted(x, move)), 0)
        d_below = jnp.where(observed, rhs_below - below * (1 + da * inv_a), 0)
        d_above = jnp.where(observed, rhs_above - above * (1 - da * inv_slack), 0)
        dual_ratios = jnp.maximum(-da * inv_a, da * inv_slack)
        primal_ratios = -jnp.minimum(d_below / below, d_above / above)
        ratios = dual_ratios.max(), primal_ratios.max()
        dual, primal = (_TO_BOUNDARY / jnp.maximum(ratio, _TO_BOUNDARY) for ratio in ratios)
        return _Point(move, da, -da, d_below, d_above), dual, primal

    def moved(change: _Point, dual: Array, primal: Array) -> _Point:
        lengths = primal, dual, dual, primal, primal
        return _Point(*(at + step * d for at, step, d in zip(point, lengths, change, strict=True)))

    predictor = direction(jnp.zeros(()), jnp.zeros(()))
    affine, change = moved(*predictor), predictor[0]
    barrier = (_duality_gap(affine, observed) / gap) ** 3 * gap / (2 * observed.sum())
    rhs_below = (barrier - change.a * change.below) * inv_a
    return moved(*direction(rhs_below, (barrier + change.a * change.above) * inv_slack))


def _crossover(x: Array, y: Array, tau: Array, coefficients: Array) -> Array:
    """Move to a vertex: fit one more row exactly at a time, and never raise the check loss."""
    sizes = jnp.sqrt(jnp.sum(x * x, axis=0))

    def add_to_basis(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coefficients, projector = state
        residuals = y - _fitted(x, coefficients)
        descent = projector @ (x @ (tau - (residuals < 0)))
        fallback = projector[jnp.argmax(jnp.diagonal(projector))]
        descends = jnp.linalg.norm(descent) > _RANK_TOLERANCE
        direction = projector @ jnp.where(descends, descent, fallback)
        direction /= jnp.linalg.norm(direction)
        rates = _fitted(x, direction)
        movable = jnp.abs(rates) > _RANK_TOLERANCE * sizes
        distances = residuals / jnp.where(movable, rates, 1)
        # A residual of exactly zero counts as positive, so it blocks only if it would fall.
        ahead = movable & ((residuals < 0) == (rates < 0))
        row = jnp.argmin(jnp.where(ahead, distances, jnp.inf))
        normal = projector @ (projector @ x[:, row])
        moved = coefficients + distances[row] * direction
        return moved, projector - jnp.outer(normal, normal) / (normal @ normal)

    return jax.lax.fori_loop(0, len(x), add_to_basis, (coefficients, jnp.eye(len(x))))[0]
