"""One Newton iteration: accept or reject the trial, find the next direction, test convergence.

The line search backtracks until the Armijo (1966) condition holds, one trial per iteration. The
direction comes from a primal active-set method. These loops are compiled, so they keep to what
`jaxvol_kernels.compiled` takes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util import small_linalg
from jaxvol._util.small_linalg import add_multiple, add_outer, apply, inner, invert, largest
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.solvers.projection import ACTIVE_TOLERANCE

ROUNDING = 1e-14

# Decreases are in units of log-likelihood, so these hold for any data and any model.
_NEARLY_THERE = 2.0
_ON_TARGET = 0.3
_NON_SMOOTH_DECREASE = 2.0
_ITERATIONS_PER_REVIEW = 15
_STALLED_DECREASE = 1e-3
_ARMIJO = 1e-4


class Tolerances(NamedTuple):
    """The stopping rule.

    Attributes:
        decrease: The predicted decrease that is negligible.
        decrease_if_non_smooth: The same, once a non-smooth point has been met.
        rounding: The same, as a fraction of the cost.
        last_decrease: A smooth step that predicts less is taken unchecked, and ends the search,
        last_size: provided that it moves no coordinate this far.
    """

    decrease: float
    decrease_if_non_smooth: float
    rounding: float
    last_decrease: float
    last_size: float


class Points(NamedTuple):
    """Points, with the cost and the constraints' slack there, each with two derivatives."""

    point: Floats
    cost: Floats
    gradient: Floats
    hessian: Floats
    slack: Floats
    normals: Floats
    curvature: Floats


class Searches(NamedTuple):
    """A batch of searches, with one row each.

    Attributes:
        trial: As `advance` gets it, this holds the log-likelihood in place of the cost.
        best: The best point that each search has found.
        secant: Curvature added to the Hessian where the gradient jumps.
        step_length: The fraction of the Newton step that the next trial takes.
        earlier_cost: The cost when progress was last reviewed.
        unchecked: Whether the search ended with a step to `trial` that needs no evaluation.
        given_up: Whether it was heading for the `known` minimum.
        evaluations: Its iterations, with those before any restart.
        known, frozen: As in `Problem`, or for none a single row of NaN or of zeros.
        non_smooth: Whether the model's likelihood has non-smooth points.
    """

    trial: Points
    best: Points
    secant: Floats
    step_length: Floats
    earlier_cost: Floats
    unchecked: Indices
    given_up: Indices
    evaluations: Indices
    status: Indices
    iterations: Indices
    known: Floats
    frozen: Indices
    lower: Floats
    upper: Floats
    non_smooth: int
    max_iterations: int
    tolerances: Tolerances


def restart(searches: Searches, i: int) -> None:
    """Begin a search afresh from its best point."""
    searches.trial.point[i] = searches.best.point[i]
    searches.step_length[i], searches.status[i] = 1.0, Status.FAILED
    searches.iterations[i], searches.unchecked[i], searches.given_up[i] = 0, 0, 0
    for j in range(len(searches.lower)):
        for k in range(len(searches.lower)):
            searches.secant[i, j, k] = 0.0


def advance(searches: Searches, i: int) -> bool:
    """Take in a search's trial, and return whether it goes on with a new one."""
    searches.iterations[i] += 1
    searches.evaluations[i] += 1
    _to_cost(searches.trial, i)
    if searches.iterations[i] == 1:
        searches.earlier_cost[i] = searches.trial.cost[i]
    if searches.iterations[i] == 1 or _line_search_update(searches, i):
        _copy(searches.trial, searches.best, i)
    return math.isfinite(searches.best.cost[i]) and _propose(searches, i)


def _to_cost(trial: Points, i: int) -> None:
    """Negate a log-likelihood and its derivatives. If any is not finite, the cost is infinite."""
    total = trial.cost[i]
    for j in range(len(trial.gradient[i])):
        total += trial.gradient[i, j]
        trial.gradient[i, j] *= -1
        for k in range(len(trial.gradient[i])):
            total += trial.hessian[i, j, k]
            trial.hessian[i, j, k] *= -1
    trial.cost[i] = -trial.cost[i] if math.isfinite(total) else math.inf


