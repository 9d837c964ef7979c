"""A backtest of expected shortfall: do losses exceed the VaR by more than was forecast?

A day's exceedance is (var - return) / (var - es) on a violation, and 0 otherwise. If both forecasts
are right, its mean is `level` for any distribution of returns. With few violations their sum is far
from normal, so its null distribution is computed by FFT: a compound binomial of generalised Pareto
terms, with the shape that the forecasts' own ratio of VaR to ES implies.
"""

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices

_MIN_CELLS = 128
_CELLS_PER_VIOLATION = 8
# Zero padding and exponential tilting keep large sums from wrapping round (aliasing).
_PADDING = 4
_TILT = 24.0
_DEGREES_OF_FREEDOM = 1 / np.linspace(0.4, 1e-4, 64)


def shortfall_test(returns: Floats, var: Floats, es: Floats, level: float) -> tuple[Floats, Floats]:
    """Return the mean exceedance over its forecast, less 1, and the one-sided p-value.

    Only days whose ES lies below the VaR count. An infinite ES on one of them gives NaN.
    """
    used = (es < var) & ~np.isnan(returns)
    nobs = np.where((used & np.isinf(es)).any(axis=1), 0, used.sum(axis=1))
    with np.errstate(all="ignore"):
        total = np.where(used & (returns < var), (var - returns) / (var - es), 0.0).sum(axis=1)
        ratio = np.where(used, var, 0.0).sum(axis=1) / np.where(used, es, 0.0).sum(axis=1)
    statistic = total / np.where(nobs > 0, level * nobs, np.nan) - 1
    shape = _implied_shape(np.nan_to_num(ratio), level)

    pvalue = np.where(nobs > 0, 1.0, np.nan)
    wanted = np.maximum(_CELLS_PER_VIOLATION * level * nobs, _MIN_CELLS)
    cells = np.where((nobs > 0) & (total > 0), 2 ** np.ceil(np.log2(wanted)), 0).astype(np.int64)
    for size in np.unique(cells[cells > 0]):
        group = np.flatnonzero(cells == size)
        for rows in row_chunks(len(group), _PADDING * size):
            some = group[rows]
            pvalue[some] = _survival(total[some], nobs[some], shape[some], level, size)
    return statistic, pvalue


def _implied_shape(ratio: Floats, level: float) -> Floats:
    """Return the Pareto shape whose exceedances vary like those of the t with this VaR / ES."""
    from scipy.special import gammaln, stdtrit

    nu = _DEGREES_OF_FREEDOM
    var = -stdtrit(nu, level)
    log_constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.pi * nu) / 2
    density = np.exp(log_constant - (nu + 1) / 2 * np.log1p(var**2 / nu))
    es = density * (nu + var**2) / ((nu - 1) * level)
    variance = (nu + (nu - 1) * var * es) / (nu - 2) - es**2
    order = np.argsort(var / es)
    return np.interp(ratio, (var / es)[order], ((1 - (es - var) ** 2 / variance) / 2)[order])


def _survival(total: Floats, nobs: Indices, shape: Floats, level: float, cells: int) -> Floats:
    """Return the probability that `nobs` days' exceedances add up to more than `total`."""
    width, shape = (total / (cells - 0.5))[:, None], shape[:, None]
    z = np.maximum(shape * width * np.arange(cells + 1) / (1 - shape), -1.0)
    with np.errstate(divide="ignore"):
        limited_mean = -np.expm1((1 - 1 / shape) * np.log1p(z))
    # Sharing each exceedance between the two nearest grid points keeps its mean.
    masses = -np.diff(np.diff(limited_mean, axis=1) / width, axis=1, prepend=1.0)
    length = _PADDING * cells
    tilt = np.exp(-_TILT / length * np.arange(cells))
    one_day = 1 - level + level * np.fft.rfft(masses * tilt, length)
    sums = np.fft.irfft(one_day ** nobs[:, None], length)[:, :cells] / tilt
    return np.clip(1 - sums.sum(axis=1), 0.0, 1.0)
