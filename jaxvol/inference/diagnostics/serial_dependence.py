"""Serial dependence: the ACF and PACF, and the tests of Ljung and Box (1978), ARCH-LM (Engle 1982)
and sign bias (Engle and Ng 1993).

The tests of squares have permutation p-values, which hold under heavy tails.
An autocorrelation of such values is far from normal even in long samples: it jumps whenever two
outliers happen to lie that lag apart. Under random permutations of the values, each pair does so
with probability 2 / n. So the autocorrelation is nearly compound Poisson in the products of the
largest values, plus a normal rest, and nearly independent of those at other lags. Its
distribution, and that of the sum of squares over lags, are computed by FFT. Under light tails the
result is near the chi-square's.
"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol._util.linalg import diagonal_scale, invert_definite, outer
from jaxvol._util.ragged import autocorrelations, left_aligned, row_chunks
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_cells, require_choice, require_count
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.inference.diagnostics.residuals import TestResult, chi_square_test, usable, without_gaps

_BIASES = ("sign_bias", "negative_size_bias", "positive_size_bias")
_SIGNIFICANT, _DECISIVE = 0.05, 1e-6
_CELLS_PER_BLOCK = 100_000
_TRANSFORMS: dict[str, Callable[[Floats], Floats]] = {
    "residuals": np.asarray,
    "squares": np.square,
    "absolute": np.abs,
}
# The permutation p-values take their jumps from this many largest values.
_LARGEST = 48
_CORRELATION_CELLS, _STATISTIC_CELLS = 1024, 256
# A normal density this many cells wide leaves no ripples in the transform.
_MIN_SD_IN_CELLS = 2.5
# Zero padding and exponential tilting keep large sums from wrapping round (aliasing).
_PADDING, _TILT = 4, 24.0
# Rounding hides anything smaller.
_RESOLUTION = 1e-10


def correlogram(values: Floats, lags: int) -> Floats:
    """Return series x lag, NaN for a series that is not usable and at lags that it cannot reach."""
    correlations = np.full((len(values), lags), np.nan)
    rows = usable(values)
    correlations[rows] = autocorrelations(*left_aligned(values[rows]), lags)
    return correlations


def acf(fitted: FittedState, lags: int, of: str, *, partial: bool = False) -> FrameOrSeries:
    """Return series x lag from 1: autocorrelations, or `partial` ones by Yule-Walker."""
    lags = require_count("lags", lags)
    require_cells(series=len(fitted.in_sample.names), lags=lags)
    require_choice("of", of, _TRANSFORMS)
    z = fitted.std_residuals
    with np.errstate(all="ignore"):
        chunks = (_TRANSFORMS[of](z[rows]) for rows in row_chunks(*z.shape))
        correlations = np.vstack([correlogram(chunk, lags) for chunk in chunks])
    values = _durbin_levinson(correlations) if partial else correlations
    return fitted.data.by_column(values, pd.RangeIndex(1, lags + 1, name="lag"))


def _durbin_levinson(correlations: Floats) -> Floats:
    """Run the Durbin-Levinson recursion (Durbin 1960) on series x lag."""
    partial, weights = np.empty_like(correlations), np.empty_like(correlations)
    variance = np.ones(len(correlations))
    for order in range(correlations.shape[1]):
        earlier = weights[:, :order]
        predicted = np.vecdot(earlier[:, ::-1], correlations[:, :order])
        reflection = (correlations[:, order] - predicted) / variance
        earlier -= reflection[:, None] * earlier[:, ::-1]
        partial[:, order] = weights[:, order] = reflection
        variance *= 1 - reflection**2
    return partial


def ljung_box(values: Floats, lengths: Indices, lags: int, lost: Floats | int = 0) -> TestResult:
    """The p-value is chi-square, less the `lost` degrees of freedom, or NaN if none is left."""
    terms = correlogram(values, lags) ** 2 / (lengths[:, None] - np.arange(1, lags + 1))
    degrees = np.where(lags - lost >= 1, lags - lost, np.nan)
    return chi_square_test(lengths * (lengths + 2) * terms.sum(axis=1), degrees)


def arch_lm(squares: Floats, lengths: Indices, lags: int) -> TestResult:
    """Return T R^2 from the squares' regression on their own lags."""
    r_squared = np.array([_r_squared(series, lags) for series in without_gaps(squares)])
    return chi_square_test((lengths - lags) * r_squared, lags)


