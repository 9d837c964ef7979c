"""The residuals that can be tested."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask

# No test here says anything about fewer residuals than this.
MIN_RESIDUALS = 10


class Outcome(NamedTuple):
    """A test's result for each series."""

    statistic: Floats
    pvalue: Floats


def varies(values: Floats) -> Mask:
    """Return whether each row holds two different numbers, NaN aside."""
    highest = np.fmax.reduce(values, axis=1, initial=-np.inf)
    return highest > np.fmin.reduce(values, axis=1, initial=np.inf)


def usable(z: Floats) -> Mask:
    """Return whether each row is long enough, finite and not constant."""
    long_enough = np.count_nonzero(~np.isnan(z), axis=1) >= MIN_RESIDUALS
    return long_enough & ~np.isinf(z).any(axis=1) & varies(z)


def without_gaps(z: Floats) -> list[Floats]:
    """Return each row less its NaNs."""
    return [row[~np.isnan(row)] for row in z]


def chi_square_outcome(statistic: Floats, degrees: int | Indices) -> Outcome:
    from scipy.special import chdtrc

    return Outcome(statistic, chdtrc(degrees, statistic))
