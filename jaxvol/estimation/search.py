"""Looking for the highest of a likelihood's maxima."""

from collections.abc import Callable

import numpy as np

from jaxvol.estimation.formulas import variance_property
from jaxvol.estimation.given import Given
from jaxvol.estimation.problem import Problem, Solution
from jaxvol.estimation.starts import screen_regions, with_given
from jaxvol.estimation.status import Status
from jaxvol_kernels import Order
from jaxvol_kernels.panel import Floats, Indices

Solver = Callable[[Problem, Floats], Solution]

# A region is searched if its start is within this many times the residuals' kurtosis of the first
# maximum, in log-likelihood. Outliers make rival maxima, and widen the gaps between likelihoods.
_REACH = 1.5
_MIRROR_REACH = 1.0
_CLEARLY_BETTER = 1e-6
# Two searches that end this close found the same maximum, even if only one of them could tell.
_SAME_MAXIMUM = 1e-3


def search(problem: Problem, solver: Solver, given: Given) -> Solution:
    """Solve from the likeliest start, or the user's, and then wherever a rival maximum may lie."""
    regions = screen_regions(problem)
    if given.names:
        regions.insert(0, with_given(problem, regions[0].point, given))
    starts, costs = map(np.stack, zip(*regions, strict=True))
    contest = _Contest(problem, solver(problem, starts[0]), costs.min(axis=0))
    best = contest.best

    doubtful = (best.status != Status.CONVERGED) | problem.walls(best.point).touching.any(axis=1)
    reach = np.where(doubtful, np.inf, _REACH * problem.residual_moment(4))
    region, series = np.nonzero(costs[1:] < best.cost + reach)
    if len(series):
        found = solver(problem.take(series), starts[1:][region, series])
        for each in np.unique(region):
            rows = np.flatnonzero(region == each)
            contest.enter(series[rows], Solution(*(field[rows] for field in found)))

    if problem.space.likelihood.model.variance.kinked:
        series, mirrored = _mirrored(problem, best)
        if len(series):
            contest.enter(series, solver(problem.take(series), mirrored))
    return best


def _mirrored(problem: Problem, best: Solution) -> tuple[Indices, Floats]:
    """Return the series that may have a twin maximum at the opposite intercept, and its place.

    Returns of exactly zero all put their kink at a mean of zero, which can split a peak in two.
    """
    signs = [-1.0 if p.name == "mu" else 1.0 for p in problem.space.likelihood.free]
    mirrored = best.point * signs
    near = problem.cost(mirrored, Order.VALUE).value < best.cost + _MIRROR_REACH
    series = np.flatnonzero(near & (best.status == Status.CONVERGED) & (-1.0 in signs))
    return series, mirrored[series]


class _Contest:
    """Keeps each series' best solution so far. `to_beat` is the cost of its best start."""

    def __init__(self, problem: Problem, first: Solution, to_beat: Floats) -> None:
        self._problem, self._to_beat = problem, to_beat
        self.best = first
        self._rank = self._ranked(np.arange(len(problem)), first)

    def enter(self, series: Indices, found: Solution) -> None:
        rank = self._ranked(series, found)
        wins = rank < self._rank[series] - _CLEARLY_BETTER
        self.best.passes[series] += found.passes
        for kept, new in zip((*self.best[:3], self._rank), (*found[:3], rank), strict=True):
            kept[series[wins]] = new[wins]

    def _ranked(self, series: Indices, solution: Solution) -> Floats:
        """Rank by cost, but put an endless climb behind any maximum that beats every start."""
        unfinished = solution.status != Status.CONVERGED
        rank = solution.cost + _SAME_MAXIMUM * unfinished
        if unfinished.any():
            space, constants = self._problem.space, self._problem.panel.constants[series]
            params = space.to_user_units(solution.point, constants).value
            chaotic = variance_property(space.likelihood.model, "amplifies_errors", params) > 0
            # Among such climbs, the highest still wins.
            demoted = self._to_beat[series] + 1e-3 * (rank - self._to_beat[series])
            rank = np.where(unfinished & chaotic, np.maximum(rank, demoted), rank)
        return rank
