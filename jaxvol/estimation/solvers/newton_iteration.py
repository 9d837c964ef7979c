"""What each search does after a pass: learn from its trial, then stop or try another point.

These loops are compiled, so they keep to what `jaxvol_kernels.compiled` takes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.small_linalg import add_multiple, add_outer, apply, inner, largest
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.solvers.active_set import (
    active_set_step,
    estimate_multipliers,
    normalise,
    reduced_hessian_inverse,
    standardise,
)
from jaxvol.estimation.solvers.problem import ACTIVE_TOLERANCE

ROUNDING = 1e-14

# Gains are in units of log-likelihood, so these hold for any data and any model.
_NEARLY_THERE = 2.0
_ON_TARGET = 0.3
_KINK_GAIN = 2.0
_ITERATIONS_PER_REVIEW = 15
_STALLED_GAIN = 1e-3
_SUFFICIENT_DECREASE = 1e-4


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


class Points(NamedTuple):
    """Points, with the cost and the model's conditions there, each with two derivatives."""

    point: Floats
    cost: Floats
    gradient: Floats
    hessian: Floats
    slack: Floats
    normals: Floats
    curvature: Floats


class Searches(NamedTuple):
    """A batch of searches. `live` lists those still running, and `trial` has a row for each.

    Attributes:
        trial: As `advance` gets it, this holds the log-likelihood in place of the cost.
        best: The best point that each search has found.
        kinks: Curvature added where the gradient jumps.
        share: How much of the Newton step the next trial takes.
        earlier_cost: The cost when progress was last reviewed.
        last: Where an unchecked last step leads, or NaN.
        known, held: As in `Problem`, with NaN and zeros for none.
        kinked: Whether the model has kinks.
    """

    live: Indices
    trial: Points
    best: Points
    kinks: Floats
    share: Floats
    earlier_cost: Floats
    last: Floats
    status: Indices
    iterations: Indices
    known: Floats
    held: Indices
    lower: Floats
    upper: Floats
    kinked: int
    max_iterations: int
    within: Tolerances


def advance(searches: Searches, count: int, iterations: int) -> int:
    """Take in the trials of `count` live searches, and return how many go on with new ones."""
    going_on = 0
    for row in range(count):
        i = searches.live[row]
        searches.iterations[i] = iterations
        _to_cost(searches.trial, row)
        if iterations == 1:
            searches.earlier_cost[i] = searches.trial.cost[row]
        if iterations == 1 or _learn(searches, i, row):
            _copy(searches.trial, row, searches.best, i)
        if math.isfinite(searches.best.cost[i]) and _propose(searches, i, going_on):
            searches.live[going_on] = i
            going_on += 1
    return going_on


def _to_cost(trial: Points, row: int) -> None:
    """Negate a log-likelihood and its derivatives. If any is not finite, the cost is infinite."""
    total = trial.cost[row]
    for j in range(len(trial.gradient[row])):
        total += trial.gradient[row, j]
        trial.gradient[row, j] *= -1
        for k in range(len(trial.gradient[row])):
            total += trial.hessian[row, j, k]
            trial.hessian[row, j, k] *= -1
    trial.cost[row] = -trial.cost[row] if math.isfinite(total) else math.inf


def _copy(source: Points, row: int, target: Points, i: int) -> None:
    target.point[i], target.cost[i] = source.point[row], source.cost[row]
    target.gradient[i], target.hessian[i] = source.gradient[row], source.hessian[row]
    target.slack[i], target.normals[i] = source.slack[row], source.normals[row]
    target.curvature[i] = source.curvature[row]


def _learn(searches: Searches, i: int, row: int) -> bool:
    """Adapt a search's model and step length to its trial, and return whether that is better."""
    best, trial, kinks = searches.best, searches.trial, searches.kinks[i]
    size = len(kinks)
    move, jump = np.zeros(size), np.zeros(size)
    for j in range(size):
        move[j] = trial.point[row, j] - best.point[i, j]
    slope, change = inner(best.gradient[i], move), trial.cost[row] - best.cost[i]

    # Where neither end's Hessian explains the change in gradient, the step crossed a kink. Making
    # the model steep across the kink lets later steps run along it.
    for j in range(size):
        curved = (inner(best.hessian[i, j], move) + inner(trial.hessian[row, j], move)) / 2
        jump[j] = trial.gradient[row, j] - best.gradient[i, j] - curved - inner(kinks[j], move)
    excess = inner(jump, move)
    crossed = -slope < _KINK_GAIN and slope < 0 and excess > -0.5 * slope
    crossed = crossed and math.isfinite(change) and change > 0.25 * slope
    if crossed:
        add_outer(kinks, 1 / excess, jump)
    elif change < 0.7 * slope:
        for j in range(size):
            add_multiple(kinks[j], -0.75, kinks[j])

    better = change <= _SUFFICIENT_DECREASE * min(slope, 0.0)
    if better:
        searches.share[i] = min(4 * searches.share[i], 1.0)
    elif not crossed:
        parabola = -slope / (2 * (change - slope))
        searches.share[i] *= min(parabola, 0.5) if parabola > 0.2 else 0.2
    return better


