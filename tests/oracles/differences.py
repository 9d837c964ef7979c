"""Finite differences, and the covariances that follow from derivatives."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np


class Derivatives(NamedTuple):
    """Those of a sum of terms. `scores` is the sum of the terms' gradients' outer products."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    scores: np.ndarray

    def covariance(self, kind):
        if kind == "opg":
            return np.linalg.inv(self.scores)
        bread = np.linalg.inv(-self.hessian)
        return bread if kind == "hessian" else bread @ self.scores @ bread


def differentiate(terms, params):
    """Differentiate `terms(params) -> array` by central differences, in the mapping's order."""
    point = np.array(list(params.values()))
    # Coefficients near 1 bend the likelihood most sharply; only shapes are much larger than that.
    sizes = np.maximum(np.abs(point) ** 2, 1.0)
    steps = np.diag(sizes)

    def at(move):
        return terms(dict(zip(params, (point + move).tolist(), strict=True)))

    slopes = np.array([at(1e-6 * step) - at(-1e-6 * step) for step in steps]).T / (2e-6 * sizes)
    hessian = np.empty((len(point), len(point)))
    for i, j in combinations_with_replacement(range(len(point)), 2):
        a, b = 1e-5 * steps[i], 1e-5 * steps[j]
        corners = at(a + b) - at(a - b) - at(b - a) + at(-a - b)
        hessian[i, j] = hessian[j, i] = corners.sum() / (4 * a[i] * b[j])
    return Derivatives(at(0.0).sum(), slopes.sum(axis=0), hessian, slopes.T @ slopes)


def assert_matrices_close(found, expected, tolerance):
    """Compare symmetric matrices on the scale of their diagonal, as correlations are."""
    scale = np.sqrt(np.abs(np.diag(expected)))
    scales = np.outer(scale, scale)
    np.testing.assert_allclose(
        np.asarray(found) / scales, expected / scales, rtol=0, atol=tolerance, equal_nan=False
    )
