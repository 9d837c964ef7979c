"""Mixed precision: Newton steps in float32, finished in float64, for GPUs that are slow at it."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxvol._util.status import Status
from jaxvol._util.typing import Floats
from jaxvol.estimation.solvers.local_maxima import overwrite
from jaxvol.estimation.solvers.newton import IN_FLOAT32, ITERATIONS_IN_FLOAT32, newton
from jaxvol.estimation.solvers.problem import Problem, Solution, Solver


def mixed_precision(solver: Solver) -> Solver:
    """Return a solver that takes Newton steps in float32, and leaves the rest to `solver`."""
    return partial(solve_in_mixed_precision, solver)


def solve_in_mixed_precision(solver: Solver, problem: Problem, starts: Floats) -> Solution:
    single = replace(problem, engine=problem.engine.in_float32())
    # A search that cannot begin in float32 stays at its start.
    rough = newton(single, starts, ITERATIONS_IN_FLOAT32, IN_FLOAT32)
    solution = solver(problem, rough.point)

    # Float32 may have led a search astray. One without a cost there never moved, or was given up
    # on its way to a known minimum.
    moved = np.isfinite(rough.cost) & (rough.point != starts).any(axis=1)
    if len(lost := np.flatnonzero(moved & (solution.status != Status.CONVERGED))):
        again = solver(problem.take(lost), starts[lost])
        overwrite(solution, lost, again)
    return solution._replace(iterations=solution.iterations + rough.iterations)