def _copy(source: Points, target: Points, i: int) -> None:
    target.point[i], target.cost[i] = source.point[i], source.cost[i]
    target.gradient[i], target.hessian[i] = source.gradient[i], source.hessian[i]
    target.slack[i], target.normals[i] = source.slack[i], source.normals[i]
    target.curvature[i] = source.curvature[i]


def _line_search_update(searches: Searches, i: int) -> bool:
    """Update the secant curvature and the step length, and return whether the trial is accepted."""
    best, trial, secant = searches.best, searches.trial, searches.secant[i]
    size = len(secant)
    move, jump = np.zeros(size), np.zeros(size)
    for j in range(size):
        move[j] = trial.point[i, j] - best.point[i, j]
    slope, change = inner(best.gradient[i], move), trial.cost[i] - best.cost[i]

    # Where neither end's Hessian explains the change in gradient, the step crossed a non-smooth
    # point. A symmetric rank-one update across it lets later steps run along it.
    for j in range(size):
        curved = (inner(best.hessian[i, j], move) + inner(trial.hessian[i, j], move)) / 2
        jump[j] = trial.gradient[i, j] - best.gradient[i, j] - curved - inner(secant[j], move)
    excess = inner(jump, move)
    crossed = -slope < _NON_SMOOTH_DECREASE and slope < 0 and excess > -0.5 * slope
    crossed = crossed and math.isfinite(change) and change > 0.25 * slope
    if crossed:
        add_outer(secant, 1 / excess, jump)
    elif change < 0.7 * slope:
        for j in range(size):
            add_multiple(secant[j], -0.75, secant[j])

    accepted = change <= _ARMIJO * min(slope, 0.0)
    if accepted:
        searches.step_length[i] = min(4 * searches.step_length[i], 1.0)
    elif not crossed:  # Backtrack to the minimum of the interpolating quadratic, safeguarded.
        parabola = -slope / (2 * (change - slope))
        searches.step_length[i] *= min(parabola, 0.5) if parabola > 0.2 else 0.2
    return accepted


def _propose(searches: Searches, i: int) -> bool:
    """Set a search's next trial and return True, or else set its status."""
    best, tolerances, size = searches.best, searches.tolerances, len(searches.lower)
    move, outcome = np.zeros(size), np.zeros(1)
    convex = _search_direction(searches, i, move, outcome)
    decrease, step_length, iterations = outcome[0], searches.step_length[i], searches.iterations[i]
    _move(searches, i, move, searches.trial.point[i])

    non_smooth = False
    for j in range(size):
        non_smooth = non_smooth or largest(searches.secant[i, j]) > 0
    # So near a smooth minimum the step is sure to help, and needs no evaluation to check it.
    full_step = convex and not non_smooth and step_length == 1
    converged = full_step and decrease < tolerances.last_decrease
    converged = converged and largest(move) < tolerances.last_size
    if converged:
        searches.unchecked[i] = 1
    tolerance = tolerances.decrease_if_non_smooth if non_smooth else tolerances.decrease
    tolerance = max(tolerance, tolerances.rounding * abs(best.cost[i]))
    stuck = not step_length * decrease > 1e-3 * tolerance
    converged = converged or decrease < tolerance
    if searches.non_smooth != 0:
        # Among cusps no quadratic model holds, so there a search is over when it stops improving.
        stalled = False
        if iterations % _ITERATIONS_PER_REVIEW == 0:
            stalled = searches.earlier_cost[i] - best.cost[i] < _STALLED_DECREASE
            searches.earlier_cost[i] = best.cost[i]
        converged = converged or (non_smooth and (stuck or stalled))

    known = searches.known[i % len(searches.known)]
    if converged:
        searches.status[i] = Status.CONVERGED
    elif convex and _heads_for(known, best.point[i], best.hessian[i], move, decrease):
        best.cost[i], searches.given_up[i] = math.inf, 1
    elif not stuck:
        if iterations < searches.max_iterations:
            return True
        searches.status[i] = Status.MAX_ITER
    return False