def sign_and_size_biases(z: Floats, lengths: Indices) -> dict[str, TestResult]:
    """Return Engle and Ng's tests, which regress z^2 on the last residual's sign and size.

    Each bias is the t ratio in a regression of its own. The joint test is T R^2 from all three.
    """
    from scipy.special import stdtr

    products = np.reshape([_bias_products(series) for series in without_gaps(z)], (-1, 4, 4))
    scale = diagonal_scale(products)
    correlations = products / outer(scale, scale)
    varying = np.diagonal(products, axis1=1, axis2=2) > 0
    with_square = np.where(varying[:, :1] & varying[:, 1:], correlations[:, 0, 1:], np.nan)
    degrees = lengths[:, None] - 3
    ratios = with_square * np.sqrt(degrees / np.maximum(1 - with_square**2, 0))
    pvalues = 2 * stdtr(degrees, -np.abs(ratios))
    inverse, definite = invert_definite(correlations[:, 1:, 1:])
    r_squared = np.einsum("ni,nij,nj->n", with_square, inverse, with_square)
    joint = chi_square_test(np.where(definite, (lengths - 1) * r_squared, np.nan), len(_BIASES))
    each = {name: TestResult(ratios[:, i], pvalues[:, i]) for i, name in enumerate(_BIASES)}
    return {**each, "joint_bias": joint}


def _r_squared(series: Floats, lags: int) -> float:
    if len(series) - lags <= lags + 1:
        return np.nan
    products = _centred_products(sliding_window_view(series, len(series) - lags))
    if not (np.isfinite(products).all() and products[-1, -1] > 0):
        return np.nan
    scale = diagonal_scale(products[None])[0]
    correlations = products / np.outer(scale, scale)
    with_last = correlations[-1, :-1]
    return with_last @ np.linalg.lstsq(correlations[:-1, :-1], with_last)[0]


def _bias_products(series: Floats) -> Floats:
    last = series[:-1]
    variables = [series[1:] ** 2, last < 0, np.minimum(last, 0), np.maximum(last, 0)]
    return _centred_products(np.array(variables))


