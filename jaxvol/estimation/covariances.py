"""The sandwich (Bollerslev and Wooldridge, 1992), Hessian and OPG covariances, as one program.

Estimates vary only along their active constraints, and a parameter that cannot vary gets NaN. So
does a whole matrix, if what it inverts is not positive definite.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util import small_linalg
from jaxvol._util.small_linalg import SINGULAR, add_multiple, apply, inner, invert, sandwich
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol_kernels import Batch, Engine

COVARIANCE_KINDS = ("robust", "hessian", "opg")

# A parameter with less than this fraction of its freedom left is pinned by the bounds.
_PINNED = 1e-12
_PINNED_BY_A_CUSP = 0.05
# In a smooth direction the Hessian and the scores' outer product are of like size. At a maximum,
# only a cusp can hold the estimate in a direction that curves the wrong way.
_LEAST_SMOOTH_RATIO, _GREATEST_SMOOTH_RATIO = 0.0, 30.0


class Derivatives(NamedTuple):
    """What covariances are made from: one row per series, on the host or in an engine's memory.

    Attributes:
        hessian: Of the log-likelihood, in the free coordinates.
        scores: The sum of the scores' outer products.
        normals, active: The constraints' gradients, and which are active.
        jacobian: The derivatives of the reported parameters in the free coordinates.
    """

    hessian: Floats
    scores: Floats
    normals: Floats
    active: Indices
    jacobian: Floats


class Covariances(NamedTuple):
    """In the engine's memory.

    Attributes:
        matrices: Place x kind x parameter x parameter, in the order of `COVARIANCE_KINDS`.
        on_cusp: Whether each series sits on a cusp, which then acts as an active constraint.
        definite: Whether its Hessian is negative definite along the constraints.
    """

    matrices: Floats
    on_cusp: Indices
    definite: Indices


class _Work(NamedTuple):
    given: Derivatives
    non_smooth: Indices
    places: Indices
    result: Covariances


def covariances(
    derivatives: Derivatives,
    engine: Engine,
    non_smooth: Mask | None = None,
    places: Indices | None = None,
    n_places: int | None = None,
) -> Covariances:
    """Find the covariances. Only the `non_smooth` series may sit on a cusp.

    Series i fills `places[i]` of `n_places`, or none if that is -1. Other places hold NaN.
    """
    count, n_params, size = derivatives.jacobian.shape
    shape = count if n_places is None else n_places, len(COVARIANCE_KINDS), n_params, n_params
    flags = engine.empty((count,), np.int64), engine.empty((count,), np.int64)
    places = np.arange(count) if places is None else places
    is_full = np.count_nonzero(places >= 0) == shape[0]
    work = _Work(
        derivatives,
        np.zeros(1, np.int64) if non_smooth is None else non_smooth.astype(np.int64),
        places,
        Covariances(engine.empty(shape) if is_full else engine.missing(shape), *flags),
    )
    scratch = (13 * size + 2 * n_params) * (size + 1)
    engine.run(Batch(_covariances, work, np.full(count, size**3), scratch))
    return work.result


def _covariances(work: _Work, first: int, stop: int) -> int:
    for i in range(first, stop):
        work.result.on_cusp[i], work.result.definite[i] = 0, 0
        if work.places[i] >= 0:
            _covariances_of(work, i)
    return 0


def _covariances_of(work: _Work, i: int) -> None:
    given, result, size = work.given, work.result, len(work.given.hessian[i])
    scale, free = np.zeros(size), np.zeros((size, size))
    information, scores = np.zeros((size, size)), np.zeros((size, size))
    small_linalg.find_scale(given.scores[i], scale)
    small_linalg.divide_by_scale(given.scores[i], scale, scores)
    small_linalg.divide_by_scale(given.hessian[i], scale, information)
    normal = np.zeros(size)
    for j in range(size):
        free[j, j] = 1.0
        add_multiple(information[j], -2.0, information[j])
    for c in range(len(given.active[i])):
        if given.active[i, c] != 0:
            for j in range(size):
                normal[j] = given.normals[i, c, j] / scale[j]
            _exclude(free, normal)
    if work.non_smooth[i % len(work.non_smooth)] != 0:
        result.on_cusp[i] = _exclude_cusps(free, information, scores)

    kinds = np.zeros((3, size, size))
    result.definite[i] = _invert_along(free, information, kinds[1])
    _invert_along(free, scores, kinds[2])
    kinds[0] = scores
    sandwich(kinds[1], kinds[0])
    pinned = _PINNED_BY_A_CUSP if result.on_cusp[i] != 0 else _PINNED
    _report(kinds, given.jacobian[i], scale, free, pinned, result.matrices[work.places[i]])


def _exclude(projector: Floats, normal: Floats) -> None:
    """Take a direction out of a projector's range. The normal is left with length one."""
    length = np.sqrt(inner(normal, normal))
    for j in range(len(normal)):
        normal[j] /= length
    small_linalg.restrict(projector, normal)


