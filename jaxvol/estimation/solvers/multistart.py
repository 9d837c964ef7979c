"""Multistart: the highest of a likelihood's local maxima, from screened starting points.

The best start is solved first. The best of each other start group is solved too if its likelihood
is within a restart threshold of that first maximum. The fitted nested models are among the starts.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import is_definite
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.batched_formulas import embedded
from jaxvol.estimation.model_checks import is_kinked
from jaxvol.estimation.solvers import restarts
from jaxvol.estimation.solvers.local_maxima import (
    Maxima,
    keep_better,
    only_maxima,
    overwrite,
    runner_up,
)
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
from jaxvol_kernels.panel import packed_offsets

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
        found = _cold_multistart(problem, solver, {}, given)
        return Maxima(found.highest, found.runner_up)
    best = solver(problem, with_values(problem, None, given).point)
    cold = np.flatnonzero((best.status != Status.CONVERGED) | np.isnan(given.values).any(axis=1))
    if len(cold):
        overwrite(best, cold, _cold_multistart(problem.take(cold), solver, {}).highest)
    second = given.second_maximum
    if second is not None and len(rows := np.flatnonzero(~np.isnan(second[:, 0]))):
        repeated, others = problem.take(rows), ParamValues(given.names, second[rows])
        starts = with_values(repeated, None, others).point
        keep_better(best, rows, only_maxima(solver(repeated, starts)))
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
    found = _solve_from_groups(problem, solver, groups, explore=not explored)
    _replace_non_invertible(problem, solver, found)
    restarts.try_cancelling_roots(problem, solver, found.highest)
    if is_kinked(problem.model):
        _resume(problem, solver, found.highest)
        restarts.try_cusp_at_zero(problem, solver, found.highest)
        restarts.try_other_intercepts(problem, solver, found.highest)
        _confirm(problem, solver, found.highest)
    return found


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
    maximum = only_maxima(first) if may_be_passed_over else first
    if not len(rows):
        return _Candidates(first, maximum, np.full_like(first.point, np.nan))

    series, starts = rows // n_groups, rivals.point.reshape(-1, reference.shape[1]).take(rows, 0)
    known = first.point.take(series, axis=0)
    known[np.flatnonzero(first.status[series] != Status.CONVERGED)] = np.nan
    others = solver(replace(problem.take(series), known=known), starts)
    if may_be_passed_over:
        keep_better(maximum, series, only_maxima(others))
    keep_better(first, series, others)
    return _Candidates(first, maximum, runner_up(first, series, others))


def _replace_non_invertible(problem: Problem, solver: Solver, found: _Candidates) -> None:
    """Where the best search was non-invertible and unconverged, take the best invertible fit."""
    best = found.highest
    series = np.flatnonzero(_is_non_invertible(problem, best) & (best.status != Status.CONVERGED))
    if not len(series):
        return
    invertible = problem.invertible_only().take(series)
    fallback = _solve_from_groups(invertible, solver, [usual_start(invertible)]).maximum
    keep_better(fallback, np.arange(len(series)), found.maximum.take(series))
    point = fallback.point
    on_edge = _count_active(invertible, point) > _count_active(problem.take(series), point)
    rejected = on_edge & (fallback.cost > best.cost[series] + _INVERTIBILITY_REJECTED)
    rows = np.flatnonzero(np.isfinite(fallback.cost) & ~rejected)
    overwrite(best, series[rows], fallback.take(rows))


def _count_active(problem: Problem, points: Floats) -> Indices:
    """Count the active inequality constraints."""
    slack = problem.space.slack(points, problem.panel.constants).value
    return np.count_nonzero(np.abs(slack) <= ACTIVE_TOLERANCE, axis=1)
