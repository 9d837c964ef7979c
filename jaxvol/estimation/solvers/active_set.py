"""The search direction, by a primal active-set method (Nocedal and Wright, 2006, chapter 16).

The constraints, linearised at the point, are `slack + normals @ move >= 0`. The loops are compiled.
"""

import math

import numpy as np

from jaxvol._util import small_linalg
from jaxvol._util.small_linalg import add_multiple, add_outer, apply, inner, invert, largest
from jaxvol._util.typing import Floats, Indices

_FLATTEST = 1e-8
_PARALLEL = 1e-12
_RIDGE = 1e-11


def standardise(gradient: Floats, hessian: Floats, scale: Floats) -> None:
    """Apply Jacobi scaling, put in `scale`, so that the Hessian's diagonal has size one."""
    small_linalg.find_scale(hessian, scale)
    small_linalg.divide_by_scale(hessian, scale, hessian)
    for i in range(len(scale)):
        gradient[i] /= scale[i]


def normalise(normals: Floats, slack: Floats, scale: Floats, lengths: Floats) -> None:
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


def estimate_multipliers(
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


def reduced_hessian_inverse(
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