def _invert_along(free: Floats, matrix: Floats, inverse: Floats) -> bool:
    """Invert a matrix along the free directions, or give NaN unless it is definite there."""
    size = len(free)
    confined = np.zeros((size, size))
    for j in range(size):
        confined[j] = matrix[j]
    small_linalg.confine(free, confined)
    definite = invert(confined, inverse)
    if not definite:
        for j in range(size):
            add_multiple(inverse[j], math.nan, free[j])
    sandwich(free, inverse)
    return definite


def _exclude_cusps(free: Floats, information: Floats, scores: Floats) -> bool:
    """Take the directions across cusps out of the free ones, and return whether there are any.

    They are generalised eigenvectors of the information against the scores' outer product.
    """
    size = len(free)
    ratios, sizes, whitening = (
        np.zeros((size, size)),
        np.zeros((size, size)),
        np.zeros((size, size)),
    )
    for j in range(size):
        ratios[j], sizes[j] = information[j], scores[j]
    small_linalg.confine(free, ratios)
    small_linalg.confine(free, sizes)
    if not (invert(sizes, whitening) and small_linalg.is_finite(ratios)):
        return False
    axes, turns, roots = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    small_linalg.diagonalise(sizes, axes)
    for j in range(size):
        roots[j] = np.sqrt(max(sizes[j, j], SINGULAR))
        for k in range(size):
            whitening[j, k] = axes[j, k] / roots[j]
    sandwich(whitening, ratios)
    small_linalg.diagonalise(ratios, turns)

    smooth, normals, on_cusp = np.zeros((size, size)), np.zeros((size, size)), False
    for j in range(size):
        smooth[j, j] = 1.0
    for j in range(size):
        if ratios[j, j] < _LEAST_SMOOTH_RATIO or ratios[j, j] > _GREATEST_SMOOTH_RATIO:
            for k in range(size):
                add_multiple(normals[j], turns[j, k] * roots[k], axes[k])
            _exclude(smooth, normals[j])
            on_cusp = True
    for j in range(size if on_cusp else 0):
        add_multiple(free[j], 1.0, smooth[j])
        free[j, j] -= 1
    return on_cusp


def _report(
    kinds: Floats, jacobian: Floats, scale: Floats, free: Floats, pinned: float, matrices: Floats
) -> None:
    """Carry the covariances over to the reported parameters, by the delta method."""
    n_params, size = len(jacobian), len(scale)
    slopes, varies, product = np.zeros((n_params, size)), np.zeros(n_params), np.zeros(size)
    for p in range(n_params):
        for j in range(size):
            slopes[p, j] = jacobian[p, j] / scale[j]
        apply(free, slopes[p], product)
        freedom = inner(product, product) / inner(slopes[p], slopes[p])
        varies[p] = 1.0 if freedom > pinned else math.nan
    for kind in range(len(kinds)):
        for p in range(n_params):
            apply(kinds[kind], slopes[p], product)
            for q in range(p + 1):
                covariance = inner(product, slopes[q]) * varies[p] * varies[q]
                matrices[kind, p, q], matrices[kind, q, p] = covariance, covariance


class _Roots(NamedTuple):
    matrices: Floats
    kind: int
    errors: Floats


def std_errors_on(engine: Engine, matrices: Floats, kind: str) -> Floats:
    """Return series x parameter, without fetching whole matrices from the engine's memory."""
    count, _, size, _ = matrices.shape
    work = _Roots(matrices, COVARIANCE_KINDS.index(kind), engine.empty((count, size)))
    engine.run(Batch(_take_roots, work, np.full(count, size)))
    return np.asarray(work.errors)


def _take_roots(work: _Roots, first: int, stop: int) -> int:
    for i in range(first, stop):
        for p in range(len(work.errors[i])):
            work.errors[i, p] = np.sqrt(work.matrices[i, work.kind, p, p])
    return 0
