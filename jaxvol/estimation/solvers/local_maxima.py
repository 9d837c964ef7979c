"""Keeping the best and second-best local maximum of several searches of each series."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.solvers.problem import Solution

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
    order = np.lexsort((_rank(others), series))
    rows = order[np.unique(series[order], return_index=True)[1]]
    rows = rows[_rank(others)[rows] < _rank(best)[series[rows]] - _CLEARLY_BETTER]
    overwrite(best, series[rows], others.take(rows))


def runner_up(best: Solution, series: Indices, others: Solution) -> Floats:
    """Return each series' highest maximum besides `best`, or NaN. A series may repeat."""
    apart = np.abs(others.point - best.point[series]).max(axis=1) > _APART
    rows = np.flatnonzero(apart & (others.status == Status.CONVERGED))
    second = best.copy()
    second.point[:], second.cost[:] = np.nan, np.inf
    keep_better(second, series[rows], others.take(rows))
    return second.point


def _rank(solution: Solution) -> Floats:
    return solution.cost + _SAME_MAXIMUM * (solution.status != Status.CONVERGED)


def overwrite(best: Solution, series: Indices, found: Solution) -> None:
    best.point[series], best.cost[series] = found.point, found.cost
    best.status[series] = found.status
