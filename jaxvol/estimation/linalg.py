"""Linear algebra on stacks of small matrices, in which one bad matrix never raises."""

import numpy as np

from jaxvol_kernels.panel import Flags, Floats

# Relative to a unit diagonal, a pivot or eigenvalue below this is rounding error.
SINGULAR = 1e-13


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("nij,nj->ni", matrices, vectors)


def dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ni,ni->n", a, b)


def outer(a: Floats, b: Floats) -> Floats:
    return a[:, :, None] * b[:, None, :]


def diagonal_scale(matrices: Floats) -> Floats:
    """Return s such that `matrices / outer(s, s)` has a diagonal of size one, where it can."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    return np.where(scale > 0, scale, 1.0)


def invert_definite(matrices: Floats) -> tuple[Floats, Flags]:
    """Invert well-scaled symmetric matrices. Only those flagged positive definite are valid."""
    # NumPy's Cholesky raises if any matrix fails, so sweep the pivots with the batch innermost.
    swept = np.array(matrices.transpose(1, 2, 0), order="C")
    definite = np.ones(len(matrices), dtype=bool)
    with np.errstate(all="ignore"):
        for i in range(len(swept)):
            row = swept[i].copy()
            definite &= row[i] > SINGULAR
            ratios = row / row[i]
            swept -= row[:, None] * ratios
            swept[i] = swept[:, i] = ratios
            swept[i, i] = -1 / row[i]
    return np.ascontiguousarray(-swept.transpose(2, 0, 1)), definite


def is_definite(matrices: Floats) -> Flags:
    scale = diagonal_scale(matrices)
    with np.errstate(all="ignore"):
        return invert_definite(matrices / outer(scale, scale))[1]


def solve_semidefinite(matrices: Floats, vectors: Floats) -> Floats:
    """Solve positive semidefinite systems, with no move along their null spaces."""
    with np.errstate(all="ignore"):
        scale = diagonal_scale(matrices)
        scaled = matrices / outer(scale, scale)
        inverse, definite = invert_definite(scaled)
        singular = ~definite & np.isfinite(scaled).all(axis=(1, 2))
        if singular.any():
            inverse[singular] = np.linalg.pinv(scaled[singular], 10 * SINGULAR, hermitian=True)
        return times(inverse, vectors / scale) / scale


def null_projector(normals: Floats, chosen: Flags) -> Floats:
    """Return the projector onto the directions orthogonal to the chosen unit `normals`."""
    count, _, size = normals.shape
    projector = np.tile(np.eye(size), (count, 1, 1))
    for column in np.flatnonzero(chosen.any(axis=0)):
        rows = np.flatnonzero(chosen[:, column])
        projector[rows] = restrict(projector[rows], normals[rows, column])
    return projector


def restrict(inverse: Floats, normal: Floats) -> Floats:
    """Return an inverse metric that allows no move along `normal`."""
    along = times(inverse, normal)
    size = dot(normal, along)
    return inverse - outer(along, along / np.where(size > SINGULAR, size, np.inf)[:, None])