def _propose(searches: Searches, i: int, row: int) -> bool:
    """Put a search's next trial in `row` and return True, or else set its status."""
    best, within, size = searches.best, searches.within, len(searches.lower)
    move, outcome = np.zeros(size), np.zeros(1)
    convex = _step(searches, i, move, outcome)
    gain, share, iterations = outcome[0], searches.share[i], searches.iterations[i]
    _move(searches, i, move, searches.trial.point[row])

    kinked = False
    for j in range(size):
        kinked = kinked or largest(searches.kinks[i, j]) > 0
    # So near a smooth minimum the step is sure to help, and needs no pass to check it.
    converged = convex and not kinked and share == 1 and gain < within.last_gain
    converged = converged and largest(move) < within.last_size
    if converged:
        searches.last[i] = searches.trial.point[row]
    tolerance = within.gain_at_kink if kinked else within.gain
    tolerance = max(tolerance, within.rounding * abs(best.cost[i]))
    stuck = not share * gain > 1e-3 * tolerance
    converged = converged or gain < tolerance
    if searches.kinked != 0:
        # Among cusps no quadratic model holds, so there a search is over when it stops gaining.
        stalled = False
        if iterations % _ITERATIONS_PER_REVIEW == 0:
            stalled = searches.earlier_cost[i] - best.cost[i] < _STALLED_GAIN
            searches.earlier_cost[i] = best.cost[i]
        converged = converged or (kinked and (stuck or stalled))

    if converged:
        searches.status[i] = Status.CONVERGED
    elif convex and _heads_for(searches.known[i], best.point[i], best.hessian[i], move, gain):
        best.cost[i] = math.inf
    elif not stuck:
        if iterations < searches.max_iterations:
            return True
        searches.status[i] = Status.MAX_ITER
    return False


def _step(searches: Searches, i: int, move: Floats, gain: Floats) -> bool:
    """Minimise the quadratic model along the walls that the gradient presses against.

    Puts the expected fall in cost in `gain[0]`, and returns whether the model is convex.
    """
    best, size = searches.best, len(move)
    count = 2 * size + len(best.slack[i])
    normals, slack, active = np.zeros((count, size)), np.zeros(count), np.zeros(count, np.int64)
    _walls(searches, i, normals, slack, active)
    gradient, hessian, inverse = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    add_multiple(gradient, 1.0, best.gradient[i])
    for j in range(size):
        hessian[j] = best.hessian[i, j]
        add_multiple(hessian[j], 1.0, searches.kinks[i, j])

    scale, lengths, multipliers = np.zeros(size), np.zeros(count), np.zeros(count)
    standardise(gradient, hessian, scale)
    normalise(normals, slack, scale, lengths)
    estimate_multipliers(gradient, normals, active, multipliers)
    for constraint in range(2 * size, count):
        if multipliers[constraint] > 0:  # Along a curved wall, the cost curves with it.
            bending, weight = (
                best.curvature[i, constraint - 2 * size],
                multipliers[constraint] / lengths[constraint],
            )
            for j in range(size):
                for k in range(size):
                    hessian[j, k] -= weight * bending[j, k] / (scale[j] * scale[k])
    convex = reduced_hessian_inverse(hessian, normals, multipliers, inverse)
    gain[0] = active_set_step(gradient, inverse, normals, slack, multipliers, move)
    for j in range(size):
        move[j] /= scale[j]
    return convex


def _walls(searches: Searches, i: int, normals: Floats, slack: Floats, active: Indices) -> None:
    """List the lower bounds, the upper bounds, and the conditions that a move can change."""
    best, size = searches.best, len(searches.lower)
    for j in range(size):
        normals[j, j], slack[j] = 1.0, best.point[i, j] - searches.lower[j]
        normals[size + j, j], slack[size + j] = -1.0, searches.upper[j] - best.point[i, j]
        active[j], active[size + j] = slack[j] <= 0, slack[size + j] <= 0
    for j in range(len(best.slack[i])):
        normal, constraint = best.normals[i, j], 2 * size + j
        slack[constraint] = math.inf
        if largest(normal) > 0 and math.isfinite(best.slack[i, j] + inner(normal, normal)):
            normals[constraint], slack[constraint] = normal, best.slack[i, j]
            active[constraint] = abs(slack[constraint]) <= ACTIVE_TOLERANCE


def _move(searches: Searches, i: int, move: Floats, trial: Floats) -> None:
    """Take a share of the move, and end exactly on any bound that it reaches to within rounding."""
    point = searches.best.point[i]
    for j in range(len(move)):
        trial[j] = point[j] + searches.share[i] * move[j]
        rounding = 100 * ROUNDING * abs(point[j]) + ROUNDING
        if searches.held[i, j] != 0:
            trial[j] = point[j]
        elif trial[j] - searches.lower[j] <= rounding:
            trial[j] = searches.lower[j]
        elif searches.upper[j] - trial[j] <= rounding:
            trial[j] = searches.upper[j]


def _heads_for(known: Floats, point: Floats, hessian: Floats, move: Floats, gain: float) -> bool:
    """Return whether the step ends so near a known minimum that no other could lie between."""
    miss, pull = np.zeros(len(move)), np.zeros(len(move))
    for j in range(len(move)):
        miss[j] = point[j] + move[j] - known[j]
    apply(hessian, miss, pull)
    return gain < _NEARLY_THERE and abs(inner(miss, pull)) < _ON_TARGET * gain
