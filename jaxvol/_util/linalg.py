"""Linear algebra on stacks of small matrices, in which one bad matrix never raises."""

from typing import NamedTuple

import numpy as np

from jaxvol._util import small_linalg
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol_kernels import compiled


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("nij,nj->ni", matrices, vectors)


def dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ni,ni->n", a, b)


def outer(a: Floats, b: Floats) -> Floats:
    return a[:, :, None] * b[:, None, :]


def diagonal_scale(matrices: Floats) -> Floats:
    """Return s such that `matrices / outer(s, s)` has a diagonal of size one, where it can."""
    scale = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2)))
    return np.where(scale > 0, scale, 1.0)


class _Inversions(NamedTuple):
    matrices: Floats
    inverses: Floats
    definite: Indices


def invert_definite(matrices: Floats) -> tuple[Floats, Mask]:
    """Invert well-scaled symmetric matrices. Those not flagged positive definite give NaN."""
    count, inverses = len(matrices), np.empty(matrices.shape)
    work = _Inversions(np.ascontiguousarray(matrices), inverses, np.empty(count, dtype=np.int64))
    if compiled(_invert_each, work)(0, count) < count:
        inverses[work.definite == 0] = np.nan
    return inverses, work.definite == 1


def _invert_each(work: _Inversions, first: int, end: int) -> int:
    inverted = 0
    for i in range(first, end):
        work.definite[i] = small_linalg.invert(work.matrices[i], work.inverses[i])
        inverted += work.definite[i]
    return inverted


def is_definite(matrices: Floats) -> Mask:
    scale = diagonal_scale(matrices)
    with np.errstate(all="ignore"):
        return invert_definite(matrices / outer(scale, scale))[1]


class _Systems(NamedTuple):
    matrices: Floats
    vectors: Floats
    solutions: Floats


def solve_semidefinite(matrices: Floats, vectors: Floats) -> Floats:
    """Solve positive semidefinite systems, with no move along their null spaces."""
    matrices, vectors = np.ascontiguousarray(matrices, float), np.ascontiguousarray(vectors, float)
    work = _Systems(matrices, vectors, np.empty(vectors.shape))
    compiled(_solve_each, work)(0, len(vectors))
    return work.solutions


def _solve_each(work: _Systems, first: int, end: int) -> int:
    for i in range(first, end):
        small_linalg.solve_semidefinite(work.matrices[i], work.vectors[i], work.solutions[i])
    return 0
