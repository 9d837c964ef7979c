"""Looking for the highest of a likelihood's maxima."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol.estimation.given import Given
from jaxvol.estimation.linalg import is_definite
from jaxvol.estimation.problem import TOUCHING, Problem, Solution
from jaxvol.estimation.starts import screen_regions, with_given
from jaxvol.estimation.status import Status
from jaxvol_kernels import Order
from jaxvol_kernels.panel import Flags, Floats, Indices

Solver = Callable[[Problem, Floats], Solution]

# These are all differences in log-likelihood.
# A region is searched if its start is within this many times the residuals' kurtosis of the first
# maximum. Outliers both make rival maxima and widen the gaps between likelihoods.
_REACH = 2.0
# A law with a shape discounts those outliers.
_SHAPED_REACH = 1.2
# A chaotic climb this far above the edge of the stable region says that no stable fit will do.
_STABILITY_REJECTED = 26.0
# Two searches that end this close found the same maximum, even if only one of them could tell.
_SAME_MAXIMUM = 1e-3
_CLEARLY_BETTER = 1e-6

# Steps in the intercept, in standard errors of a sample mean.
_INTERCEPT_LADDER = np.array([-3.0, -1.0, -0.3, 0.3, 1.0, 3.0])
_SHALLOW = 0.6


class _Found(NamedTuple):
    """Each series' highest point, and its highest at which a search converged."""

    highest: Solution
    maximum: Solution


def search(problem: Problem, solver: Solver, given: Given) -> Solution:
    """Solve from the likeliest start, or the user's, and then wherever a rival maximum may lie."""
    solver = partial(_solve_warily, solver)
    found = _search_regions(problem, solver, given)
    _replace_chaotic(problem, solver, found)
    if problem.space.likelihood.model.variance.kinked:
        _try_other_intercepts(problem, solver, found.highest)
    return found.highest


def _solve_warily(solver: Solver, problem: Problem, starts: Floats) -> Solution:
    """In a chaotic region rounding can hide the way up, so there only a sharp peak counts."""
    solution = solver(problem, starts)
    chaotic = np.flatnonzero(_is_chaotic(problem, solution) & (solution.status == Status.CONVERGED))
    if len(chaotic):
        hessian = problem.take(chaotic).cost(solution.point[chaotic], Order.HESSIAN).hessian
        solution.status[chaotic[~is_definite(hessian)]] = Status.MAX_ITER
    return solution


def _is_chaotic(problem: Problem, solution: Solution) -> Flags:
    return ~problem.stabilised().feasible(solution.point) & np.isfinite(solution.cost)


def _search_regions(problem: Problem, solver: Solver, given: Given | None = None) -> _Found:
    regions = screen_regions(problem)
    if given and given.names:
        regions.insert(0, with_given(problem, regions[0].point, given))
    starts, costs = map(np.stack, zip(*regions, strict=True))
    first = solver(problem, starts[0])
    found = _Found(first.copy(), _only_maxima(first))

    doubtful = (first.status != Status.CONVERGED) | problem.walls(first.point).touching.any(axis=1)
    factor = _SHAPED_REACH if problem.space.likelihood.model.dist.parameters else _REACH
    reach = np.where(doubtful, np.inf, factor * problem.residual_moment(4))
    region, series = np.nonzero(costs[1:] < first.cost + reach)
    if len(series):
        known = np.where((first.status == Status.CONVERGED)[:, None], first.point, np.nan)
        rivals = solver(replace(problem, known=known).take(series), starts[1:][region, series])
        _keep_better(found.highest, series, rivals)
        _keep_better(found.maximum, series, _only_maxima(rivals))
    return found


def _replace_chaotic(problem: Problem, solver: Solver, found: _Found) -> None:
    """Where the highest search was still climbing in a chaotic region, take the best stable fit."""
    best = found.highest
    series = np.flatnonzero(_is_chaotic(problem, best) & (best.status != Status.CONVERGED))
    if not len(series):
        return
    stable = problem.stabilised().take(series)
    fallback = _search_regions(stable, solver).maximum
    _keep_better(fallback, np.arange(len(series)), found.maximum.take(series))
    on_edge = _tight(stable, fallback.point) > _tight(problem.take(series), fallback.point)
    rejected = on_edge & (fallback.cost > best.cost[series] + _STABILITY_REJECTED)
    rows = np.flatnonzero(np.isfinite(fallback.cost) & ~rejected)
    _overwrite(best, series[rows], fallback.take(rows))


def _tight(problem: Problem, points: Floats) -> Indices:
    """Count the conditions that hold with equality."""
    slack = problem.space.slack(points, problem.panel.constants).value
    return np.count_nonzero(np.abs(slack) <= TOUCHING, axis=1)


def _try_other_intercepts(problem: Problem, solver: Solver, best: Solution) -> None:
    """Search again wherever the likelihood in the intercept falls off less than a parabola would.

    Kinks can split a peak in two. Returns of exactly zero all put theirs at a mean of zero, so
    the opposite intercept is tried as well as a ladder of steps.
    """
    names = [parameter.name for parameter in problem.space.likelihood.free]
    if "mu" not in names:
        return
    mu = names.index("mu")
    shifts = np.column_stack(
        [_INTERCEPT_LADDER / np.sqrt(problem.panel.lengths)[:, None], -2 * best.point[:, mu]]
    )
    series = np.repeat(np.arange(len(problem)), shifts.shape[1])
    points = best.point[series]
    points[:, mu] += shifts.ravel()
    cost = problem.take(series).cost(points, Order.VALUE).value.reshape(shifts.shape)
    with np.errstate(all="ignore"):
        curvature = (cost - best.cost[:, None]) / shifts**2
        shallow = curvature < _SHALLOW * np.median(curvature, axis=1, keepdims=True)
    rows = np.flatnonzero(shallow & (best.status == Status.CONVERGED)[:, None])
    if len(rows):
        twins = problem.take(series[rows]).stabilised()
        rivals = _only_maxima(solver(twins, twins.project(points[rows])))
        _keep_better(best, series[rows], rivals)


def _only_maxima(solution: Solution) -> Solution:
    point, cost, status, passes = solution.copy()
    return Solution(point, np.where(status == Status.CONVERGED, cost, np.inf), status, passes)


def _keep_better(best: Solution, series: Indices, rivals: Solution) -> None:
    """Replace each series' solution by its best rival, if that is better. A series may repeat."""
    np.add.at(best.passes, series, rivals.passes)
    order = np.lexsort((_rank(rivals), series))
    rows = order[np.unique(series[order], return_index=True)[1]]
    rows = rows[_rank(rivals)[rows] < _rank(best)[series[rows]] - _CLEARLY_BETTER]
    _overwrite(best, series[rows], rivals.take(rows))


def _rank(solution: Solution) -> Floats:
    return solution.cost + _SAME_MAXIMUM * (solution.status != Status.CONVERGED)


def _overwrite(best: Solution, series: Indices, found: Solution) -> None:
    best.point[series], best.cost[series] = found.point, found.cost
    best.status[series] = found.status
