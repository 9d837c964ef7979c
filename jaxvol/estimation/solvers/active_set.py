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
from jaxvol_kernels.panel import Floats, Indices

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
    for wall in range(len(normals)):
        if slack[wall] == math.inf:
            continue
        for i in range(len(scale)):
            normals[wall, i] /= scale[i]
        length = np.sqrt(inner(normals[wall], normals[wall]))
        lengths[wall] = length if length > 0 else 1.0
        slack[wall] = max(slack[wall], 0.0) / lengths[wall]
        for i in range(len(scale)):
            normals[wall, i] /= lengths[wall]


def press(gradient: Floats, normals: Floats, touching: Indices, pressure: Floats) -> None:
    """Find how hard the gradient presses against each wall that it touches, by least squares."""
    walls, count = np.zeros(len(normals), np.int64), 0
    for wall in range(len(normals)):
        if touching[wall] != 0:
            walls[count] = wall
            count += 1
    gram, inverse, along = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        along[i] = inner(normals[walls[i]], gradient)
        for j in range(count):
            gram[i, j] = inner(normals[walls[i]], normals[walls[j]])
        gram[i, i] += _RIDGE
    if invert(gram, inverse):
        for i in range(count):
            pressure[walls[i]] = inner(inverse[i], along)


def metric(hessian: Floats, normals: Floats, pressure: Floats, inverse: Floats) -> bool:
    """Invert the Hessian along the walls under pressure, and return whether it is convex there.

    Negative curvature is reversed and doubled, so that the step leaves a saddle, but not far.
    """
    size, held = len(hessian), False
    free = np.zeros((size, size))
    for i in range(size):
        free[i, i] = 1.0
    for wall in range(len(normals)):
        if pressure[wall] > 0:
            restrict(free, normals[wall])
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


def slide(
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
        for wall in range(len(normals)):
            heading_in = not held[wall] > 0 and approach[wall] > least
            if heading_in and slack[wall] / approach[wall] < share:
                share, met = slack[wall] / approach[wall], wall
        add_multiple(move, -share, ascent)
        gain += share * (1 - share / 2) * inner(gradient, ascent)
        if met < 0:
            break
        restrict(inverse, normals[met])
        held[met] = math.inf
        for wall in range(len(normals)):
            slack[wall] = max(slack[wall] - share * approach[wall], 0.0)
        add_multiple(gradient, -share, gradient)
    return gain
