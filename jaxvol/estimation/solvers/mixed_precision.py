"""Searching in float32 and finishing in float64, for cards that are slow in double precision."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxvol._util.status import Status
from jaxvol.estimation.solvers.local_maxima import overwrite
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.newton_iteration import Tolerances
from jaxvol.estimation.solvers.problem import Problem, Solution, Solver
from jaxvol_kernels import XlaEngine
from jaxvol_kernels.panel import Floats

# Float32 cannot confirm smaller gains, though its derivatives still point the last step well.
_ROUGHLY = Tolerances(gain=1e-3, gain_at_kink=1e-2, rounding=3e-7, last_gain=2e-2, last_size=0.05)
_MAX_PASSES = 40


def single_first(solver: Solver) -> Solver:
    """Return a solver that takes Newton steps in float32, and leaves the rest to `solver`."""
    return partial(_solve, solver)


def _solve(solver: Solver, problem: Problem, starts: Floats) -> Solution:
    if not isinstance(problem.engine, XlaEngine):
        raise TypeError(f"Only the xla engine has float32, and this is {problem.engine.name}.")
    single = replace(problem, engine=problem.engine.in_float32())
    # A search that cannot begin in float32 stays at its start.
    rough = newton(single, starts, _MAX_PASSES, _ROUGHLY)
    solution = solver(problem, rough.point)

    # Float32 may have led a search astray. One without a cost there never moved, or was given up
    # on its way to a known minimum.
    moved = np.isfinite(rough.cost) & (rough.point != starts).any(axis=1)
    if len(lost := np.flatnonzero(moved & (solution.status != Status.CONVERGED))):
        again = solver(problem.take(lost), starts[lost])
        overwrite(solution, lost, again._replace(passes=again.passes + solution.passes[lost]))
    return solution._replace(passes=solution.passes + rough.passes)
