"""Looking for the highest of a likelihood's maxima."""

from collections.abc import Callable

import numpy as np

from jaxvol.estimation.problem import Problem, Solution
from jaxvol.estimation.starts import screened_start
from jaxvol.estimation.status import Status
from jaxvol_kernels.panel import Flags, Floats

Solver = Callable[[Problem, Floats], Solution]


def search(problem: Problem, solver: Solver, starts: Floats) -> Solution:
    """Solve from `starts`, then again from the model's other regions for doubtful series."""
    best = solver(problem, starts)
    doubtful = np.flatnonzero(_doubtful(problem, best))
    groups = problem.space.likelihood.model.variance.starts()[1:]
    if not len(doubtful) or not groups:
        return best
    others = np.concatenate([screened_start(problem.take(doubtful), group) for group in groups])
    found = solver(problem.take(np.tile(doubtful, len(groups))), others)
    for rows in np.arange(len(others)).reshape(len(groups), -1):
        best.passes[doubtful] += found.passes[rows]
        wins = _rank(found)[rows] < _rank(best)[doubtful] - 1e-6
        for kept, new in zip(best[:3], found[:3], strict=True):
            kept[doubtful[wins]] = new[rows[wins]]
    return best


def _rank(solution: Solution) -> Floats:
    return solution.cost + 1e-3 * (solution.status != Status.CONVERGED)


def _doubtful(problem: Problem, solution: Solution) -> Flags:
    return (
        (solution.status != Status.CONVERGED)
        | problem.walls(solution.point).touching.any(axis=1)
        | (solution.passes > 9)
    )
