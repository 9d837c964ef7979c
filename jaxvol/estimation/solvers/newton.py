"""The default solver: an active-set Newton method with a backtracking line search, for a batch.

In the terms of Nocedal and Wright (2006), `_search` is the outer loop, which restores feasibility
and evaluates derivatives. `active_set` computes the search direction, and `newton_iteration`
chooses the step length and tests convergence. All of it is one compiled program, which an engine
runs with its own kernels: a search that has finished gives its lane to the next.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from jaxvol._util.small_linalg import inner
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.solvers.newton_iteration import (
    ROUNDING,
    Points,
    Searches,
    Tolerances,
    advance,
    restart,
)
from jaxvol.estimation.solvers.problem import RIGID, Solution
from jaxvol.estimation.solvers.projection import ACTIVE_TOLERANCE, Region, project
from jaxvol_kernels import Batch, Engine, Panel, Subroutine

MAX_ITERATIONS = 200

_FULL_ACCURACY = Tolerances(1e-9, 1e-6, ROUNDING, last_decrease=1e-7, last_size=1e-3)
# Float32 cannot confirm smaller gains, though its derivatives still point the last step well.
IN_FLOAT32 = Tolerances(1e-3, 1e-2, rounding=3e-7, last_decrease=2e-2, last_size=0.05)
ITERATIONS_IN_FLOAT32 = 40
_USUAL_ITERATIONS = 6


class NewtonProblem(Protocol):
    """What the solver needs of a batch of problems. `Problem` documents each part."""

    @property
    def engine(self) -> Engine: ...
    @property
    def panel(self) -> Panel: ...
    @property
    def bhhh(self) -> bool: ...
    @property
    def non_smooth(self) -> bool: ...
    @property
    def known(self) -> Floats | None: ...
    @property
    def frozen(self) -> Mask | None: ...
    @property
    def starts_in_float32(self) -> bool: ...
    def take(self, series: Indices) -> Self: ...
    def region(self, points: Floats) -> Region: ...
    def objective(self, points: Floats, results: Floats) -> Subroutine: ...


class _Work(NamedTuple):
    """`objective` fills `totals` at the trial points, which are the region's.

    A search first runs as one of the `early` ones, in float32, if those may iterate at all. `sign`
    is -1 if the totals hold the outer product of the scores in place of the Hessian.
    """

    searches: Searches
    early: Searches
    region: Region
    objective: Subroutine
    early_objective: Subroutine
    starts: Floats
    pending: Indices
    totals: Floats
    sign: float
    live: Indices
    cancelled: Indices


def newton(
    problem: NewtonProblem,
    starts: Floats,
    max_iterations: int = MAX_ITERATIONS,
    tolerances: Tolerances = _FULL_ACCURACY,
) -> Solution:
    """Minimise from feasible starts. An iteration evaluates one trial of a search."""
    lengths, (count, size) = problem.panel.lengths, starts.shape
    if count > 1 and (lengths[1:] < lengths[:-1]).any():  # A kernel's lanes must rise in length.
        order = lengths.argsort(kind="stable")
        found = newton(problem.take(order), starts[order], max_iterations, tolerances)
        return found.take(order.argsort())
    starts, totals = np.ascontiguousarray(starts, float), np.empty((count, 1 + size + size**2))
    region = problem.region(starts.copy())
    searches = _begin(problem, region, max_iterations, tolerances)
    objective = early_objective = problem.objective(region.points, totals)
    early = searches._replace(max_iterations=0, tolerances=IN_FLOAT32)
    if problem.starts_in_float32 and max_iterations > ITERATIONS_IN_FLOAT32:
        early = early._replace(max_iterations=ITERATIONS_IN_FLOAT32)
        early_objective = replace(objective, in_float32=True)
    pending, live, cancelled = (np.zeros(n, dtype=np.int64) for n in (count, count, 1))
    sign = -1.0 if problem.bhhh else 1.0
    work = _Work(
        searches,
        early,
        region,
        objective,
        early_objective,
        starts,
        pending,
        totals,
        sign,
        live,
        cancelled,
    )
    scratch = _scratch(size, 2 * size + region.n_inequalities)
    batch = Batch(_search, work, _USUAL_ITERATIONS * lengths, scratch, lambda: cancelled.fill(1))
    problem.engine.run(batch)
    best = searches.best
    return Solution(best.point, best.cost, searches.status.astype(np.int8), searches.evaluations)


def _scratch(size: int, constraints: int) -> int:
    """Bound the numbers that an iteration holds at once. Up to `size + count` can be active."""
    return 6 * size * (size + 2) + constraints * (2 * constraints + size + 8)


def _begin(
    problem: NewtonProblem, region: Region, max_iterations: int, tolerances: Tolerances
) -> Searches:
    count, size = region.points.shape
    shapes = [
        (count, *each, *[size] * rank)
        for each in ((), (region.n_inequalities,))
        for rank in range(3)
    ]
    trial, best = (Points(x, *map(np.empty, shapes)) for x in (region.points, region.points.copy()))
    known, frozen = np.full((count, size), np.nan), np.zeros((count, size), dtype=np.int64)
    for buffer, given in ((known, problem.known), (frozen, problem.frozen)):
        if given is not None:
            buffer[:] = given
    return Searches(
        trial=trial,
        best=best,
        secant=np.empty((count, size, size)),
        step_length=np.empty(count),
        earlier_cost=np.empty(count),
        unchecked=np.empty(count, dtype=np.int64),
        given_up=np.empty(count, dtype=np.int64),
        evaluations=np.zeros(count, dtype=np.int64),
        status=np.empty(count, dtype=np.int64),
        iterations=np.empty(count, dtype=np.int64),
        known=known,
        frozen=frozen,
        lower=region.lower,
        upper=region.upper,
        non_smooth=problem.non_smooth,
        max_iterations=max_iterations,
        tolerances=tolerances,
    )


def _search(work: _Work, first: int, stop: int) -> int:
    """Run these searches to their ends."""
    searches, count = work.searches, stop - first
    for i in range(first, stop):
        work.pending[i] = i
    if work.early.max_iterations == 0:
        return _iterate(work, searches, work.objective, first, count)
    if _iterate(work, work.early, work.early_objective, first, count) != 0:
        return 1
    count = 0
    for i in range(first, stop):
        if searches.given_up[i] == 0:
            work.pending[first + count] = i
            count += 1
    if _iterate(work, searches, work.objective, first, count) != 0:
        return 1
    # Float32 may have led a search astray, so one that failed starts again in float64.
    failed = 0
    for k in range(first, first + count):
        i = work.pending[k]
        if searches.status[i] != Status.CONVERGED and searches.given_up[i] == 0:
            searches.best.point[i] = work.starts[i]
            work.pending[first + failed] = i
            failed += 1
    return _iterate(work, searches, work.objective, first, failed)


def _iterate(work: _Work, searches: Searches, objective: Subroutine, first: int, total: int) -> int:
    """Run the searches that `pending` lists from `first` on. `live` lists those with a lane."""
    region, live, count, begun = work.region, work.live, 0, 0
    for _ in range(total * (searches.max_iterations + 1)):
        for _lane in range(min(objective.width - count, total - begun)):
            live[first + count] = work.pending[first + begun]
            restart(searches, live[first + count])
            count, begun = count + 1, begun + 1
        if count == 0 or work.cancelled[0] != 0:
            break
        for k in range(first, first + count):
            region.items[k] = live[k]
        if project(region, first, count) != 0 or objective(live, first, count) != 0:
            return 1
        going_on = 0
        for k in range(first, first + count):
            _take_in(work, live[k])
            if advance(searches, live[k]):
                live[first + going_on] = live[k]
                going_on += 1
        count = going_on
    return _take_last_steps(work, first, begun)


def _take_in(work: _Work, i: int) -> None:
    """Unpack what the kernels found at a trial. A frozen coordinate gets no gradient."""
    trial, totals, found = work.searches.trial, work.totals[i], work.region.found[i]
    frozen, size, count = (
        work.searches.frozen[i],
        len(work.region.lower),
        work.region.n_inequalities,
    )
    trial.cost[i] = totals[0]
    for j in range(size):
        trial.gradient[i, j] = totals[1 + j] if frozen[j] == 0 else 0.0
        for k in range(size):
            trial.hessian[i, j, k] = work.sign * totals[1 + size + j * size + k]
            if frozen[j] + frozen[k] != 0:
                trial.hessian[i, j, k] = -RIGID if j == k else 0.0
    for c in range(count):
        trial.slack[i, c] = found[c]
        for j in range(size):
            trial.normals[i, c, j] = found[count + c * size + j]
            for k in range(size if abs(found[c]) <= ACTIVE_TOLERANCE else 0):
                trial.curvature[i, c, j, k] = found[count * (1 + size) + (c * size + j) * size + k]


def _take_last_steps(work: _Work, first: int, total: int) -> int:
    """Move to the end of each step that needed no evaluation, if that can be made feasible."""
    searches, region, count = work.searches, work.region, 0
    for k in range(first, first + total):
        if searches.unchecked[work.pending[k]] != 0:
            region.items[first + count] = work.pending[k]
            count += 1
    if count > 0 and project(region, first, count) != 0:
        return 1
    for k in range(first, first + total):
        i = work.pending[k]
        if searches.unchecked[i] != 0 and math.isfinite(inner(region.points[i], region.points[i])):
            searches.best.point[i] = region.points[i]
    return 0
