"""Covariances of the estimates, from the exact Hessian and scores."""

import numpy as np

from jaxvol.estimation.linalg import diagonal_scale, invert_definite, null_projector, outer
from jaxvol_kernels.panel import Flags, Floats

COVARIANCE_KINDS = ("robust", "hessian", "opg")

# A parameter with less than this share of its freedom left is pinned by the bounds.
_PINNED = 1e-12


def covariances(
    information: Floats, scores: Floats, normals: Floats, touching: Flags, jacobian: Floats
) -> Floats:
    """Return series x kind x parameter x parameter, in the order of `COVARIANCE_KINDS`.

    Estimates vary only along the walls that they touch, and a parameter that cannot vary gets
    NaN. So does a whole matrix, if what it inverts is not positive definite.

    Args:
        information: Minus the Hessian, in the free coordinates.
        scores: The sum of the scores' outer products.
        normals, touching: The walls.
        jacobian: The derivatives of the reported parameters in the free coordinates.
    """
    with np.errstate(all="ignore"):
        scale = diagonal_scale(scores)
        scales = outer(scale, scale)
        normals = normals / scale[:, None, :]
        free = null_projector(normals / np.linalg.norm(normals, axis=2, keepdims=True), touching)
        scores = scores / scales
        by_hessian, by_scores = (_inverse_on(free, m) for m in (information / scales, scores))
        kinds = np.stack([by_hessian @ scores @ by_hessian, by_hessian, by_scores], axis=1)

        jacobian = jacobian / scale[:, None, :]
        mapped = jacobian[:, None] @ kinds @ jacobian.transpose(0, 2, 1)[:, None]
        freedom = np.sum((jacobian @ free) ** 2, axis=2) / np.sum(jacobian**2, axis=2)
    varies = np.where(freedom > _PINNED, 1.0, np.nan)
    return (mapped + mapped.swapaxes(2, 3)) / 2 * outer(varies, varies)[:, None]


def _inverse_on(free: Floats, matrices: Floats) -> Floats:
    inverse, definite = invert_definite(free @ matrices @ free + np.eye(free.shape[1]) - free)
    return np.where(definite[:, None, None], free @ inverse @ free, np.nan)
