"""Covariances of the estimates: sandwich (Bollerslev and Wooldridge, 1992), Hessian and OPG."""

import numpy as np

from jaxvol._util.linalg import diagonal_scale, invert_definite, null_projector, outer
from jaxvol._util.small_linalg import SINGULAR
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.leverage import least_variances
from jaxvol.estimation.secant_hessian import secant_matrices
from jaxvol.estimation.solvers.problem import ActiveSet, Problem
from jaxvol_kernels.engine import Totals

COVARIANCE_KINDS = ("robust", "hessian", "opg")

# A parameter with less than this fraction of its freedom left is pinned by the bounds.
_PINNED = 1e-12
_PINNED_BY_A_CUSP = 0.05
# In a smooth direction the Hessian and the scores' outer product are of like size. At a maximum,
# only a cusp can hold the estimate in a direction that curves the wrong way.
_CUSP_RATIOS = (0.0, 30.0)
# Of the secants. On a curved ridge, such as cancelling roots make, a wide one may not be definite.
_HALF_WIDTHS = (3.0, 1.0, 0.3, 0.03)


def covariances_at(
    problem: Problem, points: Floats, totals: Totals, constraints: ActiveSet, maximum: Mask
) -> tuple[Floats, Mask]:
    """Return the covariances in the user's units, and which estimates sit on a cusp.

    `totals` has the derivatives at the points, and `maximum` marks those that are estimates.
    """
    model, constants = problem.model, problem.panel.constants
    hessian, scores, on_cusp = totals.hessian, totals.scores, np.zeros_like(maximum)
    params, jacobian, _ = problem.space.to_user_units(points, constants)
    if model.kinked:
        with np.errstate(all="ignore"):
            _, free, both = _scaled(-hessian, scores, *constraints)
            on_cusp[_cusps(_on(free, both), maximum)[0]] = True
        named = dict(zip(model.param_names, params.T, strict=True))
        among_cusps = on_cusp | (maximum & model.variance.erratic_hessian(named))
        rows = np.flatnonzero(among_cusps | (maximum & model.dist.erratic_hessian(named)))
        for half_width in _HALF_WIDTHS:
            if not len(rows):
                break
            at = problem.take(rows), points[rows], hessian[rows]
            hessian[rows], beside = secant_matrices(*at, half_width)
            scores[rows[among_cusps[rows]]] = beside[among_cusps[rows]]
            with np.errstate(all="ignore"):
                _, free, both = _scaled(
                    -hessian[rows],
                    scores[rows],
                    constraints.normals[rows],
                    constraints.active[rows],
                )
                rows = rows[~invert_definite(_on(free, both[0]))[1]]
    matrices = covariances(-hessian, scores, *constraints, jacobian, on_cusp)
    if model.n_regressors and model.variance.n_components == 1:
        by_hessian = matrices[:, 1].diagonal(axis1=1, axis2=2)
        _apply_floors(matrices[:, 0], least_variances(problem, points, by_hessian))
    return matrices, on_cusp


def _apply_floors(matrices: Floats, floors: Floats) -> None:
    diagonal = np.einsum("nii->ni", matrices)
    np.maximum(diagonal, floors, out=diagonal)
    matrices[np.isnan(outer(floors, floors))] = np.nan


def covariances(
    information: Floats,
    scores: Floats,
    normals: Floats,
    active: Mask,
    jacobian: Floats,
    non_smooth: Mask,
) -> Floats:
    """Return series x kind x parameter x parameter, in the order of `COVARIANCE_KINDS`.

    Estimates vary only along their active constraints, and a parameter that cannot vary gets
    NaN. So does a whole matrix, if what it inverts is not positive definite.

    Args:
        information: Minus the Hessian, in the free coordinates.
        scores: The sum of the scores' outer products.
        normals, active: The constraints' gradients, and which are active.
        jacobian: The derivatives of the reported parameters in the free coordinates.
        non_smooth: Which estimates may sit on a cusp, which then acts as an active constraint.
    """
    with np.errstate(all="ignore"):
        scale, free, both = _scaled(information, scores, normals, active)
        pinned = np.full(len(free), _PINNED)
        if non_smooth.any():
            rows, across = _cusps(_on(free, both), non_smooth)
            free[rows] -= across
            pinned[rows] = _PINNED_BY_A_CUSP
        inverses, _ = invert_definite(np.concatenate(_on(free, both)))
        by_hessian, by_scores = free @ inverses.reshape(both.shape) @ free
        kinds = np.array([by_hessian @ both[1] @ by_hessian, by_hessian, by_scores])

        jacobian = jacobian / scale[:, None, :]
        mapped = (jacobian @ kinds @ jacobian.mT).swapaxes(0, 1)
        freedom = ((jacobian @ free) ** 2).sum(axis=2) / (jacobian**2).sum(axis=2)
    varies = np.where(freedom > pinned[:, None], 1.0, np.nan)
    return (mapped + mapped.swapaxes(2, 3)) / 2 * outer(varies, varies)[:, None]


def _scaled(
    information: Floats, scores: Floats, normals: Floats, active: Mask
) -> tuple[Floats, Floats, Floats]:
    """Return a scale, and on it the projector along the constraints and the two matrices."""
    scale = diagonal_scale(scores)
    free = null_projector(normals / scale[:, None, :], active)
    return scale, free, np.array([information, scores]) / outer(scale, scale)


def _cusps(both: Floats, non_smooth: Mask) -> tuple[Indices, Floats]:
    """Return the series that sit on cusps, and the projectors onto the directions across them."""
    information, scores = both
    finite = np.isfinite(information).all(axis=(1, 2))
    rows = np.flatnonzero(non_smooth & invert_definite(scores)[1] & finite)
    sizes, axes = np.linalg.eigh(scores[rows])
    root = np.sqrt(np.maximum(sizes, SINGULAR))[:, None, :]
    whitening = axes / root
    ratios, turns = np.linalg.eigh(whitening.transpose(0, 2, 1) @ information[rows] @ whitening)
    sharp = (ratios < _CUSP_RATIOS[0]) | (ratios > _CUSP_RATIOS[1])
    normals = ((axes * root) @ turns).transpose(0, 2, 1)
    along = null_projector(normals, sharp)
    found = sharp.any(axis=1)
    return rows[found], np.eye(scores.shape[1]) - along[found]


def _on(free: Floats, matrices: Floats) -> Floats:
    return free @ matrices @ free + np.eye(free.shape[1]) - free
