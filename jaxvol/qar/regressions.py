"""Quantile regression by the Frisch-Newton method and preprocessing of Portnoy and Koenker (1997).

One regression is solved in JAX, and batches of them are whitened, padded and tiled in NumPy. The
primal-dual interior point method takes the predictor-corrector steps of Mehrotra (1992), and a
crossover then finds a vertex. The dual linear programme is to maximise `y'a` with
`X'a = (1 - tau) X'1` and `0 <= a <= 1`. The coefficients are its multipliers, and the residuals are
`above - below`. Rows of zeros are padding.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.threads import available_cores, parallel_map
from jaxvol_kernels.xla import bucket

_MAX_ITERATIONS = 100
# Relative to the check loss. The vertex reached from this close is the optimum, or as good.
_STOPPING_GAP = 1e-10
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


def _frisch_newton(x: Array, y: Array, tau: Array, start: Array) -> tuple[Array, Array]:
    """Return the coefficients and relative duality gap, for orthonormal x.T and y of size 1."""
    observed = jnp.any(x != 0, axis=0)
    residuals = y - _fitted(x, start)
    margin = 0.5 * jnp.sum(jnp.abs(residuals)) / observed.sum() + 1e-12
    parts = (jnp.maximum(side * residuals, 0) + margin for side in (-1, 1))
    first = _Point(start, jnp.full_like(y, 1 - tau), jnp.full_like(y, tau), *parts)

    def unfinished(state: tuple[_Point, Array, int]) -> Array:
        point, gap, steps = state
        loss = jnp.sum(jnp.where(observed, tau * point.above + (1 - tau) * point.below, 0))
        return (gap > _STOPPING_GAP * (loss + _MIN_LOSS)) & (steps < _MAX_ITERATIONS)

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


_CPU_WIDTH, _ACCELERATOR_WIDTH = 16, 1024
_MIN_BUCKET = 256
_ROUNDING = 1e-12
_CELLS_PER_CHUNK = 2_000_000
_COLLINEAR = 1e-10
_GAP_TOLERANCE = 1e-8

_solve = jax.jit(jax.vmap(_frisch_newton))


class Regression(NamedTuple):
    """Rows of regressors, with the constant first, and what they explain."""

    x: Floats
    y: Floats


class Solution(NamedTuple):
    """Regression x tau (x regressor)."""

    coefficients: Floats
    status: Statuses

    @classmethod
    def join(cls, parts: list["Solution"]) -> "Solution":
        return cls._make(map(np.vstack, zip(*parts, strict=True)))


class _Whitened(NamedTuple):
    """A regression's orthonormal regressors and least-squares residuals, padded and of size 1."""

    x: Floats
    y: Floats
    starts: Floats
    unwhiten: Floats
    least_squares: Floats


def regress(
    regressions: Iterable[Regression | None], taus: Floats, size: int, threads: int | None = None
) -> Solution:
    """Solve each regression, of `size` regressors, at each tau, which may be one row for each.

    None, and collinear regressors, fail. Only a chunk of the regressions is in memory at a time.
    """
    require_xla()
    parts, done = [], 0
    for chunk in _chunks(regressions):
        levels = taus[done : done + len(chunk)] if taus.ndim > 1 else np.tile(taus, (len(chunk), 1))
        parts.append(_regress(chunk, levels, size, threads or available_cores()))
        done += len(chunk)
    return Solution.join(parts)


def _chunks(regressions: Iterable[Regression | None]) -> Iterator[list[Regression | None]]:
    chunk: list[Regression | None] = []
    cells = 0
    for regression in regressions:
        if cells > _CELLS_PER_CHUNK:
            yield chunk
            chunk, cells = [], 0
        chunk.append(regression)
        cells += 0 if regression is None else regression.x.size
    yield chunk


def _regress(
    regressions: list[Regression | None], taus: Floats, size: int, threads: int
) -> Solution:
    failed = np.full(taus.shape, Status.FAILED, np.int8)
    solution = Solution(np.full((*taus.shape, size), np.nan), failed)
    ready = {
        i: whitened
        for i, regression in enumerate(regressions)
        if regression is not None and (whitened := _whiten(regression, taus[i]))
    }
    for length in {len(each.y) for each in ready.values()}:
        bucketed = [i for i, each in ready.items() if len(each.y) == length]
        fields = zip(*(ready[i] for i in bucketed), strict=True)
        x, y, starts, unwhiten, least_squares = (np.array(field) for field in fields)
        coefficients, gaps = _solve_bucket(x, y, taus[bucketed], starts, threads)
        finite = np.isfinite(gaps)
        values = least_squares[:, None] + np.einsum("nij,ntj->nti", unwhiten, coefficients)
        solution.coefficients[bucketed] = np.where(finite[:, :, None], values, np.nan)
        ended = np.where(gaps < _GAP_TOLERANCE, Status.CONVERGED, Status.MAX_ITER)
        solution.status[bucketed] = np.where(finite, ended, Status.FAILED)
    return solution


