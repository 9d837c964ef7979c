"""The sandwich covariance of a quantile regression, and the error densities that it weighs by.

The densities use the bandwidth of Hall and Sheather (1988).
"""

from statistics import NormalDist

import numpy as np

from jaxvol._util.linalg import diagonal_scale, invert_definite, outer
from jaxvol._util.typing import Floats, Indices

_NORMAL = NormalDist()
_normal_quantile = np.vectorize(_NORMAL.inv_cdf, otypes=[float])
# Fitted quantiles nearer than this fraction of the returns' size coincide.
COINCIDENT = 1e-8


def bandwidths(taus: Floats, nobs: Indices) -> Floats:
    """Return series x tau of Hall-Sheather bandwidths, halved until tau +/- h lies in (0, 1)."""
    z = _normal_quantile(taus)
    shape = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
    widths = np.cbrt(_NORMAL.inv_cdf(0.975) ** 2 * shape / np.maximum(nobs, 1)[:, None])
    while (wide := widths >= np.minimum(taus, 1 - taus)).any():
        widths[wide] /= 2
    return widths


def sandwich(x: Floats, weights: Floats, scores: Floats | None = None) -> Floats:
    """Return `(X'WX)^-1 X'SX (X'WX)^-1` for each row of weights, or NaN if there is no inverse.

    S holds the same row of squared `scores`, and by default ones.
    """
    # About their means, regressors far from zero lose no precision.
    shift = np.eye(x.shape[1])
    shift[0, 1:] = -x[:, 1:].mean(axis=0)
    centred = x @ shift
    bread = (centred.T * weights[:, None]) @ centred
    scales = outer(*[diagonal_scale(bread)] * 2)
    inverse, definite = invert_definite(bread / scales)
    inverse = shift @ np.where(definite[:, None, None], inverse / scales, np.nan)
    meat = (centred.T if scores is None else centred.T * scores[:, None]) @ centred
    return inverse @ meat @ inverse.mT


def iid_density(residuals: Floats, taus: Floats, widths: Floats) -> Floats:
    """Return one density for all rows, from the sparsity: the slope of the residuals' quantiles."""
    ends = zip(residuals, taus - widths, taus + widths, strict=True)
    spacings = np.array([np.diff(np.quantile(each, [low, high])) for each, low, high in ends])
    return 2 * widths[:, None] / _nan_if_tied(spacings, residuals)


def _nan_if_tied(spreads: Floats, residuals: Floats) -> Floats:
    """Among tied residuals there is no density."""
    return np.where(spreads > COINCIDENT * residuals.std(axis=1, keepdims=True), spreads, np.nan)


def powell_density(residuals: Floats, taus: Floats, widths: Floats) -> Floats:
    """Return Powell's normal kernel at each residual."""
    low, high = np.quantile(residuals, [0.25, 0.75], axis=1)
    size = np.minimum(residuals.std(axis=1, ddof=1), (high - low) / 1.34)
    h = (size * (_normal_quantile(taus + widths) - _normal_quantile(taus - widths)))[:, None]
    h = _nan_if_tied(h, residuals)
    return np.exp(-((residuals / h) ** 2) / 2) / (h * np.sqrt(2 * np.pi))
