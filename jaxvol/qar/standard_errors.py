"""Covariances, and so standard errors, of the coefficients of quantile regressions.

"nid" is the sandwich of Hendricks and Koenker (1992), "ker" that of Powell (1991), and "boot" the
pairs bootstrap. The errors' densities use the bandwidth of Hall and Sheather (1988).

"robust" allows for volatility clustering. A linear quantile is then misspecified, so the variance's
first term is the sandwich of Kim and White (2003). The second is the error that comes from the
sample's volatility differing from its long-run level. Its long-run variance is estimated from
cosine transforms, at a worst-case persistence, in the manner of Müller and Watson (2008).
"""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from jaxvol._util.linalg import diagonal_scale, invert_definite, outer
from jaxvol._util.ragged import own_generator
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_choice, require_count
from jaxvol.data.align import warn_of
from jaxvol.qar.autoregression import DesignMatrix
from jaxvol.qar.regressions import Regression, regress

_NORMAL = NormalDist()
_normal_quantile = np.vectorize(_NORMAL.inv_cdf, otypes=[float])
# Fitted quantiles nearer than this fraction of the returns' size coincide.
_COINCIDENT = 1e-8
# The kernel's width in ranks. With fewer rows, a tail's few leverage points would set it all.
_MIN_KERNEL_ROWS = 25
_INTERPOLATED_WEIGHT = 2.0
_N_COSINES = 10
# A sample cannot tell this persistence from a lower one until it spans many half-lives.
_PERSISTENCE = 0.995
# Below this many rows the persistence is lowered in proportion, or the factor would explode.
_MIN_ROWS = 500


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
    sizes = diagonal_scale(bread)
    scales = outer(sizes, sizes)
    inverse, definite = invert_definite(bread / scales)
    inverse = shift @ np.where(definite[:, None, None], inverse / scales, np.nan)
    meat = (centred.T if scores is None else centred.T * scores[:, None]) @ centred
    return inverse @ meat @ inverse.mT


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


def _robust_covariances(
    regression: Regression, residuals: Floats, taus: Floats, widths: Floats
) -> Floats:
    """Return a matrix for each tau, from tau x row of residuals and each tau's bandwidth."""
    x, y = regression
    # A coefficient's error is proportional to the quantile's distance from the median. The tails
    # fill in bursts that a calm sample lacks: the allowance of 1 + z^2 was set by simulation.
    loadings = np.median(residuals, axis=1) ** 2 * (1 + _normal_quantile(taus) ** 2)
    return _short_run(x, residuals, taus, widths) + loadings[:, None, None] * _long_run(x, y)


def _short_run(x: Floats, residuals: Floats, taus: Floats, widths: Floats) -> Floats:
    """Return Kim and White's sandwich at each tau, which allows for a misspecified quantile."""
    from scipy.stats import rankdata

    count, tau = len(x), taus[:, None]
    # The fit interpolates some rows, whose residuals of zero say nothing about density or sign.
    interpolated = np.abs(residuals) <= _COINCIDENT * residuals.std(axis=1, keepdims=True)
    ranks = (rankdata(np.where(interpolated, 0.0, residuals), axis=1) - 0.5) / count
    kernel_widths = np.maximum(widths, _MIN_KERNEL_ROWS / count)[:, None]

    def relative(weights: Floats) -> Floats:
        means = np.sum(weights, axis=1, where=~interpolated) / np.sum(~interpolated, axis=1)
        return np.where(interpolated, 1.0, weights / means[:, None])

    # Smoothing overstates a tail's density, so the kernel only shares out the sparsity's estimate.
    density = _iid_density(residuals, taus, widths)
    shares = relative(np.exp(-(((ranks - tau) / kernel_widths) ** 2) / 2))
    squared_scores = relative((tau - (residuals < 0)) ** 2)
    # A one-day dummy's error is one fat-tailed draw, and rests wholly on its interpolated row.
    squared_scores[interpolated] = _INTERPOLATED_WEIGHT
    robust, iid = sandwich(x, density * shares, squared_scores), sandwich(x, density)
    # With few rows beyond the quantile, the sandwich's variances are often far too small by chance.
    # Raising only the diagonal keeps the matrix positive definite.
    floored = np.where(np.eye(x.shape[1], dtype=bool), np.maximum(robust, iid), robust)
    return (tau * (1 - tau))[:, :, None] * floored


