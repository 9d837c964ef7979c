"""The default solver: an active-set Newton method with a backtracking line search, for a batch.

In the terms of Nocedal and Wright (2006), `_search` is the outer loop, which restores feasibility
and evaluates derivatives. `active_set` computes the search direction, and `newton_iteration`
chooses the step length and tests convergence. All of it is one compiled program, which an engine
runs with its own kernels: a search that has finished gives its lane to the next.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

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
# The rounds of a search. Float32 may lead one astray, so if it fails it starts again in float64.
_EARLY, _ONWARD, _AFRESH, _FINISHED = range(4)
# The searches' state may take this many numbers for each row that an engine's panels may have.
_WORDS_PER_ROW = 2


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
    def objective(self, points: Floats) -> Subroutine: ...


class _Work(NamedTuple):
    """`objective` finds the totals at the trial points, which are the region's.

    Attributes:
        early, early_objective: The same searches in float32, if those may iterate at all.
        progress: Twice the round that each search is in, plus 1 once it has begun that round.
        pending, live: Room for lists: the searches in a round, and those that have a lane.
        sign: -1 if the totals hold the outer product of the scores in place of the Hessian.
    """

    searches: Searches
    early: Searches
    region: Region
    objective: Subroutine
    early_objective: Subroutine
    starts: Floats
    progress: Indices
    pending: Indices
    live: Indices
    sign: float
    cancelled: Indices


def newton(
    problem: NewtonProblem,
    starts: Floats,
    max_iterations: int = MAX_ITERATIONS,
    tolerances: Tolerances = _FULL_ACCURACY,
) -> Solution:
    """Minimise from feasible starts. An iteration evaluates one trial of a search."""

    def solve(rows: Indices) -> Solution:
        return newton(problem.take(rows), starts[rows], max_iterations, tolerances)

    engine, lengths, (count, size) = problem.engine, problem.panel.lengths, starts.shape
    if count > 1 and (lengths[1:] < lengths[:-1]).any():  # A kernel's lanes must rise in length.
        order = lengths.argsort(kind="stable")
        return solve(order).take(order.argsort())
    region = problem.region(points := engine.empty((count, size)))
    words = 3 * count * (1 + size + size**2) * (1 + region.n_inequalities)
    if count > 1 and engine.capacity and words > _WORDS_PER_ROW * engine.capacity:
        del region, points
        return solve(np.arange(count // 2)).followed_by(solve(np.arange(count // 2, count)))

    searches = _begin(problem, region, max_iterations, tolerances)
    objective = early_objective = problem.objective(points)
    early = searches._replace(max_iterations=0, tolerances=IN_FLOAT32)
    if problem.starts_in_float32 and max_iterations > ITERATIONS_IN_FLOAT32:
        early = early._replace(max_iterations=ITERATIONS_IN_FLOAT32)
        early_objective = replace(objective, in_float32=True)
    work = _Work(
        searches=searches,
        early=early,
        region=region,
        objective=objective,
        early_objective=early_objective,
        starts=np.ascontiguousarray(starts, float),
        progress=np.full(count, 2 * (_EARLY if early.max_iterations else _AFRESH)),
        pending=engine.empty((count,), np.int64),
        live=engine.empty((count,), np.int64),
        sign=-1.0 if problem.bhhh else 1.0,
        cancelled=np.zeros(1, np.int64),
    )
    scratch = _scratch(size, 2 * size + region.n_inequalities)
    cancel = partial(work.cancelled.fill, 1)
    engine.run(Batch(_search, work, _USUAL_ITERATIONS * lengths, scratch, cancel, resumable=True))
    ends: Any = searches.best.point, searches.best.cost, searches.status, searches.evaluations
    return Solution._make(map(np.asarray, ends))


def _scratch(size: int, constraints: int) -> int:
    """Bound the numbers that an iteration holds at once. Up to `size + count` can be active."""
    return 6 * size * (size + 2) + constraints * (2 * constraints + size + 8)


def _begin(
    problem: NewtonProblem, region: Region, max_iterations: int, tolerances: Tolerances
) -> Searches:
    empty, points = problem.engine.empty, region.inequalities.params
    count, size = points.shape
    shapes = [
        (count, *each, *[size] * rank)
        for each in ((), (region.n_inequalities,))
        for rank in range(3)
    ]
    trial, best = (Points(x, *map(empty, shapes)) for x in (points, empty((count, size))))
    known = np.full((1, size), np.nan) if problem.known is None else problem.known
    frozen = np.zeros((1, size)) if problem.frozen is None else problem.frozen
    return Searches(
        trial=trial,
        best=best,
        secant=empty((count, size, size)),
        step_length=empty((count,)),
        earlier_cost=empty((count,)),
        unchecked=empty((count,), np.int64),
        given_up=empty((count,), np.int64),
        evaluations=empty((count,), np.int64),
        status=empty((count,), np.int64),
        iterations=empty((count,), np.int64),
        known=np.ascontiguousarray(known, float),
        frozen=np.ascontiguousarray(frozen, np.int64),
        lower=region.lower,
        upper=region.upper,
        non_smooth=problem.non_smooth,
        max_iterations=max_iterations,
        tolerances=tolerances,
    )


def _search(work: _Work, first: int, stop: int) -> int:
    """Run these searches to their ends, from wherever an earlier call left them."""
    for current in range(_FINISHED):
        count = 0
        for i in range(first, stop):
            if work.progress[i] // 2 == current:
                work.pending[first + count] = i
                count += 1
        if current == _EARLY:
            failed = _iterate(work, work.early, work.early_objective, first, count)
        else:
            failed = _iterate(work, work.searches, work.objective, first, count)
        if failed != 0:
            return 1
        for k in range(first, first + count):
            i = work.pending[k]
            converged = current == _ONWARD and work.searches.status[i] == Status.CONVERGED
            is_over = converged or work.searches.given_up[i] != 0
            work.progress[i] = 2 * (_FINISHED if is_over else current + 1)
    return 0


def _enter_round(work: _Work, i: int) -> None:
    if work.progress[i] % 2 == 1:
        return
    current = work.progress[i] // 2
    if current != _ONWARD:
        work.searches.best.point[i] = work.starts[i]
    if current == _EARLY or work.early.max_iterations == 0:
        work.searches.evaluations[i] = 0
    restart(work.searches, i)
    work.progress[i] += 1


def _iterate(work: _Work, searches: Searches, objective: Subroutine, first: int, total: int) -> int:
    """Run the searches that `pending` lists from `first` on. `live` lists those with a lane."""
    region, live, count, begun = work.region, work.live, 0, 0
    for _ in range(total * (searches.max_iterations + 1)):
        for _lane in range(min(objective.width - count, total - begun)):
            live[first + count] = work.pending[first + begun]
            _enter_round(work, live[first + count])
            count, begun = count + 1, begun + 1
        if work.cancelled[0] != 0:
            return 1
        if count == 0:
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
    trial, totals = work.searches.trial, work.objective.results[i]
    inequalities, count = work.region.inequalities.results[i], work.region.n_inequalities
    frozen, size = work.searches.frozen[i % len(work.searches.frozen)], len(work.region.lower)
    trial.cost[i] = totals[0]
    for j in range(size):
        trial.gradient[i, j] = totals[1 + j] if frozen[j] == 0 else 0.0
        for k in range(size):
            trial.hessian[i, j, k] = work.sign * totals[1 + size + j * size + k]
            if frozen[j] + frozen[k] != 0:
                trial.hessian[i, j, k] = -RIGID if j == k else 0.0
    for c in range(count):
        trial.slack[i, c] = inequalities[c]
        for j in range(size):
            trial.normals[i, c, j] = inequalities[count + c * size + j]
            for k in range(size if abs(inequalities[c]) <= ACTIVE_TOLERANCE else 0):
                trial.curvature[i, c, j, k] = inequalities[
                    count * (1 + size) + (c * size + j) * size + k
                ]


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
        point = searches.trial.point[i]
        if searches.unchecked[i] != 0 and math.isfinite(inner(point, point)):
            searches.best.point[i] = point
    return 0