def _search_direction(searches: Searches, i: int, move: Floats, decrease: Floats) -> bool:
    """Minimise the quadratic model, subject to the constraints with positive multipliers.

    Puts the predicted decrease in `decrease[0]`, and returns whether the model is convex.
    """
    best, size = searches.best, len(move)
    count = 2 * size + len(best.slack[i])
    normals, slack, active = np.zeros((count, size)), np.zeros(count), np.zeros(count, np.int64)
    _list_constraints(searches, i, normals, slack, active)
    gradient, hessian, inverse = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    add_multiple(gradient, 1.0, best.gradient[i])
    for j in range(size):
        hessian[j] = best.hessian[i, j]
        add_multiple(hessian[j], 1.0, searches.secant[i, j])

    scale, lengths, multipliers = np.zeros(size), np.zeros(count), np.zeros(count)
    standardise(gradient, hessian, scale)
    _normalise(normals, slack, scale, lengths)
    _estimate_multipliers(gradient, normals, active, multipliers)
    for c in range(2 * size, count):
        if multipliers[c] > 0:  # The Hessian of the Lagrangian.
            bending, weight = (best.curvature[i, c - 2 * size], multipliers[c] / lengths[c])
            for j in range(size):
                for k in range(size):
                    hessian[j, k] -= weight * bending[j, k] / (scale[j] * scale[k])
    convex = _reduced_hessian_inverse(hessian, normals, multipliers, inverse)
    decrease[0] = step(gradient, inverse, normals, slack, multipliers, move)
    for j in range(size):
        move[j] /= scale[j]
    return convex


def _list_constraints(
    searches: Searches, i: int, normals: Floats, slack: Floats, active: Indices
) -> None:
    """List the lower bounds, the upper bounds, and the inequalities that a move can change."""
    best, size = searches.best, len(searches.lower)
    for j in range(size):
        normals[j, j], slack[j] = 1.0, best.point[i, j] - searches.lower[j]
        normals[size + j, j], slack[size + j] = -1.0, searches.upper[j] - best.point[i, j]
        active[j], active[size + j] = slack[j] <= 0, slack[size + j] <= 0
    for j in range(len(best.slack[i])):
        normal, c = best.normals[i, j], 2 * size + j
        slack[c] = math.inf
        if largest(normal) > 0 and math.isfinite(best.slack[i, j] + inner(normal, normal)):
            normals[c], slack[c] = normal, best.slack[i, j]
            active[c] = abs(slack[c]) <= ACTIVE_TOLERANCE


def _move(searches: Searches, i: int, move: Floats, trial: Floats) -> None:
    """Take the step, and end exactly on any bound that it reaches to within rounding."""
    point, frozen = searches.best.point[i], searches.frozen[i % len(searches.frozen)]
    for j in range(len(move)):
        trial[j] = point[j] + searches.step_length[i] * move[j]
        rounding = 100 * ROUNDING * abs(point[j]) + ROUNDING
        if frozen[j] != 0:
            trial[j] = point[j]
        elif trial[j] - searches.lower[j] <= rounding:
            trial[j] = searches.lower[j]
        elif searches.upper[j] - trial[j] <= rounding:
            trial[j] = searches.upper[j]


def _heads_for(
    known: Floats, point: Floats, hessian: Floats, move: Floats, decrease: float
) -> bool:
    """Return whether the step ends so near a known minimum that no other could lie between."""
    miss, pull = np.zeros(len(move)), np.zeros(len(move))
    for j in range(len(move)):
        miss[j] = point[j] + move[j] - known[j]
    apply(hessian, miss, pull)
    return decrease < _NEARLY_THERE and abs(inner(miss, pull)) < _ON_TARGET * decrease


# The search direction, by a primal active-set method (Nocedal and Wright, 2006, chapter 16).
#
# The constraints, linearised at the point, are `slack + normals @ move >= 0`. The loops are
# compiled.

_FLATTEST = 1e-8
_PARALLEL = 1e-12
_RIDGE = 1e-11


