"""Keeping the best and second-best local maximum of several searches of each series."""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.solvers.problem import Solution
from jaxvol_kernels import compiled

# Two searches that end this close found the same maximum, even if only one of them could tell.
_SAME_MAXIMUM = 1e-3
_CLEARLY_BETTER = 1e-6
_APART = 0.01


class Maxima(NamedTuple):
    """What a multistart finds. The last two fields are as in `Estimates`."""

    best: Solution
    second_maximum: Floats
    loglik_over_single_regime: Floats | float = np.nan


def only_maxima(solution: Solution) -> Solution:
    point, cost, status, iterations = solution.copy()
    return Solution(point, np.where(status == Status.CONVERGED, cost, np.inf), status, iterations)


def keep_better(best: Solution, series: Indices, others: Solution) -> None:
    """Replace each series' solution by its best in `others`, if better. A series may repeat."""
    np.add.at(best.iterations, series, others.iterations)
    rows = _leaders(series, _rank(others), len(best.cost))
    rows = rows[_rank(others)[rows] < _rank(best)[series[rows]] - _CLEARLY_BETTER]
    overwrite(best, series[rows], others.take(rows))


def runner_up(best: Solution, series: Indices, others: Solution) -> Floats:
    """Return each series' highest maximum besides `best`, or NaN. A series may repeat."""
    # NumPy is slow to reduce along a short last axis.
    apart = np.abs(others.point - best.point[series]).T.copy().max(axis=0) > _APART
    eligible = apart & (others.status == Status.CONVERGED)
    rows = _leaders(series, np.where(eligible, others.cost, np.inf), len(best.cost))
    second = np.full_like(best.point, np.nan)
    second[series[rows]] = others.point[rows]
    return second


class _Contest(NamedTuple):
    series: Indices
    ranks: Floats
    leaders: Indices


def _leaders(series: Indices, ranks: Floats, count: int) -> Indices:
    """Return the row of least rank for each series that has one below infinity."""
    contest = _Contest(np.ascontiguousarray(series, np.int64), ranks, np.full(count, -1))
    compiled(_find_leaders, contest)(0, len(series))
    return contest.leaders[contest.leaders >= 0]


def _find_leaders(contest: _Contest, first: int, stop: int) -> int:
    for row in range(first, stop):
        leader = contest.leaders[contest.series[row]]
        if contest.ranks[row] < (math.inf if leader < 0 else contest.ranks[leader]):
            contest.leaders[contest.series[row]] = row
    return 0


def _rank(solution: Solution) -> Floats:
    return solution.cost + _SAME_MAXIMUM * (solution.status != Status.CONVERGED)


def overwrite(best: Solution, series: Indices, found: Solution) -> None:
    best.point[series], best.cost[series] = found.point, found.cost
    best.status[series] = found.status
