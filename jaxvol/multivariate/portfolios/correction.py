"""Scaling a portfolio's volatility by how far off its past forecasts were."""

import math

import numpy as np

from jaxvol._util.typing import Floats

_HALF_LIFE = 126
# In corrected standard deviations, so that a bad tick does not raise a year of forecasts.
_LARGEST_ERROR = 6.0


def correction_factors(errors: Floats) -> Floats:
    """Return a factor for each day and the next after, from the standardised errors before it.

    It is their exponentially weighted root mean square, shrunk towards 1 by its sampling error,
    as in James and Stein (1961). So forecasts that are right are mostly left as they are.
    """
    decay, factors = 0.5 ** (1 / _HALF_LIFE), np.ones(len(errors) + 1)
    squares = fourths = weights = squared_weights = 0.0
    for day, error in enumerate(errors.tolist()):
        factors[day + 1] = factors[day]
        if not math.isfinite(error):
            continue
        square = min(error**2, (_LARGEST_ERROR * max(factors[day], 1.0)) ** 2)
        squares, fourths = decay * squares + square, decay * fourths + square**2
        weights, squared_weights = decay * weights + 1, decay**2 * squared_weights + 1
        if squares and weights > 10 and (bias := math.log(squares / weights) / 2):
            kurtosis = max(fourths * weights / squares**2, 3.0)
            noise = (kurtosis - 1) / 4 * squared_weights / weights**2
            factors[day + 1] = math.exp(bias * max(1 - noise / bias**2, 0.0))
    return factors
