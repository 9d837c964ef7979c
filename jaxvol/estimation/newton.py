"""A safeguarded Newton method on exact Hessians, for a batch. Finished series leave it."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from jaxvol.estimation.linalg import dot, outer, times
from jaxvol.estimation.problem import Problem, Solution
from jaxvol.estimation.status import Status
from jaxvol.estimation.step import Step, newton_step
from jaxvol_kernels import Order
from jaxvol_kernels.panel import Flags, Floats, Indices

MAX_PASSES = 200

# Gains are in units of log-likelihood, so these hold for any data and any model.
_NEARLY_THERE = 2.0
_ON_TARGET = 0.3
_KINK_GAIN = 2.0
_PASSES_A_REVIEW = 15
_STALLED_GAIN = 1e-3
_SUFFICIENT_DECREASE = 1e-4
_ROUNDING = 1e-14


class Tolerances(NamedTuple):
    """When a search is over.

    Attributes:
        gain: The expected gain that is negligible.
        gain_at_kink: The same, once a kink has been met.
        rounding: The same, as a share of the cost.
        last_gain: A smooth step that expects less is taken unchecked, and ends the search,
        last_size: provided that it moves no coordinate this far.
    """

    gain: float
    gain_at_kink: float
    rounding: float
    last_gain: float
    last_size: float


_IN_FULL = Tolerances(1e-9, 1e-6, _ROUNDING, last_gain=1e-7, last_size=1e-3)


@dataclass
class _Searches:
    """The searches still running, each at the best point that it has found.

    `kinks` is curvature added where the gradient jumps, and `share` is how much of the Newton
    step the next trial takes. `earlier_cost` is the cost when progress was last reviewed.
    """

    series: Indices
    point: Floats
    cost: Floats
    gradient: Floats
    hessian: Floats
    kinks: Floats
    share: Floats
    earlier_cost: Floats

    def keep(self, rows: Flags) -> "_Searches":
        return _Searches(*(getattr(self, field.name)[rows] for field in fields(self)))


def newton(
    problem: Problem, starts: Floats, max_passes: int = MAX_PASSES, within: Tolerances = _IN_FULL
) -> Solution:
    """Minimise from feasible starts. Each pass evaluates one trial point of every live search."""
    count = len(problem)
    cost, gradient, hessian, _ = problem.cost(starts, Order.HESSIAN)
    status = np.full(count, Status.FAILED, dtype=np.int8)
    solution = Solution(starts.copy(), cost.copy(), status, np.ones(count, dtype=np.int64))
    kinks, share = np.zeros_like(hessian), np.ones(count)
    live = _Searches(np.arange(count), starts, cost, gradient, hessian, kinks, share, cost.copy())
    live = live.keep(np.isfinite(cost))

    with np.errstate(all="ignore"):
        for passes in range(1, max_passes + 1):
            if not len(live.series):
                break
            remaining = problem.take(live.series)
            step = newton_step(
                live.gradient, live.hessian + live.kinks, remaining.walls(live.point)
            )
            trial = _advance(remaining, live.point, live.share[:, None] * step.move)

            kinked = live.kinks.any(axis=(1, 2))
            # So near a smooth minimum the step is sure to help, and needs no pass to check it.
            last_step = step.convex & ~kinked & (step.gain < within.last_gain) & (live.share == 1)
            last_step &= (np.abs(step.move) < within.last_size).all(axis=1)
            last_step &= np.isfinite(trial).all(axis=1)
            tolerance = np.where(kinked, within.gain_at_kink, within.gain)
            tolerance = np.maximum(tolerance, within.rounding * np.abs(live.cost))
            converged = last_step | (step.gain < tolerance)
            stuck = ~(live.share * step.gain > 1e-3 * tolerance)
            if problem.model.kinked:
                converged |= kinked & (stuck | _stalled(live, passes))
            live.point[last_step] = trial[last_step]

            if remaining.known is not None:
                repeated = step.convex & ~converged & _heading_for(remaining.known, live, step)
                live.cost[repeated], stuck[repeated] = np.inf, True

            done = converged | stuck | (passes == max_passes)
            ended = live.series[done]
            outcome = np.where(stuck, Status.FAILED, Status.MAX_ITER)
            solution.status[ended] = np.where(converged, Status.CONVERGED, outcome)[done]
            solution.point[ended], solution.cost[ended] = live.point[done], live.cost[done]
            solution.passes[ended] = passes
            live = live.keep(~done)
            if len(live.series):
                _try(problem.take(live.series), live, trial[~done])
    return solution


def _stalled(live: _Searches, passes: int) -> Flags:
    """Among cusps no quadratic model holds, so there a search is over when it stops gaining."""
    if passes % _PASSES_A_REVIEW:
        return np.zeros(len(live.cost), dtype=bool)
    gain, live.earlier_cost = live.earlier_cost - live.cost, live.cost.copy()
    return gain < _STALLED_GAIN


def _heading_for(known: Floats, live: _Searches, step: Step) -> Flags:
    """Return whether the step ends so near a known minimum that no other could lie between."""
    miss = live.point + step.move - known
    distance = np.abs(dot(miss, times(live.hessian, miss)))
    return (step.gain < _NEARLY_THERE) & (distance < _ON_TARGET * step.gain)


def _advance(problem: Problem, point: Floats, move: Floats) -> Floats:
    """Return `point + move`, exactly on any bound that it reaches to within rounding."""
    trial = point + move
    rounding = 100 * _ROUNDING * np.abs(point) + _ROUNDING
    for bound in problem.space.bounds:
        trial = np.where(np.abs(trial - bound) <= rounding, bound, trial)
    return problem.project(trial if problem.held is None else np.where(problem.held, point, trial))


def _try(problem: Problem, live: _Searches, trial: Floats) -> None:
    """Evaluate the trial points, move to those that are better, and learn from the others."""
    cost, gradient, hessian, _ = problem.cost(trial, Order.HESSIAN)
    move = trial - live.point
    slope, change = dot(live.gradient, move), cost - live.cost
    better = change <= _SUFFICIENT_DECREASE * np.minimum(slope, 0)

    # Where neither end's Hessian explains the change in gradient, the step crossed a kink. Making
    # the model steep across the kink lets later steps run along it.
    jump = gradient - live.gradient - times((live.hessian + hessian) / 2 + live.kinks, move)
    excess = dot(jump, move)
    crossed = (-slope < _KINK_GAIN) & (excess > -0.5 * slope) & np.isfinite(cost) & (slope < 0)
    crossed &= change > 0.25 * slope
    live.kinks[crossed] += outer(jump, jump / excess[:, None])[crossed]
    live.kinks[~crossed & (change < 0.7 * slope)] *= 0.25

    parabola = np.nan_to_num(-slope / (2 * (change - slope)))
    shorter = live.share * np.where(crossed, 1.0, np.clip(parabola, 0.2, 0.5))
    live.share = np.where(better, np.minimum(4 * live.share, 1.0), shorter)
    for kept, found in (
        (live.point, trial),
        (live.cost, cost),
        (live.gradient, gradient),
        (live.hessian, hessian),
    ):
        kept[better] = found[better]
