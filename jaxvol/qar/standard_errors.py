"""Covariance matrices of the coefficients of quantile regressions.

"nid" is the sandwich of Hendricks and Koenker (1992), and "ker" that of Powell (1991). They and
"iid" use the bandwidth of Hall and Sheather (1988). "boot" is the pairs bootstrap.
"""

from statistics import NormalDist

import numpy as np

from jaxvol._util.linalg import diagonal_scale, invert_definite, outer
from jaxvol._util.ragged import own_generator
from jaxvol._util.typing import Floats, Indices
from jaxvol.qar.design_matrix import DesignMatrix
from jaxvol.qar.regressions import Regression, regress

KINDS = ("nid", "iid", "ker", "boot")

_NORMAL = NormalDist()
_normal_quantile = np.vectorize(_NORMAL.inv_cdf, otypes=[float])
# Fitted quantiles nearer than this fraction of the returns' size coincide.
_COINCIDENT = 1e-8


def bandwidths(taus: Floats, nobs: Indices) -> Floats:
    """Return series x tau of Hall-Sheather bandwidths, halved until tau +/- h lies in (0, 1)."""
    z = _normal_quantile(taus)
    shape = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
    widths = np.cbrt(_NORMAL.inv_cdf(0.975) ** 2 * shape / np.maximum(nobs, 1)[:, None])
    while (wide := widths >= np.minimum(taus, 1 - taus)).any():
        widths[wide] /= 2
    return widths


def covariances(
    design: DesignMatrix, taus: Floats, coefficients: Floats, kind: str, n_boot: int, seed: int
) -> Floats:
    """Return series x tau x coefficient x coefficient."""
    found = np.full((*coefficients.shape, coefficients.shape[2]), np.nan)
    widths = bandwidths(taus, design.nobs)
    if kind == "nid":
        upper, lower = design.solve(taus + widths), design.solve(taus - widths)
        spreads = upper.coefficients - lower.coefficients
    for series in np.flatnonzero(~np.isnan(coefficients).all(axis=(1, 2))).tolist():
        x, y = regression = design.regression(series)
        if kind == "boot":
            found[series] = _bootstrap(regression, taus, n_boot, seed, design.threads)
            continue
        residuals, width = y - coefficients[series] @ x.T, widths[series]
        with np.errstate(all="ignore"):
            if kind == "nid":
                spacings = spreads[series] @ x.T
                distinct = spacings > _COINCIDENT * y.std()
                densities = np.where(distinct, 2 * width[:, None] / spacings, 0.0)
            else:
                densities = (_iid_density if kind == "iid" else _powell_density)(
                    residuals, taus, width
                )
            found[series] = (taus * (1 - taus))[:, None, None] * sandwich(x, densities)
    return found


def sandwich(x: Floats, weights: Floats) -> Floats:
    """Return `(X'WX)^-1 X'X (X'WX)^-1` for each row of weights, or NaN if there is no inverse."""
    # About their means, regressors far from zero lose no precision.
    shift = np.eye(x.shape[1])
    shift[0, 1:] = -x[:, 1:].mean(axis=0)
    centred = x @ shift
    bread = (centred.T * weights[:, None]) @ centred
    scales = outer(*[diagonal_scale(bread)] * 2)
    inverse, definite = invert_definite(bread / scales)
    inverse = shift @ np.where(definite[:, None, None], inverse / scales, np.nan)
    return inverse @ (centred.T @ centred) @ inverse.mT


def _iid_density(residuals: Floats, taus: Floats, widths: Floats) -> Floats:
    """Return one density for all rows, from the sparsity: the slope of the residuals' quantiles."""
    ends = zip(residuals, taus - widths, taus + widths, strict=True)
    spacings = np.array([np.diff(np.quantile(each, [low, high])) for each, low, high in ends])
    return 2 * widths[:, None] / _nan_if_tied(spacings, residuals)


def _nan_if_tied(spreads: Floats, residuals: Floats) -> Floats:
    """Among tied residuals there is no density."""
    return np.where(spreads > _COINCIDENT * residuals.std(axis=1, keepdims=True), spreads, np.nan)


def _powell_density(residuals: Floats, taus: Floats, widths: Floats) -> Floats:
    """Return Powell's normal kernel at each residual."""
    low, high = np.quantile(residuals, [0.25, 0.75], axis=1)
    size = np.minimum(residuals.std(axis=1, ddof=1), (high - low) / 1.34)
    h = (size * (_normal_quantile(taus + widths) - _normal_quantile(taus - widths)))[:, None]
    h = _nan_if_tied(h, residuals)
    return np.exp(-((residuals / h) ** 2) / 2) / (h * np.sqrt(2 * np.pi))


def _bootstrap(
    regression: Regression, taus: Floats, n_boot: int, seed: int, threads: int | None
) -> Floats:
    x, y = regression
    rng = own_generator(y, seed)
    draws = (rng.integers(len(y), size=len(y)) for _ in range(n_boot))
    refits = regress((Regression(x[rows], y[rows]) for rows in draws), taus, x.shape[1], threads)
    kept = refits.coefficients[~np.isnan(refits.coefficients).any(axis=(1, 2))]
    if len(kept) < 2:
        return np.full((len(taus), x.shape[1], x.shape[1]), np.nan)
    centred = kept - kept.mean(axis=0)
    return np.einsum("bki,bkj->kij", centred, centred) / (len(kept) - 1)
