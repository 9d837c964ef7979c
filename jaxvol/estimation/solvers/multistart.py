"""Multistart: the highest of a likelihood's local maxima, from screened starting points.

The best start is solved first. The best of each other start group is solved too if its likelihood
is within a restart threshold of that first maximum. The fitted nested models are among the starts.
Last come restarts from other values of the mean's parameters. The second-best maximum is kept too.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import is_definite
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.batched_formulas import embedded
from jaxvol.estimation.model_checks import is_kinked
from jaxvol.estimation.solvers.problem import Problem, Solution, Solver
from jaxvol.estimation.solvers.projection import ACTIVE_TOLERANCE
from jaxvol.estimation.solvers.starts import (
    Screened,
    other_starts,
    starting_at,
    usual_start,
    with_values,
)
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model
from jaxvol_kernels import compiled
from jaxvol_kernels.panel import packed_offsets

# Keeping the best and second-best local maximum of several searches of each series.

# Two searches that end this close found the same maximum, even if only one of them could tell.
_SAME_MAXIMUM = 1e-3
_CLEARLY_BETTER = 1e-6
_APART = 0.01


class Maxima(NamedTuple):
    """What a multistart finds. The last two fields are as in `Estimates`."""

    best: Solution
    second_maximum: Floats
    loglik_over_single_regime: Floats | float = np.nan


def _only_maxima(solution: Solution) -> Solution:
    point, cost, status, iterations = solution.copy()
    return Solution(point, np.where(status == Status.CONVERGED, cost, np.inf), status, iterations)


class _Contest(NamedTuple):
    """`leaders` gets for each series a row of `others`, or stays -1."""

    best: Solution
    series: Indices
    others: Solution
    leaders: Indices

    @classmethod
    def of(cls, best: Solution, series: Indices, others: Solution) -> "_Contest":
        return cls(best, np.ascontiguousarray(series), others, np.full(len(best.cost), -1))


def keep_better(best: Solution, series: Indices, others: Solution) -> None:
    """Swap each series' solution with its best in `others`, if better. A series may repeat."""
    compiled(_keep_better, _Contest.of(best, series, others))(0, len(series))


def _keep_better(contest: _Contest, first: int, stop: int) -> int:
    best, others, leaders = contest.best, contest.others, contest.leaders
    for row in range(first, stop):
        i = contest.series[row]
        best.iterations[i] += others.iterations[row]
        to_beat = _rank(best, i) - _CLEARLY_BETTER if leaders[i] < 0 else _rank(others, leaders[i])
        if _rank(others, row) < to_beat:
            leaders[i] = row
    for i in range(len(leaders)):
        row = leaders[i]
        if row >= 0:
            best.cost[i], others.cost[row] = others.cost[row], best.cost[i]
            best.status[i], others.status[row] = others.status[row], best.status[i]
            for j in range(len(best.point[i])):
                best.point[i, j], others.point[row, j] = others.point[row, j], best.point[i, j]
    return 0


def _rank(solution: Solution, row: int) -> float:
    return solution.cost[row] + (0.0 if solution.status[row] == Status.CONVERGED else _SAME_MAXIMUM)


def runner_up(best: Solution, series: Indices, others: Solution) -> Floats:
    """Return each series' highest maximum besides `best`, or NaN. A series may repeat."""
    contest, second = _Contest.of(best, series, others), np.full_like(best.point, np.nan)
    compiled(_find_runners_up, contest)(0, len(series))
    met = np.flatnonzero(contest.leaders >= 0)
    second[met] = others.point[contest.leaders[met]]
    return second


def _find_runners_up(contest: _Contest, first: int, stop: int) -> int:
    best, others, leaders = contest.best, contest.others, contest.leaders
    for row in range(first, stop):
        i, distance = contest.series[row], 0.0
        for j in range(len(best.point[i])):
            distance = max(distance, abs(others.point[row, j] - best.point[i, j]))
        to_beat = math.inf if leaders[i] < 0 else others.cost[leaders[i]]
        is_maximum = others.status[row] == Status.CONVERGED
        if is_maximum and distance > _APART and others.cost[row] < to_beat:
            leaders[i] = row
    return 0


def overwrite(best: Solution, series: Indices, solution: Solution) -> None:
    best.point[series], best.cost[series] = solution.point, solution.cost
    best.status[series] = solution.status


# These are all differences in log-likelihood.
# A start group is solved if its start is within this many times the residuals' kurtosis of the
# first maximum. Outliers both create local maxima and widen the gaps between likelihoods.
_RESTART_THRESHOLD = 2.0
# A distribution with shape parameters discounts those outliers.
_FAT_TAILED_RESTART_THRESHOLD = 1.2
# A non-invertible point this far above the edge of the invertible region rules that edge out.
_INVERTIBILITY_REJECTED = 24.0
_STAYS_WITHIN = 0.01
# In iterations, over all of a series' starts.
_LONG_SEARCH = 100
_CONFIRMATIONS = 4
# For residuals of unit variance.
_COLLAPSED_VARIANCE = 1e-10


