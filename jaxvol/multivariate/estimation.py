"""The second stage's likelihood, its maximum and its sandwich covariance.

The likelihood is a sum over blocks of series: all of them as one block in the full likelihood, or
pairs in the composite one (Pakel, Shephard, Sheppard and Engle, 2021).
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask, Scalars
from jaxvol.estimation.covariances import Derivatives, covariances
from jaxvol.estimation.engines import resolve_engine
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.newton_iteration import ROUNDING, Tolerances
from jaxvol.estimation.solvers.problem import BoxProblem, Solution
from jaxvol.models.distributions.student import MAX_INDEX, MIN_INDEX
from jaxvol.models.parameters import Scalar
from jaxvol.multivariate.recursion import (
    MAX_PERSISTENCE,
    BlockLikelihood,
    DailyScores,
    Dynamics,
)
from jaxvol.multivariate.targets import Pairwise, Shocks, asymmetry_bound
from jaxvol_kernels import Engine, Order, Panel, Pointwise, Totals

# A chain of N - 1 pairs serves many series. Fewer get further chains, up to this many pairs.
_ENOUGH_PAIRS = 300
_MIN_OVERLAP = 20
# Two share classes of one firm would outweigh all other pairs, and describe none of them.
_MAX_CORRELATION = 0.95

# In the coordinates of `BlockLikelihood`.
_BOUNDS = {
    "a": (0, 0.49),
    "b": (0, -math.log(1 - MAX_PERSISTENCE)),
    "g": (0, 0.49),
    "nu": (1 / MAX_INDEX, 1 / MIN_INDEX),
}
# The likelihood often has one maximum of high persistence and one of low, so each b gets a search.
_STARTS = {"a": (0.002, 0.01, 0.04), "b": (5.3, 3.3, 0.9), "g": (0.003,), "nu": (1 / 7,)}
_BLOCKS_IN_MULTISTART = 32
_ROUGHLY = Tolerances(1e-2, 1e-2, ROUNDING, last_decrease=0.3, last_size=0.2)


class Blocks(NamedTuple):
    """A panel with one series for each block, whose constants are C and then N.

    Attributes:
        members: Block x the series in it.
        days: Block x time: where it has a row.
        ragged: Whether a row may have missing values, as in `BlockLikelihood`.
        bound: The largest eigenvalue of C^-1 N in any block, or 1 if there is no N.
    """

    panel: Panel
    members: Indices
    days: Mask
    ragged: bool
    bound: float


def choose_pairs(pairwise: Pairwise) -> Indices:
    """Pair each series with its neighbours, in an order in which those have the most overlap."""
    size = len(pairwise.overlap)
    lags = range(1, min(math.ceil(_ENOUGH_PAIRS / (size - 1)), size - 1) + 1)
    pairs = np.vstack([np.arange(size - lag)[:, None] + [0, lag] for lag in lags])
    pairs = pairs[pairwise.overlap[*pairs.T] >= _MIN_OVERLAP]
    distinct = np.abs(pairwise.correlation[*pairs.T]) <= _MAX_CORRELATION
    return pairs[distinct] if 2 * distinct.sum() >= len(pairs) else pairs


def pair_blocks(z: Floats, pairs: Indices, *, asymmetric: bool) -> Blocks:
    """The composite likelihood of Pakel, Shephard, Sheppard and Engle (2021).

    Each pair runs over the days that both have, with its own means as targets.
    """
    observed = ~np.isnan(z)
    days = observed[pairs[:, 0]] & observed[pairs[:, 1]]
    lengths = days.sum(axis=1)
    panel = Panel.packed(np.empty((lengths.sum(), 2)), lengths)
    # C, and then N if there is one, each as a packed lower triangle for every pair.
    targets, bound = np.empty((2 if asymmetric else 1, len(pairs), 3)), 1.0
    for some in row_chunks(*days.shape):
        x, y = (np.where(days[some], z[side], 0.0) for side in pairs[some].T)
        rows = panel.rows[panel.offsets[some.start] :][: lengths[some].sum()]
        rows[:, 0], rows[:, 1] = x[days[some]], y[days[some]]
        for target in targets:
            products = np.vecdot(x, x), np.vecdot(x, y), np.vecdot(y, y)
            target[some] = np.column_stack(products) / lengths[some, None]
            x, y = np.minimum(x, 0.0), np.minimum(y, 0.0)
    targets[0, :, 1] *= 1 - 1e-9  # A pair may be collinear on the days that it has.
    if asymmetric:
        long_run, negative = targets[:, :, [[0, 1], [1, 2]]]
        bound = asymmetry_bound(long_run, negative).max()
    return Blocks(panel.with_constants(np.hstack(list(targets))), pairs, days, False, bound)


def whole_block(observed: Mask, shocks: list[Shocks], targets: list[Floats]) -> Blocks:
    """The full likelihood, from the shocks and target of z and then, if there are two, of n."""
    size, length = observed.shape
    columns, ragged = [shocks[0].values], not observed.all()
    if ragged:
        columns += [observed.astype(float), shocks[0].whole_variances]
        columns += [part for n in shocks[1:] for part in (n.values, n.whole_variances)]
    constants = np.concatenate([target[np.tril_indices(size)] for target in targets])
    rows = np.ascontiguousarray(np.vstack(columns).T)
    panel = Panel.packed(rows, np.array([length]), constants[None])
    return Blocks(panel, np.arange(size)[None], np.ones((1, length), dtype=bool), ragged, 1.0)


class SecondStage(NamedTuple):
    """`covariance` is that of the four `Dynamics`, with NaN for those that do not vary."""

    dynamics: Dynamics
    covariance: Floats
    loglik: float
    status: Status
    full: bool = True


@dataclass(frozen=True)
class _SharedLikelihood:
    """The sum over a panel's blocks, which share their parameters."""

    likelihood: BlockLikelihood
    panel: Panel
    engine: Engine

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = np.array([_BOUNDS[name] for name in self.likelihood.free], dtype=float).T
        return lower.copy(), upper.copy()

    def loglik(self, points: Floats) -> Floats:
        return np.nan_to_num(self.totals(points, Order.VALUE).value, nan=-np.inf, neginf=-np.inf)

    def totals(self, points: Floats, order: Order) -> Totals:
        count = len(self.panel)
        panel = self.panel.take(np.tile(np.arange(count), len(points)))
        each = self.engine.totals(self.likelihood, points.repeat(count, axis=0), panel, order)
        return Totals(*(x.reshape(len(points), count, *x.shape[1:]).sum(axis=1) for x in each))

    def maximised(self, starts: Floats, **stopping: Any) -> Solution:
        def totals(points: Floats) -> Totals:
            return self.totals(points, Order.HESSIAN)

        return newton(BoxProblem(totals, len(starts), *self.bounds), starts, **stopping)


