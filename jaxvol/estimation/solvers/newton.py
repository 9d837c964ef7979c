"""The default solver: an active-set Newton method with a backtracking line search, for a batch.

In the terms of Nocedal and Wright (2006), this file is the outer loop, which evaluates derivatives
and restores feasibility. `active_set` computes the search direction, and `newton_iteration` chooses
the step length and tests convergence. A series that has finished leaves the batch.
"""

from typing import Protocol, Self

import numpy as np

from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.solvers.newton_iteration import (
    ROUNDING,
    Points,
    Searches,
    Tolerances,
    advance,
)
from jaxvol.estimation.solvers.problem import VIOLATED, Solution
from jaxvol_kernels import Expansion, compiled

MAX_ITERATIONS = 200

_FULL_ACCURACY = Tolerances(1e-9, 1e-6, ROUNDING, last_decrease=1e-7, last_size=1e-3)


class NewtonProblem(Protocol):
    """What the solver needs of a batch of problems. `Problem` documents each part."""

    @property
    def bounds(self) -> tuple[Floats, Floats]: ...
    @property
    def non_smooth(self) -> bool: ...
    @property
    def known(self) -> Floats | None: ...
    @property
    def frozen(self) -> Mask | None: ...
    def take(self, series: Indices) -> Self: ...
    def loglik_expansion(self, points: Floats) -> tuple[Floats, Floats, Floats]: ...
    def inequalities(self, points: Floats) -> Expansion: ...
    def project(self, points: Floats) -> Floats: ...


def newton(
    problem: NewtonProblem,
    starts: Floats,
    max_iterations: int = MAX_ITERATIONS,
    tolerances: Tolerances = _FULL_ACCURACY,
) -> Solution:
    """Minimise from feasible starts. An iteration evaluates one trial of each live search."""
    inequalities = problem.inequalities(starts)
    searches = _begin(problem, starts, inequalities, max_iterations, tolerances)
    take_in, trial = compiled(advance, searches), searches.trial
    count, iterations, live = len(starts), 0, problem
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
    problem: NewtonProblem,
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
        lower=problem.bounds[0],
        upper=problem.bounds[1],
        non_smooth=problem.non_smooth,
        max_iterations=max_iterations,
        tolerances=tolerances,
    )


def _make_feasible(problem: NewtonProblem, points: Floats) -> Expansion:
    """Project the infeasible points, and return the inequality constraints at all of them."""
    inequalities = problem.inequalities(points)
    if np.count_nonzero(broken := inequalities.value < VIOLATED):
        rows = np.flatnonzero(broken.any(axis=1))
        infeasible = problem.take(rows)
        points[rows] = infeasible.project(points[rows])
        for part, values in zip(inequalities, infeasible.inequalities(points[rows]), strict=True):
            part[rows] = values
    return inequalities
