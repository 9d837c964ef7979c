"""Variances of quantile regression coefficients that hold when volatility clusters.

A linear quantile is then misspecified, so the first term is the sandwich of Kim and White (2003).
The second is the error that comes from the sample's volatility differing from its long-run level.
Its long-run variance is estimated from cosine transforms, at a worst-case persistence, in the
manner of Müller and Watson (2008).
"""

from statistics import NormalDist

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.qar.regressions import Regression
from jaxvol.qar.sandwich import COINCIDENT, iid_density, sandwich

# The kernel's width in ranks. With fewer rows, a tail's few leverage points would set it all.
_MIN_KERNEL_ROWS = 25
_INTERPOLATED_WEIGHT = 2.0
_N_COSINES = 10
# A sample cannot tell this persistence from a lower one until it spans many half-lives.
_PERSISTENCE = 0.995
# Below this many rows the persistence is lowered in proportion, or the factor would explode.
_MIN_ROWS = 500


def robust_variances(
    regression: Regression, residuals: Floats, taus: Floats, widths: Floats
) -> Floats:
    """Return tau x coefficient, from tau x row of residuals and each tau's bandwidth."""
    x, y = regression
    z = np.array([NormalDist().inv_cdf(tau) for tau in taus])
    # A coefficient's error is proportional to the quantile's distance from the median. The tails
    # fill in bursts that a calm sample lacks: the allowance of 1 + z^2 was set by simulation.
    loadings = np.median(residuals, axis=1) ** 2 * (1 + z**2)
    return _short_run(x, residuals, taus, widths) + np.outer(loadings, _long_run(x, y))


def _short_run(x: Floats, residuals: Floats, taus: Floats, widths: Floats) -> Floats:
    from scipy.stats import rankdata

    count, tau = len(x), taus[:, None]
    # The fit interpolates some rows, whose residuals of zero say nothing about density or sign.
    interpolated = np.abs(residuals) <= COINCIDENT * residuals.std(axis=1, keepdims=True)
    ranks = (rankdata(np.where(interpolated, 0.0, residuals), axis=1) - 0.5) / count
    kernel_widths = np.maximum(widths, _MIN_KERNEL_ROWS / count)[:, None]

    def relative(weights: Floats) -> Floats:
        means = np.sum(weights, axis=1, where=~interpolated) / np.sum(~interpolated, axis=1)
        return np.where(interpolated, 1.0, weights / means[:, None])

    # Smoothing overstates a tail's density, so the kernel only shares out the sparsity's estimate.
    density = iid_density(residuals, taus, widths)
    shares = relative(np.exp(-(((ranks - tau) / kernel_widths) ** 2) / 2))
    squared_scores = relative((tau - (residuals < 0)) ** 2)
    # A one-day dummy's error is one fat-tailed draw, and rests wholly on its interpolated row.
    squared_scores[interpolated] = _INTERPOLATED_WEIGHT
    robust, iid = sandwich(x, density * shares, squared_scores), sandwich(x, density)
    # With few rows beyond the quantile, the sandwich is often far too small by chance.
    return tau * (1 - tau) * np.diagonal(np.maximum(robust, iid), axis1=1, axis2=2)


def _long_run(x: Floats, y: Floats) -> Floats:
    """Return the variance of each coefficient in a regression of relative volatility on x."""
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
    variances = np.sum(weights * (2 * smoothed - weights), axis=0)
    return excess / spectrum / count * variances[1:] / variances[0]