def estimate(
    blocks: Blocks,
    pilot: Blocks | None,
    free: tuple[str, ...],
    fixed: Dynamics,
    engine: Engine,
    *,
    with_errors: bool,
) -> SecondStage:
    """Estimate the `free` parameters. The log-likelihood is that of the standardised residuals.

    The multistart runs on the `pilot` blocks, if there are any, whose likelihood is cheaper.
    """
    problem, covariance = _problem(blocks, free, fixed, engine), np.full((4, 4), np.nan)
    if not free:
        return SecondStage(fixed, covariance, problem.loglik(np.empty((1, 0)))[0], Status.CONVERGED)
    cheaper = problem if pilot is None else _problem(pilot, free, fixed, engine)
    point, loglik, status = _search(problem, cheaper)
    if "b" in free and not any(point[free.index(name)] for name in {"a", "g"} & set(free)):
        point[free.index("b")] = 0.0  # Without news, b is not identified.
    lower, upper = problem.bounds
    on_bound = (point <= lower) | (point >= upper)
    values, jacobian, _ = _parameters(problem.likelihood)(
        point[None], problem.panel.constants[:1, :3]
    )
    if with_errors:
        places = [Dynamics._fields.index(name) for name in free]
        covariance[np.ix_(places, places)] = _sandwich(problem, blocks, point, on_bound, jacobian)
    if status == Status.CONVERGED and on_bound.any():
        status = Status.BOUNDARY
    dynamics = fixed._replace(**dict(zip(free, values[0].tolist(), strict=True)))
    return SecondStage(dynamics, covariance, loglik, status)


