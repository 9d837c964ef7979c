"""Inference from estimates that are asymptotically normal."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_probability


def std_errors_from(covariances: Floats) -> Floats:
    """Return series x parameter, with NaN for a negative variance."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


def wald_pvalues(estimates: Any, std_errors: Any) -> Any:
    """Return two-sided p-values of the hypotheses that each estimate is zero."""
    from scipy.special import ndtr  # Slow to import, and most runs never need it.

    with np.errstate(all="ignore"):
        return 2 * ndtr(-np.abs(estimates / std_errors))


def critical_value(level: float) -> float:
    """Return the standard errors that an interval of coverage `level` spans on each side."""
    return NormalDist().inv_cdf((1 + require_probability("level", level)) / 2)
