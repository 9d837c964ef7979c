"""The default solver: an active-set Newton method with a backtracking line search, for a batch.

In the terms of Nocedal and Wright (2006), this file is the outer loop, which evaluates derivatives
and restores feasibility. `active_set` computes the search direction, and `newton_iteration` chooses
the step length and tests convergence. A series that has finished leaves the batch.
"""

import numpy as np

from jaxvol._util.status import Status
from jaxvol._util.typing import Floats
from jaxvol.estimation.solvers.newton_iteration import (
    ROUNDING,
    Points,
    Searches,
    Tolerances,
    advance,
)
from jaxvol.estimation.solvers.problem import VIOLATED, Problem, Solution
from jaxvol_kernels import Expansion, compiled

MAX_ITERATIONS = 200

_FULL_ACCURACY = Tolerances(1e-9, 1e-6, ROUNDING, last_decrease=1e-7, last_size=1e-3)


def newton(
    problem: Problem,
    starts: Floats,
    max_iterations: int = MAX_ITERATIONS,
    tolerances: Tolerances = _FULL_ACCURACY,
) -> Solution:
    """Minimise from feasible starts. An iteration evaluates one trial of each live search."""
    inequalities = problem.space.slack_expansion(starts, problem.panel.constants)
    searches = _begin(problem, starts, inequalities, max_iterations, tolerances)
    take_in, trial = compiled(advance, searches), searches.trial
    count, iterations, live = len(problem), 0, problem
    while count:
        points = trial.point[:count]
        if iterations:
            inequalities = _make_feasible(live, points)
        found = (*live.loglik_expansion(points), *inequalities)
        for buffer, values in zip(trial[1:], found, strict=True):
            buffer[:count] = values
        count = take_in(count, iterations := iterations + 1)
        if 0 < count < len(points):
            live = problem.take(searches.live[:count])

    point = searches.best.point
    if len(ended := np.flatnonzero(~np.isnan(searches.last[:, 0]))):
        last = problem.take(ended).project(searches.last[ended])
        point[ended] = np.where(np.isfinite(last).all(axis=1, keepdims=True), last, point[ended])
    return Solution(point, searches.best.cost, searches.status.astype(np.int8), searches.iterations)


def _begin(
    problem: Problem,
    starts: Floats,
    inequalities: Expansion,
    max_iterations: int,
    tolerances: Tolerances,
) -> Searches:
    count, size = starts.shape
    shapes = (count,), (count, size), (count, size, size), *(part.shape for part in inequalities)
    trial, best = (Points(np.array(starts, order="C"), *map(np.empty, shapes)) for _ in range(2))
    known, frozen = np.full((count, size), np.nan), np.zeros((count, size), dtype=np.int64)
    for buffer, given in ((known, problem.known), (frozen, problem.frozen)):
        if given is not None:
            buffer[:] = given
    return Searches(
        live=np.arange(count),
        trial=trial,
        best=best,
        secant=np.zeros((count, size, size)),
        step_length=np.ones(count),
        earlier_cost=np.empty(count),
        last=np.full((count, size), np.nan),
        status=np.full(count, int(Status.FAILED)),
        iterations=np.ones(count, dtype=np.int64),
        known=known,
        frozen=frozen,
        lower=problem.space.bounds[0],
        upper=problem.space.bounds[1],
        non_smooth=problem.model.kinked,
        max_iterations=max_iterations,
        tolerances=tolerances,
    )


def _make_feasible(problem: Problem, points: Floats) -> Expansion:
    """Project the infeasible points, and return the inequality constraints at all of them."""
    expand, constants = problem.space.slack_expansion, problem.panel.constants
    inequalities = expand(points, constants)
    if np.count_nonzero(broken := inequalities.value < VIOLATED):
        rows = np.flatnonzero(broken.any(axis=1))
        points[rows] = problem.take(rows).project(points[rows])
        for part, values in zip(inequalities, expand(points[rows], constants[rows]), strict=True):
            part[rows] = values
    return inequalities