class _Candidates(NamedTuple):
    """Each series' highest point, its highest at which a search converged, and the next such."""

    highest: Solution
    maximum: Solution
    runner_up: Floats


def multistart(problem: Problem, solver: Solver, given: ParamValues) -> Maxima:
    """Solve from the best start, or the user's, and then wherever another local maximum may lie."""
    solver = partial(_solve_checking_invertibility, solver)
    if problem.model.variance_regressors:
        solver = partial(_solve_avoiding_poles, solver)
    if not given.warm:
        candidates = _cold_multistart(problem, solver, {}, given)
        return Maxima(candidates.highest, candidates.runner_up)
    best = solver(problem, with_values(problem, None, given).point)
    cold = np.flatnonzero((best.status != Status.CONVERGED) | np.isnan(given.values).any(axis=1))
    if len(cold):
        overwrite(best, cold, _cold_multistart(problem.take(cold), solver, {}).highest)
    second = given.second_maximum
    if second is not None and len(rows := np.flatnonzero(~np.isnan(second[:, 0]))):
        repeated, others = problem.take(rows), ParamValues(given.names, second[rows])
        starts = with_values(repeated, None, others).point
        keep_better(best, rows, _only_maxima(solver(repeated, starts)))
    return Maxima(best, np.full_like(best.point, np.nan))


def _cold_multistart(
    problem: Problem, solver: Solver, fitted: dict[Model, Floats], given: ParamValues | None = None
) -> _Candidates:
    """`fitted` keeps the standardised estimates of special cases, which several models share."""
    nested, cases = [], [smaller for smaller, _ in problem.model.special_cases()]
    for position, smaller in enumerate(cases):
        if smaller not in fitted:
            inner = problem.of_model(smaller)
            point = _cold_multistart(inner, solver, fitted).highest.point
            fitted[smaller] = inner.space.standardised(point, inner.panel.constants).value
        nested.append(starting_at(problem, embedded(problem.model, position, fitted[smaller])))

    # A special case with fat tails of its own has been through the start groups already.
    explored = any(case.dist.parameters and case.dist is not problem.model.dist for case in cases)
    groups = nested if explored else [*nested, usual_start(problem)]
    if given and given.names:
        groups.insert(0, with_values(problem, groups[0].point, given))
    candidates = _solve_from_groups(problem, solver, groups, explore=not explored)
    _replace_non_invertible(problem, solver, candidates)
    _try_cancelling_roots(problem, solver, candidates.highest)
    if is_kinked(problem.model):
        _resume(problem, solver, candidates.highest)
        _try_cusp_at_zero(problem, solver, candidates.highest)
        _try_other_intercepts(problem, solver, candidates.highest)
        _confirm(problem, solver, candidates.highest)
    return candidates


def _resume(problem: Problem, solver: Solver, best: Solution) -> None:
    """Let unfinished searches go on, with their secant curvature reset."""
    series = np.flatnonzero((best.status == Status.MAX_ITER) & ~_is_non_invertible(problem, best))
    if len(series):
        keep_better(best, series, solver(problem.take(series), best.point[series]))


def _confirm(problem: Problem, solver: Solver, best: Solution) -> None:
    """A long search may stall at non-smooth points, so restart it until it stops improving."""
    series = np.flatnonzero((best.status == Status.CONVERGED) & (best.iterations > _LONG_SEARCH))
    for _ in range(_CONFIRMATIONS):
        if not len(series):
            return
        again = solver(problem.take(series), best.point[series])
        rose = np.flatnonzero(again.cost < best.cost[series] - _STAYS_WITHIN)
        # A move into the non-invertible region says nothing against a maximum at its edge.
        rose = rose[~_is_non_invertible(problem.take(series[rose]), again.take(rose))]
        keep_better(best, series := series[rose], again.take(rose))
    best.status[series] = Status.MAX_ITER


def _solve_checking_invertibility(solver: Solver, problem: Problem, starts: Floats) -> Solution:
    """Rounding can stall a non-invertible filter's search, so it needs a definite Hessian."""
    solution = solver(problem, starts)
    if not problem.model.extras.may_be_noninvertible:
        return solution
    suspect = _is_non_invertible(problem, solution) & (solution.status == Status.CONVERGED)
    if len(rows := np.flatnonzero(suspect)):
        *_, hessian = problem.take(rows).loglik_expansion(solution.point[rows])
        solution.status[rows[~is_definite(-hessian)]] = Status.MAX_ITER
    return solution


