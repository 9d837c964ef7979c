"""The tests of Ljung and Box (1978), ARCH-LM (Engle 1982) and sign bias (Engle and Ng 1993)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol._util.linalg import diagonal_scale, invert_definite, outer
from jaxvol._util.ragged import autocorrelations, left_aligned
from jaxvol._util.typing import Floats, Indices
from jaxvol.inference.diagnostics.permutation_tail import portmanteau_pvalues
from jaxvol.inference.diagnostics.residuals import TestResult, chi_square_test, usable, without_gaps

_BIASES = ("sign_bias", "negative_size_bias", "positive_size_bias")
_SIGNIFICANT, _DECISIVE = 0.05, 1e-6
_CELLS_PER_BLOCK = 100_000


def correlogram(values: Floats, lags: int) -> Floats:
    """Return series x lag, NaN for a series that is not usable and at lags that it cannot reach."""
    correlations = np.full((len(values), lags), np.nan)
    rows = usable(values)
    correlations[rows] = autocorrelations(*left_aligned(values[rows]), lags)
    return correlations


def ljung_box(values: Floats, lengths: Indices, lags: int, lost: Floats | int = 0) -> TestResult:
    """The p-value is chi-square, less the `lost` degrees of freedom, or NaN if none is left."""
    terms = correlogram(values, lags) ** 2 / (lengths[:, None] - np.arange(1, lags + 1))
    degrees = np.where(lags - lost >= 1, lags - lost, np.nan)
    return chi_square_test(lengths * (lengths + 2) * terms.sum(axis=1), degrees)


def by_permutation(
    result: TestResult, squares: Floats, lags: int, always: bool = True
) -> TestResult:
    """Replace a test's chi-square p-value, `always` or where fat tails make it mislead."""
    usual, permuted = result.pvalue, portmanteau_pvalues(result.statistic, squares, lags)
    misleads = (usual < _SIGNIFICANT) & (permuted > np.maximum(2 * usual, _DECISIVE))
    return result._replace(pvalue=np.where(always | misleads, permuted, usual))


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