def _solve_bucket(
    x: Floats, y: Floats, taus: Floats, starts: Floats, threads: int
) -> tuple[Floats, Floats]:
    """Return the coefficients and gaps of regressions of one padded length.

    The preprocessing tries first with only the rows near the fitted hyperplane.
    """
    size, length = x.shape[1:]
    near = bucket(round(((size + 1) * length) ** (2 / 3)), _MIN_BUCKET)
    on_cpu = jax.default_backend() == "cpu"
    width = _CPU_WIDTH if on_cpu else _ACCELERATOR_WIDTH
    coefficients, gaps = starts.copy(), np.full(taus.shape, np.inf)

    def run(kept: int, tile: Indices) -> None:
        i, j = np.resize(tile, (width, 2)).T
        start = coefficients[i, j] if kept < length else starts[i, j]
        values, gap = _solve_reduced(x[i], y[i], taus[i, j], start, kept)
        coefficients[i, j], gaps[i, j] = np.where(np.isfinite(values), values, start), gap

    attempts = [near, near, length] if 2 * near <= length else [length]
    for kept in attempts:
        # Nearby quantiles take similar numbers of iterations, and a tile waits for its slowest.
        left = np.argwhere(~(gaps.T < _GAP_TOLERANCE))[:, ::-1]
        tiles = [left[first : first + width] for first in range(0, len(left), width)]
        parallel_map(partial(run, kept), tiles, threads if on_cpu else 1)
    return coefficients, gaps


def _solve_reduced(
    x: Floats, y: Floats, tau: Floats, start: Floats, kept: int
) -> tuple[Floats, Floats]:
    """Solve with the far rows on each side merged into a glob. If one crosses, the gap is NaN."""

    def solved(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        with jax.enable_x64(True):
            coefficients, gaps = _solve(x, y, tau, start)
        return np.asarray(coefficients), np.asarray(gaps)

    def residuals(coefficients: Floats) -> Floats:
        return y - np.einsum("ni,nit->nt", coefficients, x)

    if kept == y.shape[1]:
        return solved(x, y)
    before, rows = residuals(start), np.concatenate([x, y[:, None]], axis=1)
    with np.errstate(invalid="ignore"):
        distances = before**2 / np.einsum("nit,nit->nt", x, x)
    nearest = np.argpartition(distances, kept - 2, axis=1)[:, : kept - 2]
    sides = np.where(before < 0, -1.0, 1.0)
    np.put_along_axis(sides, nearest, 0.0, axis=1)
    sums = rows @ np.stack([sides < 0, sides > 0], axis=2, dtype=np.float64)
    reduced = np.dstack([np.take_along_axis(rows, nearest[:, None], axis=2), sums])
    coefficients, gaps = solved(reduced[:, :-1], reduced[:, -1])
    crossed = (sides * residuals(coefficients)).min(axis=1) < -_ROUNDING
    return coefficients, np.where(crossed, np.nan, gaps)


def _whiten(regression: Regression, taus: Floats) -> _Whitened | None:
    x, y = regression
    sizes = np.abs(x).max(axis=0)
    if not sizes.all():
        return None
    q, r = np.linalg.qr(x / sizes)
    if np.abs(np.diagonal(r)).min() < _COLLINEAR * abs(r[0, 0]):
        return None
    unwhiten, projection = np.linalg.inv(r) / sizes[:, None], q.T @ y
    residuals = y - q @ projection
    unit = np.abs(residuals).mean() or 1.0
    rows = np.zeros((len(r) + 1, bucket(len(y), _MIN_BUCKET)))
    rows[:-1, : len(y)], rows[-1, : len(y)] = q.T, residuals / unit
    # Least squares, moved up or down to each quantile.
    shifts = np.sort(residuals)[(taus * len(y)).astype(int)] / unit
    starts = np.outer(shifts, q.sum(axis=0))
    return _Whitened(rows[:-1], rows[-1], starts, unwhiten * unit, unwhiten @ projection)
