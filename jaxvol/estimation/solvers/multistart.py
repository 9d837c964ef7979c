"""Looking for the highest of a likelihood's maxima."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import is_definite
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.batched_formulas import embedded
from jaxvol.estimation.solvers.local_maxima import (
    Maxima,
    keep_better,
    only_maxima,
    overwrite,
    runner_up,
)
from jaxvol.estimation.solvers.problem import ACTIVE_TOLERANCE, Problem, Solution, Solver
from jaxvol.estimation.solvers.restarts import (
    try_cancelling_roots,
    try_cusp_at_zero,
    try_other_intercepts,
)
from jaxvol.estimation.solvers.starts import (
    Screened,
    default_point,
    screen_regions,
    starting_at,
    with_values,
)
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model

# These are all differences in log-likelihood.
# A region is searched if its start is within this many times the residuals' kurtosis of the first
# maximum. Outliers both make rival maxima and widen the gaps between likelihoods.
_REACH = 2.0
# A law with a shape discounts those outliers.
_SHAPED_REACH = 1.2
# A chaotic climb this far above the edge of the stable region says that no stable fit will do.
_STABILITY_REJECTED = 24.0
_STAYS_WITHIN = 0.01

# In passes, over all of a series' starts.
_LONG_SEARCH = 100
_CONFIRMATIONS = 4


class _Found(NamedTuple):
    """Each series' highest point, its highest at which a search converged, and the next such."""

    highest: Solution
    maximum: Solution
    runner_up: Floats


def search(problem: Problem, solver: Solver, given: ParamValues) -> Maxima:
    """Solve from the likeliest start, or the user's, and then wherever a rival maximum may lie.

    Returns the best solution, and the point of the best rival that a search from scratch met.
    """
    solver = partial(_solve_warily, solver)
    if not given.warm:
        found = _search(problem, solver, {}, given)
        return Maxima(found.highest, found.runner_up)
    default = default_point(problem)
    best = solver(problem, with_values(problem, default, given).point)
    cold = np.flatnonzero((best.status != Status.CONVERGED) | np.isnan(given.values).any(axis=1))
    if len(cold):
        overwrite(best, cold, _search(problem.take(cold), solver, {}).highest)
    if given.second_maximum is not None and len(
        rows := np.flatnonzero(~np.isnan(given.second_maximum[:, 0]))
    ):
        contested, rivals = problem.take(rows), ParamValues(given.names, given.second_maximum[rows])
        starts = with_values(contested, default[rows], rivals).point
        keep_better(best, rows, only_maxima(solver(contested, starts)))
    return Maxima(best, np.full_like(best.point, np.nan))


def _search(
    problem: Problem, solver: Solver, fitted: dict[Model, Floats], given: ParamValues | None = None
) -> _Found:
    """`fitted` keeps the standardised estimates of special cases, which several models share."""
    nested = []
    for case, (smaller, _) in enumerate(problem.model.special_cases()):
        if smaller not in fitted:
            inner = problem.of_model(smaller)
            point = _search(inner, solver, fitted).highest.point
            fitted[smaller] = inner.space.standardised(point, inner.panel.constants).value
        nested.append(starting_at(problem, embedded(problem.model, case, fitted[smaller])))

    # A special case with fat tails of its own has been through the regions already.
    explored = any(case.part.parameters for case in problem.model.dist.special_cases())
    regions = nested if explored else [*nested, *screen_regions(problem)]
    if given and given.names:
        regions.insert(0, with_values(problem, regions[0].point, given))
    found = _search_regions(problem, solver, regions)
    _replace_chaotic(problem, solver, found)
    try_cancelling_roots(problem, solver, found.highest)
    if problem.model.kinked:
        _resume(problem, solver, found.highest)
        try_cusp_at_zero(problem, solver, found.highest)
        try_other_intercepts(problem, solver, found.highest)
        _confirm(problem, solver, found.highest)
    return found


def _resume(problem: Problem, solver: Solver, best: Solution) -> None:
    """Let unfinished searches go on, free of what they learnt at the kinks behind them."""
    series = np.flatnonzero((best.status == Status.MAX_ITER) & ~_is_chaotic(problem, best))
    if len(series):
        keep_better(best, series, solver(problem.take(series), best.point[series]))