def _solve_avoiding_poles(solver: Solver, problem: Problem, starts: Floats) -> Solution:
    """A regressor can take one day's variance to zero, where the likelihood has no bound."""
    solution = solver(problem, starts)
    outputs = problem.engine.paths(problem.space.likelihood, solution.point, problem.panel).outputs
    lowest = np.minimum.reduceat(outputs[:, 2], packed_offsets(problem.panel.lengths))
    at_pole = (lowest < _COLLAPSED_VARIANCE) & problem.model.scalable
    solution.cost[at_pole], solution.status[at_pole] = np.inf, Status.FAILED
    return solution


def _is_non_invertible(problem: Problem, solution: Solution) -> Mask:
    if not problem.model.extras.may_be_noninvertible:
        return np.zeros(len(problem), dtype=bool)
    return ~problem.invertible_only().feasible(solution.point) & np.isfinite(solution.cost)


def _solve_from_groups(
    problem: Problem, solver: Solver, groups: list[Screened], *, explore: bool = True
) -> _Candidates:
    """Solve from the first of `groups`, then from the rest and, to `explore`, the other groups."""
    first = solver(problem, groups[0].point)
    usable = np.isfinite(first.cost)[:, None]
    reference = first.point if usable.all() else np.where(usable, first.point, groups[-1].point)
    rivals, on_boundary = other_starts(problem, reference, explore=explore)
    if groups[1:]:
        points, costs = (np.stack(field, axis=1) for field in zip(*groups[1:], strict=True))
        rivals = Screened(np.hstack([points, rivals.point]), np.hstack([costs, rivals.cost]))

    unsettled = (first.status != Status.CONVERGED) | on_boundary
    factor = _FAT_TAILED_RESTART_THRESHOLD if problem.model.dist.parameters else _RESTART_THRESHOLD
    kurtosis = problem.constants.moments[:, 1]
    limit = np.where(unsettled, np.inf, first.cost + factor * kurtosis)
    n_groups, rows = rivals.cost.shape[1], np.flatnonzero(rivals.cost < limit[:, None])
    # Only where the filter may be non-invertible is the highest point ever passed over.
    may_be_passed_over = problem.model.extras.may_be_noninvertible
    maximum = _only_maxima(first) if may_be_passed_over else first
    if not len(rows):
        return _Candidates(first, maximum, np.full_like(first.point, np.nan))

    series, starts = rows // n_groups, rivals.point.reshape(-1, reference.shape[1]).take(rows, 0)
    known = first.point.take(series, axis=0)
    known[np.flatnonzero(first.status[series] != Status.CONVERGED)] = np.nan
    others = solver(replace(problem.take(series), known=known), starts)
    if may_be_passed_over:
        keep_better(maximum, series, _only_maxima(others))
    keep_better(first, series, others)
    return _Candidates(first, maximum, runner_up(first, series, others))


def _replace_non_invertible(problem: Problem, solver: Solver, candidates: _Candidates) -> None:
    """Where the best search was non-invertible and unconverged, take the best invertible fit."""
    best = candidates.highest
    series = np.flatnonzero(_is_non_invertible(problem, best) & (best.status != Status.CONVERGED))
    if not len(series):
        return
    invertible = problem.invertible_only().take(series)
    fallback = _solve_from_groups(invertible, solver, [usual_start(invertible)]).maximum
    keep_better(fallback, np.arange(len(series)), candidates.maximum.take(series))
    point = fallback.point
    on_edge = _count_active(invertible, point) > _count_active(problem.take(series), point)
    rejected = on_edge & (fallback.cost > best.cost[series] + _INVERTIBILITY_REJECTED)
    rows = np.flatnonzero(np.isfinite(fallback.cost) & ~rejected)
    overwrite(best, series[rows], fallback.take(rows))


def _count_active(problem: Problem, points: Floats) -> Indices:
    """Count the active inequality constraints."""
    slack = problem.space.slack(points, problem.panel.constants).value
    return np.count_nonzero(np.abs(slack) <= ACTIVE_TOLERANCE, axis=1)


# Restarts from other values of the mean's parameters, where local maxima are common.

# Steps in the intercept, in standard errors of a sample mean.
_INTERCEPT_LADDER = np.array([-3.0, -1.0, -0.3, 0.3, 1.0, 3.0])
_SHALLOW = 0.6
_ALL_BUT_ZERO = 1e-5


def _try_cancelling_roots(problem: Problem, solver: Solver, best: Solution) -> None:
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
    restarted = solver(others, others.project(points.reshape(len(series), -1)))
    keep_better(best, series, _only_maxima(restarted))


def _try_cusp_at_zero(problem: Problem, solver: Solver, best: Solution) -> None:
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


def _try_other_intercepts(problem: Problem, solver: Solver, best: Solution) -> None:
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
        others = _only_maxima(solver(restarts, restarts.project(points[rows])))
        keep_better(best, series[rows], others)
