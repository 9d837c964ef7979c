"""Linear algebra on one small matrix, as loops that `jaxvol_kernels.compiled` can compile."""

import math

import numpy as np

from jaxvol._util.typing import Floats

# Relative to a unit diagonal, a pivot or eigenvalue below this is rounding error.
SINGULAR = 1e-13

_MAX_SWEEPS = 30
_NEGLIGIBLE = 1e-15


def inner(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


def largest(vector: Floats) -> float:
    """Return the largest absolute value."""
    size = 0.0
    for i in range(len(vector)):
        size = max(size, abs(vector[i]))
    return size


def apply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for i in range(len(matrix)):
        product[i] = inner(matrix[i], vector)


def add_multiple(vector: Floats, factor: float, other: Floats) -> None:
    for i in range(len(vector)):
        vector[i] += factor * other[i]


def add_outer(matrix: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(matrix)):
        add_multiple(matrix[i], factor * vector[i], vector)


def sandwich(outside: Floats, matrix: Floats) -> None:
    """Multiply a symmetric matrix on both sides by another."""
    half = np.zeros((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        apply(matrix, outside[i], half[i])
    for i in range(len(matrix)):
        apply(half, outside[i], matrix[i])


def confine(projector: Floats, matrix: Floats) -> None:
    """Keep a symmetric matrix on the projector's range, and make it the identity across that."""
    sandwich(projector, matrix)
    for i in range(len(matrix)):
        add_multiple(matrix[i], -1.0, projector[i])
        matrix[i, i] += 1


def is_finite(matrix: Floats) -> bool:
    total = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix[i])):
            total += 0 * matrix[i, j]
    return total == 0


def find_scale(matrix: Floats, scale: Floats) -> None:
    """Find the s by which `matrix / outer(s, s)` has a diagonal of size one, where it can."""
    for i in range(len(scale)):
        scale[i] = np.sqrt(abs(matrix[i, i])) if abs(matrix[i, i]) > 0 else 1.0


def divide_by_scale(matrix: Floats, scale: Floats, scaled: Floats) -> None:
    for i in range(len(scale)):
        for j in range(len(scale)):
            scaled[i, j] = matrix[i, j] / (scale[i] * scale[j])


def restrict(inverse: Floats, normal: Floats) -> None:
    """Restrict an inverse Hessian to the directions orthogonal to `normal`."""
    along = np.zeros(len(normal))
    apply(inverse, normal, along)
    size = inner(normal, along)
    if size > SINGULAR:
        add_outer(inverse, -1 / size, along)


def invert(matrix: Floats, inverse: Floats) -> bool:
    """Invert a well-scaled symmetric matrix by Gauss-Jordan, unless it is not positive definite."""
    size = len(matrix)
    for i in range(size):
        inverse[i] = matrix[i]
    row = np.zeros(size)
    for k in range(size):
        pivot = inverse[k, k]
        if not pivot > SINGULAR:
            return False
        inverse[k, k] = 1.0
        for j in range(size):
            row[j] = inverse[k, j] / pivot
        for i in range(size):
            factor = inverse[i, k]
            inverse[i, k] = 0.0
            add_multiple(inverse[i], -factor, row)
        inverse[k] = row
    return True


def solve_semidefinite(matrix: Floats, vector: Floats, solution: Floats) -> None:
    """Solve a positive semidefinite system, with no move along its null space."""
    size = len(vector)
    scale, scaled, inverse = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    find_scale(matrix, scale)
    divide_by_scale(matrix, scale, scaled)
    is_defined = is_finite(scaled)
    if not invert(scaled, inverse):
        _pseudo_invert(scaled, inverse)
    right = np.zeros(size)
    for i in range(size):
        right[i] = vector[i] / scale[i]
    for i in range(size):
        solution[i] = inner(inverse[i], right) / scale[i] if is_defined else math.nan


def _pseudo_invert(matrix: Floats, inverse: Floats) -> None:
    size, greatest = len(matrix), 0.0
    vectors, zeros = np.zeros((size, size)), np.zeros(size)
    diagonalise(matrix, vectors)
    for i in range(size):
        inverse[i] = zeros
        greatest = max(greatest, abs(matrix[i, i]))
    for i in range(size):
        if abs(matrix[i, i]) > 10 * SINGULAR * greatest:
            add_outer(inverse, 1 / matrix[i, i], vectors[i])


def diagonalise(matrix: Floats, vectors: Floats) -> None:
    """Rotate a symmetric matrix until it is diagonal. Zero `vectors` get its eigenvectors as rows.

    This is Jacobi's method. What is not finite counts as zero.
    """
    size, scale = len(matrix), 0.0
    for i in range(size):
        vectors[i, i] = 1.0
        for j in range(size):
            if not math.isfinite(matrix[i, j]):
                matrix[i, j] = 0.0
        scale = max(scale, largest(matrix[i]))
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for p in range(size):
            for q in range(p):
                if abs(matrix[p, q]) > _NEGLIGIBLE * scale:
                    _rotate(matrix, vectors, p, q)
                    rotated = True
        if not rotated:
            break


def _rotate(matrix: Floats, vectors: Floats, p: int, q: int) -> None:
    """Apply the Jacobi rotation that zeroes element (p, q)."""
    ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
    tangent = (1.0 if ratio >= 0 else -1.0) / (abs(ratio) + np.sqrt(ratio * ratio + 1))
    cos = 1 / np.sqrt(tangent * tangent + 1)
    sin = tangent * cos
    for k in range(len(matrix)):
        a, b = matrix[k, p], matrix[k, q]
        matrix[k, p], matrix[k, q] = cos * a - sin * b, sin * a + cos * b
    for k in range(len(matrix)):
        a, b = matrix[p, k], matrix[q, k]
        matrix[p, k], matrix[q, k] = cos * a - sin * b, sin * a + cos * b
        a, b = vectors[p, k], vectors[q, k]
        vectors[p, k], vectors[q, k] = cos * a - sin * b, sin * a + cos * b
    matrix[p, q], matrix[q, p] = 0.0, 0.0
