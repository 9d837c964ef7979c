"""The Newton step of one search within linear constraints. These loops are compiled.

The constraints near the point are `slack + normals @ move >= 0`.
"""

import math

import numpy as np

from jaxvol._util.small_linalg import (
    add_multiple,
    add_outer,
    apply,
    diagonalise,
    inner,
    invert,
    largest,
    restrict,
    sandwich,
)
from jaxvol._util.typing import Floats, Indices

_FLATTEST = 1e-8
_PARALLEL = 1e-12
_RIDGE = 1e-11


def standardise(gradient: Floats, hessian: Floats, scale: Floats) -> None:
    """Change to the units, put in `scale`, in which the Hessian's diagonal has size one."""
    for i in range(len(scale)):
        scale[i] = np.sqrt(abs(hessian[i, i])) if abs(hessian[i, i]) > 0 else 1.0
        gradient[i] /= scale[i]
    for i in range(len(scale)):
        for j in range(len(scale)):
            hessian[i, j] /= scale[i] * scale[j]


def normalise(normals: Floats, slack: Floats, scale: Floats, lengths: Floats) -> None:
    """Change to those units, and then divide each wall by its normal's length."""
    for constraint in range(len(normals)):
        if slack[constraint] == math.inf:
            continue
        for i in range(len(scale)):
            normals[constraint, i] /= scale[i]
        length = np.sqrt(inner(normals[constraint], normals[constraint]))
        lengths[constraint] = length if length > 0 else 1.0
        slack[constraint] = max(slack[constraint], 0.0) / lengths[constraint]
        for i in range(len(scale)):
            normals[constraint, i] /= lengths[constraint]


def estimate_multipliers(
    gradient: Floats, normals: Floats, active: Indices, multipliers: Floats
) -> None:
    """Find how hard the gradient presses against each wall that it touches, by least squares."""
    constraints, count = np.zeros(len(normals), np.int64), 0
    for constraint in range(len(normals)):
        if active[constraint] != 0:
            constraints[count] = constraint
            count += 1
    gram, inverse, along = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        along[i] = inner(normals[constraints[i]], gradient)
        for j in range(count):
            gram[i, j] = inner(normals[constraints[i]], normals[constraints[j]])
        gram[i, i] += _RIDGE
    if invert(gram, inverse):
        for i in range(count):
            multipliers[constraints[i]] = inner(inverse[i], along)


def reduced_hessian_inverse(
    hessian: Floats, normals: Floats, multipliers: Floats, inverse: Floats
) -> bool:
    """Invert the Hessian along the walls under pressure, and return whether it is convex there.

    Negative curvature is reversed and doubled, so that the step leaves a saddle, but not far.
    """
    size, held = len(hessian), False
    free = np.zeros((size, size))
    for i in range(size):
        free[i, i] = 1.0
    for constraint in range(len(normals)):
        if multipliers[constraint] > 0:
            restrict(free, normals[constraint])
            held = True
    if held:
        sandwich(free, hessian)
        for i in range(size):
            add_multiple(hessian[i], -1.0, free[i])
            hessian[i, i] += 1
    convex = invert(hessian, inverse)
    if not convex:
        vectors, zeros = np.zeros((size, size)), np.zeros(size)
        diagonalise(hessian, vectors)
        for i in range(size):
            inverse[i] = zeros
        for i in range(size):
            value = max(max(hessian[i, i], -2 * hessian[i, i]), _FLATTEST)
            add_outer(inverse, 1 / value, vectors[i])
    if held:
        sandwich(free, inverse)
    return convex


def active_set_step(
    gradient: Floats, inverse: Floats, normals: Floats, slack: Floats, held: Floats, move: Floats
) -> float:
    """Head for the model's minimum; at each wall on the way, for the minimum along that wall.

    Returns the fall in cost that the model expects. `held` is positive for the walls followed.
    """
    ascent, approach, gain = np.zeros(len(move)), np.zeros(len(normals)), 0.0
    for _ in range(len(move) + 1):
        apply(inverse, gradient, ascent)
        apply(normals, ascent, approach)
        share, met, least = 1.0, -1, _PARALLEL * largest(ascent)
        for constraint in range(len(normals)):
            heading_in = not held[constraint] > 0 and approach[constraint] > least
            if heading_in and slack[constraint] / approach[constraint] < share:
                share, met = slack[constraint] / approach[constraint], constraint
        add_multiple(move, -share, ascent)
        gain += share * (1 - share / 2) * inner(gradient, ascent)
        if met < 0:
            break
        restrict(inverse, normals[met])
        held[met] = math.inf
        for constraint in range(len(normals)):
            slack[constraint] = max(slack[constraint] - share * approach[constraint], 0.0)
        add_multiple(gradient, -share, gradient)
    return gain
