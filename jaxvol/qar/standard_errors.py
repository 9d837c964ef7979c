"""Standard errors of the coefficients of quantile regressions.

"robust" allows for volatility clustering. "nid" is the sandwich of Hendricks and Koenker (1992),
and "ker" that of Powell (1991). "boot" is the pairs bootstrap.
"""

import numpy as np

from jaxvol._util.ragged import own_generator
from jaxvol._util.typing import Floats, Mask
from jaxvol.data.align import warn_of
from jaxvol.qar.design_matrix import DesignMatrix
from jaxvol.qar.regressions import Regression, regress
from jaxvol.qar.sandwich import (
    COINCIDENT,
    bandwidths,
    iid_density,
    powell_density,
    robust_variances,
    sandwich,
)

KINDS = ("robust", "nid", "iid", "ker", "boot")
# With fewer rows expected beyond a quantile, its estimate is far from normal.
_MIN_TAIL_ROWS = 4


def standard_errors(
    design: DesignMatrix, taus: Floats, coefficients: Floats, kind: str, n_boot: int, seed: int
) -> Floats:
    """Return series x tau x coefficient."""
    variances = np.full(coefficients.shape, np.nan)
    widths = bandwidths(taus, design.nobs)
    if kind == "nid":
        upper, lower = design.solve(taus + widths), design.solve(taus - widths)
        spreads = upper.coefficients - lower.coefficients
    for series in np.flatnonzero(~np.isnan(coefficients).all(axis=(1, 2))).tolist():
        x, y = regression = design.regression(series)
        if kind == "boot":
            variances[series] = _bootstrap(regression, taus, n_boot, seed, design.threads)
            continue
        residuals, width = y - coefficients[series] @ x.T, widths[series]
        with np.errstate(all="ignore"):
            if kind == "robust":
                variances[series] = robust_variances(regression, residuals, taus, width)
                continue
            if kind == "nid":
                spacings = spreads[series] @ x.T
                distinct = spacings > COINCIDENT * y.std()
                densities = np.where(distinct, 2 * width[:, None] / spacings, 0.0)
            else:
                estimator = iid_density if kind == "iid" else powell_density
                densities = estimator(residuals, taus, width)
            diagonals = np.diagonal(sandwich(x, densities), axis1=1, axis2=2)
            variances[series] = (taus * (1 - taus))[:, None] * diagonals
    if kind == "robust":
        _warn(design, taus, ~np.isnan(coefficients[:, :, 0]), variances)
    return np.sqrt(variances)


def _warn(design: DesignMatrix, taus: Floats, solved: Mask, variances: Floats) -> None:
    extreme = np.outer(design.nobs, np.minimum(taus, 1 - taus)) < _MIN_TAIL_ROWS
    warn_of(
        design.data,
        np.any(solved & ~extreme & np.isnan(variances).any(axis=2), axis=1),
        "a quantile falls among tied values, which have no density, so its standard errors are "
        "NaN. Use other taus, or leave the days without trading missing.",
    )
    warn_of(
        design.data,
        np.any(solved & extreme, axis=1),
        f"fewer than {_MIN_TAIL_ROWS} values lie beyond a quantile, so its standard errors are "
        "unreliable. Use taus nearer 0.5, or a longer history.",
    )


def _bootstrap(
    regression: Regression, taus: Floats, n_boot: int, seed: int, threads: int | None
) -> Floats:
    x, y = regression
    rng = own_generator(y, seed)
    draws = (rng.integers(len(y), size=len(y)) for _ in range(n_boot))
    refits = regress((Regression(x[rows], y[rows]) for rows in draws), taus, x.shape[1], threads)
    kept = refits.coefficients[~np.isnan(refits.coefficients).any(axis=(1, 2))]
    if len(kept) < 2:
        return np.full((len(taus), x.shape[1]), np.nan)
    return kept.var(axis=0, ddof=1)
