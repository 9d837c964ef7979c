"""Which residuals can be tested, and the result of a test."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask

# No test here says anything about fewer residuals than this.
MIN_RESIDUALS = 10


class TestResult(NamedTuple):
    statistic: Floats
    pvalue: Floats


def usable(z: Floats) -> Mask:
    """Return whether each row is long enough, finite and not constant."""
    long_enough = np.count_nonzero(~np.isnan(z), axis=1) >= MIN_RESIDUALS
    varies = np.fmax.reduce(z, axis=1, initial=-np.inf) > np.fmin.reduce(z, axis=1, initial=np.inf)
    return long_enough & ~np.isinf(z).any(axis=1) & varies


def without_gaps(z: Floats) -> list[Floats]:
    """Return each row less its NaNs."""
    return [row[~np.isnan(row)] for row in z]


def chi_square_test(statistic: Floats, degrees: int | Indices | Floats) -> TestResult:
    from scipy.special import chdtrc

    return TestResult(statistic, chdtrc(degrees, statistic))