def _long_run(x: Floats, y: Floats) -> Floats:
    """Return the covariance of the coefficients in a regression of relative volatility on x."""
    from scipy.signal import lfilter

    count = len(x)
    basis, triangle = np.linalg.qr(x)
    sizes = np.abs(y - basis @ (basis.T @ y))
    sizes = sizes / sizes.mean() - 1
    frequencies = np.pi * np.arange(1, min(_N_COSINES, count - 1) + 1)
    cosines = np.sqrt(2 / count) * np.cos(np.outer(frequencies, (np.arange(count) + 0.5) / count))
    excess = max(np.mean((cosines @ sizes) ** 2) - sizes.var(), 0.0)
    # An AR(1)'s spectrum at those frequencies, relative to its value at zero.
    decay = (1 - _PERSISTENCE) * max(count, _MIN_ROWS)
    spectrum = np.mean(1 / (1 + (frequencies / decay) ** 2))

    # Each coefficient is a weighted sum of rows. The first column's weights are those of a mean.
    weights = np.column_stack([np.full(count, 1 / count), np.linalg.solve(triangle, basis.T).T])
    smoothed = lfilter([1.0], [1.0, decay / count - 1], weights, axis=0)
    one_sided = weights.T @ smoothed
    covariance = one_sided + one_sided.T - weights.T @ weights
    return excess / spectrum / count * covariance[1:, 1:] / covariance[0, 0]


_KINDS = ("robust", "nid", "iid", "ker", "boot")
# With fewer rows expected beyond a quantile, its estimate is far from normal.
_MIN_TAIL_ROWS = 4


def covariances(
    design: DesignMatrix, taus: Floats, coefficients: Floats, kind: str, n_boot: int, seed: int
) -> Iterator[tuple[int, Floats]]:
    """Yield each fitted series with its tau x coefficient x coefficient, to spare memory."""
    require_choice("kind", kind, _KINDS)
    n_boot, seed = (
        require_count("n_boot", n_boot, minimum=2),
        require_count("seed", seed, minimum=0),
    )
    widths = bandwidths(taus, design.nobs)
    if kind == "nid":
        upper, lower = design.solve(taus + widths), design.solve(taus - widths)
        spreads = upper.coefficients - lower.coefficients

    def analytic(series: int, regression: Regression) -> Floats:
        x, y = regression
        residuals, width = y - coefficients[series] @ x.T, widths[series]
        if kind == "robust":
            return _robust_covariances(regression, residuals, taus, width)
        if kind == "nid":
            spacings = spreads[series] @ x.T
            distinct = spacings > _COINCIDENT * y.std()
            densities = np.where(distinct, 2 * width[:, None] / spacings, 0.0)
        else:
            estimator = _iid_density if kind == "iid" else _powell_density
            densities = estimator(residuals, taus, width)
        return (taus * (1 - taus))[:, None, None] * sandwich(x, densities)

    undefined = np.zeros(coefficients.shape[:2], dtype=bool)
    for series in np.flatnonzero(~np.isnan(coefficients).all(axis=(1, 2))).tolist():
        regression = design.regression(series)
        if kind == "boot":
            matrices = _bootstrap(regression, taus, n_boot, seed, design.threads)
        else:
            with np.errstate(all="ignore"):
                matrices = analytic(series, regression)
        undefined[series] = np.isnan(matrices).any(axis=(1, 2))
        yield series, matrices
    if kind == "robust":
        _warn(design, taus, ~np.isnan(coefficients[:, :, 0]), undefined)


def _warn(design: DesignMatrix, taus: Floats, solved: Mask, undefined: Mask) -> None:
    extreme = np.outer(design.nobs, np.minimum(taus, 1 - taus)) < _MIN_TAIL_ROWS
    warn_of(
        design.data,
        np.any(solved & ~extreme & undefined, axis=1),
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
        return np.full((len(taus), x.shape[1], x.shape[1]), np.nan)
    deviations = kept - kept.mean(axis=0)
    return np.einsum("bki,bkj->kij", deviations, deviations) / (len(kept) - 1)