def _centred_products(variables: Floats) -> Floats:
    """Return the sums of products of variable x time, about the means."""
    count, length = variables.shape
    # The mean of equal numbers may round away from them, and a constant must come out as zero.
    constant = variables.min(axis=1) == variables.max(axis=1)
    means = np.where(constant, variables[:, 0], variables.mean(axis=1))
    products = np.zeros((count, count))
    size = max(_CELLS_PER_BLOCK // count, count)
    for first in range(0, length, size):
        block = variables[:, first : first + size] - means[:, None]
        products += block @ block.T
    return products


def by_permutation(
    result: TestResult, squares: Floats, lags: int, always: bool = True
) -> TestResult:
    """Replace a test's chi-square p-value, `always` or where fat tails make it mislead."""
    usual, permuted = result.pvalue, portmanteau_pvalues(result.statistic, squares, lags)
    misleads = (usual < _SIGNIFICANT) & (permuted > np.maximum(2 * usual, _DECISIVE))
    return result._replace(pvalue=np.where(always | misleads, permuted, usual))


def portmanteau_pvalues(statistics: Floats, values: Floats, lags: int) -> Floats:
    """Return the probability that n times the sum of squared autocorrelations exceeds each one.

    Args:
        statistics: One for each series.
        values: Series x time, with NaN where there is none.
    """
    pvalues = np.where(statistics <= 0, 1.0, np.nan)
    tested = np.flatnonzero((statistics > 0) & np.isfinite(statistics))
    for chunk in row_chunks(len(tested), max(values.shape[1], _LARGEST**2)):
        if len(rows := tested[chunk]):
            reach = np.sqrt(statistics[rows])[:, None]
            pvalues[rows] = _survival(*_correlation_cdf(values[rows], reach), reach, lags)
    return pvalues


def _jumps(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the jumps of root n times an autocorrelation, their rate, and its whole variance."""
    known = ~np.isnan(values)
    n = known.sum(axis=1, keepdims=True)
    centred = np.where(known, values - np.nansum(values, axis=1, keepdims=True) / n, 0.0)
    centred /= np.abs(centred).max(axis=1, keepdims=True)
    unit = centred / np.sqrt(np.vecdot(centred, centred))[:, None]
    count = min(_LARGEST, unit.shape[1])
    places = np.argpartition(-np.abs(unit), count - 1, axis=1)[:, :count]
    largest = np.take_along_axis(unit, places, axis=1)
    first, second = np.triu_indices(count, 1)
    variance = 1 - np.vecdot(unit**2, unit**2)[:, None]
    return np.sqrt(n) * largest[:, first] * largest[:, second], 2 / n, variance


def _correlation_cdf(values: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Return the distribution function at the edges of cells centred about 0, and their width."""
    jumps, rate, variance = _jumps(values)
    cells = _CORRELATION_CELLS
    half_range = reach + 2 * np.abs(jumps).max(axis=1, keepdims=True) + 8 * np.sqrt(variance)
    width = 2 * half_range / cells
    # Sharing each jump between the two nearest grid points keeps its mean.
    below, share = np.divmod(jumps / width, 1)
    offsets, counts = cells * np.arange(len(jumps))[:, None], np.zeros(len(jumps) * cells)
    for points, weights in ((below, 1 - share), (below + 1, share)):
        positions = points.astype(np.int64) % cells + offsets
        counts += np.bincount(positions.ravel(), weights.ravel(), len(counts))
    rates = rate * counts.reshape(-1, cells)

    grid, frequencies = np.fft.fftfreq(cells, 1 / cells), 2 * np.pi * np.fft.rfftfreq(cells)
    mean, spread = (np.vecdot(rates, grid**power)[:, None] for power in (1, 2))
    # Interpolating the distribution function adds the variance of a uniform cell.
    rest = np.maximum(variance / width**2 - spread - 1 / 12, _MIN_SD_IN_CELLS**2)
    transform = np.fft.rfft(rates)
    exponent = transform - transform[:, :1] + 1j * frequencies * mean - rest * frequencies**2 / 2
    masses = np.fft.fftshift(np.fft.irfft(np.exp(exponent)), axes=1)
    return np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0))), width


def _survival(cdf: Floats, width: Floats, reach: Floats, lags: int) -> Floats:
    """Return the probability that the squares of `lags` draws add up to more than `reach`^2."""

    def interpolated(x: Floats) -> Floats:
        below, share = np.divmod(x / width + (_CORRELATION_CELLS + 1) / 2, 1)
        low, high = (np.take_along_axis(cdf, below.astype(np.int64) + i, axis=1) for i in (0, 1))
        return low + share * (high - low)

    # Rounding each square to a cell must stay small beside its mean, however many are added.
    cells = _STATISTIC_CELLS * math.ceil(lags / 16)
    edges = reach * np.sqrt((np.arange(cells) + 0.5) / (cells - 0.5))
    masses = np.diff(interpolated(edges) - interpolated(-edges), axis=1, prepend=0.0)
    length = _PADDING * cells
    tilt = np.exp(-_TILT / length * np.arange(cells))
    sums = np.fft.irfft(np.fft.rfft(masses * tilt, length) ** lags, length)[:, :cells] / tilt
    return np.clip(1 - sums.sum(axis=1), _RESOLUTION, 1.0)
