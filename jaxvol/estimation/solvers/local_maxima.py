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


def overwrite(best: Solution, series: Indices, found: Solution) -> None:
    best.point[series], best.cost[series] = found.point, found.cost
    best.status[series] = found.status
