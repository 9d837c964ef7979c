"""Restarts from other values of the mean's parameters, where local maxima are common."""

from dataclasses import replace

import numpy as np

from jaxvol._util.status import Status
from jaxvol.estimation.solvers.local_maxima import keep_better, only_maxima
from jaxvol.estimation.solvers.problem import Problem, Solution, Solver

# Steps in the intercept, in standard errors of a sample mean.
_INTERCEPT_LADDER = np.array([-3.0, -1.0, -0.3, 0.3, 1.0, 3.0])
_SHALLOW = 0.6
_ALL_BUT_ZERO = 1e-5


def try_cancelling_roots(problem: Problem, solver: Solver, best: Solution) -> None:
    """Search from each way in which the AR and MA terms could nearly cancel."""
    names = [parameter.name for parameter in problem.space.likelihood.free]
    mean, (intercept, _) = problem.model.mean, problem.model.intercepts
    starts = mean.cancelling_starts()
    if not starts:
        return
    points = np.tile(best.point, (len(starts), 1, 1))
    ar = [column for column, name in enumerate(names) if name in mean.ar_names]
    for point, start in zip(points, starts, strict=True):
        for name in start.keys() & names:
            point[:, names.index(name)] = start[name]
        if intercept in names:
            # Keep the mean of the process where it was.
            before = np.maximum(1 - best.point[:, ar].sum(axis=1), 1e-2)
            point[:, names.index(intercept)] *= (1 - point[:, ar].sum(axis=1)) / before
    series = np.tile(np.arange(len(problem)), len(starts))
    others = problem.take(series)
    found = solver(others, others.project(points.reshape(len(series), -1)))
    keep_better(best, series, only_maxima(found))


def try_cusp_at_zero(problem: Problem, solver: Solver, best: Solution) -> None:
    """Finish the searches that were closing in on a residual of zero for every zero return.

    With many such returns and a power below one, the peak there is too sharp to land on.
    """
    free = problem.space.likelihood.free
    in_mean = [parameter.name for parameter in problem.model.mean.parameters]
    centring = [p.name in in_mean or p.role == "shift" for p in free]
    frozen = (np.abs(best.point) < _ALL_BUT_ZERO) & centring
    series = np.flatnonzero(frozen.any(axis=1) & np.isfinite(best.cost))
    if len(series):
        centred = replace(problem, frozen=frozen).take(series)
        starts = centred.project(np.where(frozen, 0.0, best.point)[series])
        # A peak this sharp can lie many orders of magnitude away, so the search may need two runs.
        keep_better(best, series, solver(centred, solver(centred, starts).point))


def try_other_intercepts(problem: Problem, solver: Solver, best: Solution) -> None:
    """Search again wherever the likelihood in the intercept falls off less than a parabola would.

    A cusp can split a maximum in two. Returns of exactly zero all put theirs at a mean of zero, so
    the opposite intercept is tried as well as a ladder of steps.
    """
    names = [parameter.name for parameter in problem.space.likelihood.free]
    intercept, _ = problem.model.intercepts
    if intercept not in names:
        return
    mu = names.index(intercept)
    ladder = _INTERCEPT_LADDER / np.sqrt(problem.panel.lengths)[:, None]
    shifts = np.column_stack([ladder, -2 * best.point[:, mu]])
    series = np.repeat(np.arange(len(problem)), shifts.shape[1])
    points = best.point[series]
    points[:, mu] += shifts.ravel()
    cost = problem.take(series).cost(points).reshape(shifts.shape)
    with np.errstate(all="ignore"):
        curvature = (cost - best.cost[:, None]) / shifts**2
        shallow = curvature < _SHALLOW * np.median(curvature, axis=1, keepdims=True)
    rows = np.flatnonzero(shallow & (best.status == Status.CONVERGED)[:, None])
    if len(rows):
        restarts = problem.take(series[rows]).invertible_only()
        others = only_maxima(solver(restarts, restarts.project(points[rows])))
        keep_better(best, series[rows], others)
