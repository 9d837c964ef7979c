"""Forms of the Ljung-Box and ARCH-LM tests that keep their size on raw daily returns.

The first is the heteroskedasticity-robust form of Diebold (1986). The second is Engle's regression
on the exponential scores of Savage (1956), whose null distribution does not depend on the tails.
"""

import numpy as np

from jaxvol._util.ragged import autocorrelations, leading, left_aligned
from jaxvol._util.typing import Floats, Indices
from jaxvol.inference.diagnostics.residuals import TestResult, chi_square_test
from jaxvol.inference.diagnostics.serial_dependence import arch_lm


def autocorrelation_errors(aligned: Floats, lengths: Indices, lags: int) -> Floats:
    """Return series x lag of standard errors, which hold for any martingale difference."""
    width = aligned.shape[1]
    with np.errstate(all="ignore"):
        centred = aligned - (aligned.sum(axis=1) / lengths)[:, None]
        squares = np.where(leading(lengths, width), centred**2, 0.0)
        sums = [
            np.einsum("nt,nt->n", squares[:, lag:], squares[:, : max(width - lag, 0)])
            for lag in range(1, lags + 1)
        ]
        return np.sqrt(np.column_stack(sums)) / squares.sum(axis=1)[:, None]


def robust_ljung_box(values: Floats, lags: int) -> TestResult:
    """Sum the squared autocorrelations of series x time, each over its own variance."""
    aligned, lengths = left_aligned(values)
    errors = autocorrelation_errors(aligned, lengths, lags)
    ratios = autocorrelations(aligned, lengths, lags) / errors
    return chi_square_test(np.sum(ratios**2, axis=1), lags)


def rank_arch_lm(squares: Floats, lengths: Indices, lags: int) -> TestResult:
    """Replace each square by the exponential quantile at its rank, and run the ARCH-LM test."""
    from scipy.stats import rankdata

    missing = np.isnan(squares)
    ranks = np.where(missing, np.nan, rankdata(np.where(missing, np.inf, squares), axis=1))
    return arch_lm(-np.log1p(-ranks / (lengths[:, None] + 1)), lengths, lags)