def standardise(gradient: Floats, hessian: Floats, scale: Floats) -> None:
    """Apply Jacobi scaling, put in `scale`, so that the Hessian's diagonal has size one."""
    small_linalg.find_scale(hessian, scale)
    small_linalg.divide_by_scale(hessian, scale, hessian)
    for i in range(len(scale)):
        gradient[i] /= scale[i]


def _normalise(normals: Floats, slack: Floats, scale: Floats, lengths: Floats) -> None:
    """Scale the constraints likewise, and then divide each by the length of its normal."""
    for c in range(len(normals)):
        if slack[c] == math.inf:
            continue
        for i in range(len(scale)):
            normals[c, i] /= scale[i]
        length = np.sqrt(inner(normals[c], normals[c]))
        lengths[c] = length if length > 0 else 1.0
        slack[c] = max(slack[c], 0.0) / lengths[c]
        for i in range(len(scale)):
            normals[c, i] /= lengths[c]


def _estimate_multipliers(
    gradient: Floats, normals: Floats, active: Indices, multipliers: Floats
) -> None:
    """Estimate the Lagrange multipliers of the active constraints, by least squares."""
    rows, count = np.zeros(len(normals), np.int64), 0
    for c in range(len(normals)):
        if active[c] != 0:
            rows[count] = c
            count += 1
    gram, inverse, along = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        along[i] = inner(normals[rows[i]], gradient)
        for j in range(count):
            gram[i, j] = inner(normals[rows[i]], normals[rows[j]])
        gram[i, i] += _RIDGE
    if invert(gram, inverse):
        for i in range(count):
            multipliers[rows[i]] = inner(inverse[i], along)


def _reduced_hessian_inverse(
    hessian: Floats, normals: Floats, multipliers: Floats, inverse: Floats
) -> bool:
    """Invert the Hessian on the working set's null space, and return whether it is convex there.

    The working set is the constraints with positive multipliers. Negative eigenvalues are reversed
    and doubled, so that the step leaves a saddle point, but not far.
    """
    size, constrained = len(hessian), False
    free = np.zeros((size, size))
    for i in range(size):
        free[i, i] = 1.0
    for c in range(len(normals)):
        if multipliers[c] > 0:
            small_linalg.restrict(free, normals[c])
            constrained = True
    if constrained:
        small_linalg.confine(free, hessian)
    convex = invert(hessian, inverse)
    if not convex:
        vectors, zeros = np.zeros((size, size)), np.zeros(size)
        small_linalg.diagonalise(hessian, vectors)
        for i in range(size):
            inverse[i] = zeros
        for i in range(size):
            value = max(max(hessian[i, i], -2 * hessian[i, i]), _FLATTEST)
            add_outer(inverse, 1 / value, vectors[i])
    if constrained:
        small_linalg.sandwich(free, inverse)
    return convex


def step(
    gradient: Floats, inverse: Floats, normals: Floats, slack: Floats, working: Floats, move: Floats
) -> float:
    """Step towards the quadratic model's minimum, adding blocking constraints to the working set.

    Returns the predicted decrease. `working` is positive for the constraints in the set.
    """
    ascent, approach, decrease = np.zeros(len(move)), np.zeros(len(normals)), 0.0
    for _ in range(len(move) + 1):
        apply(inverse, gradient, ascent)
        apply(normals, ascent, approach)
        length, blocking, smallest = 1.0, -1, _PARALLEL * largest(ascent)
        for c in range(len(normals)):
            heading_in = not working[c] > 0 and approach[c] > smallest
            if heading_in and slack[c] / approach[c] < length:
                length, blocking = slack[c] / approach[c], c
        add_multiple(move, -length, ascent)
        decrease += length * (1 - length / 2) * inner(gradient, ascent)
        if blocking < 0:
            break
        small_linalg.restrict(inverse, normals[blocking])
        working[blocking] = math.inf
        for c in range(len(normals)):
            slack[c] = max(slack[c] - length * approach[c], 0.0)
        add_multiple(gradient, -length, gradient)
    return decrease