def _confirm(problem: Problem, solver: Solver, best: Solution) -> None:
    """A long search may stall among kinks short of a maximum, so start it afresh until it stays."""
    series = np.flatnonzero((best.status == Status.CONVERGED) & (best.iterations > _LONG_SEARCH))
    for _ in range(_CONFIRMATIONS):
        if not len(series):
            return
        again = solver(problem.take(series), best.point[series])
        rose = np.flatnonzero(again.cost < best.cost[series] - _STAYS_WITHIN)
        # A climb into the chaotic region says nothing against a maximum at its edge.
        rose = rose[~_is_chaotic(problem.take(series[rose]), again.take(rose))]
        keep_better(best, series := series[rose], again.take(rose))
    best.status[series] = Status.MAX_ITER


def _solve_warily(solver: Solver, problem: Problem, starts: Floats) -> Solution:
    """In a chaotic region rounding can hide the way up, so there only a sharp peak counts."""
    solution = solver(problem, starts)
    if not problem.model.variance.may_be_chaotic:
        return solution
    chaotic = np.flatnonzero(_is_chaotic(problem, solution) & (solution.status == Status.CONVERGED))
    if len(chaotic):
        *_, hessian = problem.take(chaotic).loglik_expansion(solution.point[chaotic])
        solution.status[chaotic[~is_definite(-hessian)]] = Status.MAX_ITER
    return solution


def _is_chaotic(problem: Problem, solution: Solution) -> Mask:
    if not problem.model.variance.may_be_chaotic:
        return np.zeros(len(problem), dtype=bool)
    return ~problem.stabilised().feasible(solution.point) & np.isfinite(solution.cost)


def _search_regions(problem: Problem, solver: Solver, regions: list[Screened]) -> _Found:
    starts, costs = map(np.array, zip(*regions, strict=True))
    first = solver(problem, starts[0])
    found = _Found(first.copy(), only_maxima(first), np.full_like(first.point, np.nan))

    doubtful = (first.status != Status.CONVERGED) | problem.constraints(first.point).active.any(
        axis=1
    )
    factor = _SHAPED_REACH if problem.model.dist.parameters else _REACH
    kurtosis = problem.residual_moment(4) / problem.residual_moment(2) ** 2
    reach = np.where(doubtful, np.inf, factor * kurtosis)
    region, series = np.nonzero(costs[1:] < first.cost + reach)
    if len(series):
        known = np.where((first.status == Status.CONVERGED)[:, None], first.point, np.nan)
        rivals = solver(replace(problem, known=known).take(series), starts[1:][region, series])
        keep_better(found.highest, series, rivals)
        keep_better(found.maximum, series, only_maxima(rivals))
        everyone = np.concatenate([np.arange(len(problem)), series])
        found.runner_up[:] = runner_up(found.highest, everyone, first.followed_by(rivals))
    return found


def _replace_chaotic(problem: Problem, solver: Solver, found: _Found) -> None:
    """Where the highest search was still climbing in a chaotic region, take the best stable fit."""
    best = found.highest
    series = np.flatnonzero(_is_chaotic(problem, best) & (best.status != Status.CONVERGED))
    if not len(series):
        return
    stable = problem.stabilised().take(series)
    fallback = _search_regions(stable, solver, screen_regions(stable)).maximum
    keep_better(fallback, np.arange(len(series)), found.maximum.take(series))
    on_edge = _tight(stable, fallback.point) > _tight(problem.take(series), fallback.point)
    rejected = on_edge & (fallback.cost > best.cost[series] + _STABILITY_REJECTED)
    rows = np.flatnonzero(np.isfinite(fallback.cost) & ~rejected)
    overwrite(best, series[rows], fallback.take(rows))


def _tight(problem: Problem, points: Floats) -> Indices:
    """Count the conditions that hold with equality."""
    slack = problem.space.slack(points, problem.panel.constants).value
    return np.count_nonzero(np.abs(slack) <= ACTIVE_TOLERANCE, axis=1)