def _problem(
    blocks: Blocks, free: tuple[str, ...], fixed: Dynamics, engine: Engine
) -> _SharedLikelihood:
    likelihood = BlockLikelihood(blocks.members.shape[1], free, blocks.ragged)
    shared = np.tile([fixed.a, fixed.b, blocks.bound], (len(blocks.panel), 1))
    panel = blocks.panel.with_constants(np.hstack([shared, blocks.panel.constants]))
    if not likelihood.is_unrolled:
        engine = resolve_engine("xla")
    return _SharedLikelihood(likelihood, panel, engine)


def _search(problem: _SharedLikelihood, pilot: _SharedLikelihood) -> tuple[Floats, float, Status]:
    """Run the multistart on some of the pilot's blocks, and finish its best on the problem."""
    free = problem.likelihood.free
    if len(pilot.panel) > _BLOCKS_IN_MULTISTART:
        spread = np.linspace(0, len(pilot.panel) - 1, _BLOCKS_IN_MULTISTART).astype(np.int64)
        pilot = replace(pilot, panel=pilot.panel.take(spread))
    starts = np.array(list(product(*(_STARTS[name] for name in free))))
    if "b" in free:  # Keep the best start for each value of b.
        ranked = starts[np.argsort(-pilot.loglik(starts), kind="stable")]
        starts = ranked[np.unique(ranked[:, free.index("b")], return_index=True)[1]]
    if pilot is not problem:
        rough = pilot.maximised(starts, tolerances=_ROUGHLY)
        # Where a is zero the likelihood is flat in b, so the starts themselves stay candidates.
        candidates = np.unique(np.vstack([rough.point, starts]).round(5), axis=0)
        candidates = candidates.clip(*problem.bounds)
        if "b" in free:
            candidates[:, 0] = np.maximum(candidates[:, 0], _STARTS["a"][0] / 2)
        starts = candidates[problem.loglik(candidates).argmax(), None]
    solution = problem.maximised(starts)
    best = solution.cost.argmin()
    return solution.point[best], -solution.cost[best], Status(solution.status[best])


@lru_cache(maxsize=64)
def _parameters(likelihood: BlockLikelihood) -> Pointwise:
    """Return the map from the search's coordinates to the free parameters, with its Jacobian."""

    def free(point: Scalars, constants: Scalars) -> list[Scalar]:
        dynamics = likelihood.dynamics(point, constants)
        return [getattr(dynamics, name) for name in likelihood.free]

    return Pointwise(free, len(likelihood.free), 3, order=1)


def _sandwich(
    problem: _SharedLikelihood, blocks: Blocks, point: Floats, on_bound: Mask, jacobian: Floats
) -> Floats:
    """Return the robust covariance of the free parameters, with those on a bound held there."""
    derivatives = Derivatives(
        hessian=np.ascontiguousarray(problem.totals(point[None], Order.HESSIAN).hessian),
        scores=_outer_product_of_scores(problem, blocks, point)[None],
        normals=np.eye(len(point))[None],
        active=on_bound[None].astype(np.int64),
        jacobian=np.ascontiguousarray(jacobian),
    )
    return covariances(derivatives, resolve_engine("simd", threads=1)).matrices[0, 0]


def _outer_product_of_scores(problem: _SharedLikelihood, blocks: Blocks, point: Floats) -> Floats:
    """Blocks of one day are dependent, so their scores are summed before they are squared."""
    recursion, length = DailyScores(problem.likelihood), blocks.days.shape[1]
    daily = np.zeros((len(point), length))
    for some in row_chunks(len(problem.panel), length):
        panel, days = problem.panel.take(some), blocks.days[some]
        scores = problem.engine.paths(recursion, np.tile(point, (len(panel), 1)), panel).outputs
        spread = np.zeros(days.shape)
        for total, column in zip(daily, scores.T, strict=True):
            spread[days] = column
            total += spread.sum(axis=0)
    return daily @ daily.T
