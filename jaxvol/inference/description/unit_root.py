"""The augmented Dickey-Fuller test (Said and Dickey 1984), with a constant and lags by AIC."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyval

from jaxvol._util.typing import Floats

# MacKinnon (1994): the p-value's normal score, as polynomials in the statistic on each side of
# `_KNOT`. They are monotone only within `_RANGE`, beyond which the p-value is 0 or 1.
_LEFT, _RIGHT = (2.1659, 1.4412, 0.038269), (1.7339, 0.93202, -0.12745, -0.010368)
_KNOT, _RANGE = -1.61, (-18.83, 2.74)
# A variable that keeps less than this share of its size, given those before it, is collinear.
_COLLINEAR = 1e-6
_ROUNDING = 1e-9


class DickeyFuller(NamedTuple):
    statistic: float
    lags: float


def dickey_fuller(series: Floats, robust: bool) -> DickeyFuller:
    """Return the lagged level's t ratio, with White's standard error if `robust`, or else NaN."""
    if np.ptp(np.diff(series)) <= _ROUNDING * np.ptp(series):  # A straight line.
        return DickeyFuller(np.nan, np.nan)
    # The rule of Schwert (1989), less what a short series cannot afford.
    most = min(math.ceil(12 * (len(series) / 100) ** 0.25), len(series) // 2 - 2)
    try:
        lags = _lags_by_aic(_variables(series, most))
        return DickeyFuller(_t_ratio(_variables(series, lags), robust), lags)
    except np.linalg.LinAlgError:
        return DickeyFuller(np.nan, np.nan)


def mackinnon_pvalue(statistic: Floats) -> Floats:
    from scipy.special import ndtr

    score = np.where(statistic <= _KNOT, polyval(statistic, _LEFT), polyval(statistic, _RIGHT))
    return np.select([statistic < _RANGE[0], statistic > _RANGE[1]], [0.0, 1.0], ndtr(score))


def _variables(series: Floats, lags: int) -> Floats:
    """Return variable x time, about the means: the level, the lagged changes, then the change."""
    count = len(series) - 1 - lags
    changes = sliding_window_view(np.diff(series), count)
    variables = np.vstack([series[lags:-1], changes[:-1][::-1], changes[-1]])
    variables -= variables.mean(axis=1, keepdims=True)
    return variables


def _lags_by_aic(variables: Floats) -> int:
    """Compare every order on the same rows. One Cholesky factor holds all their residual sums."""
    gram = variables @ variables.T
    # The ridge lets a periodic or sparse series reach `_t_ratio`, which judges the chosen order.
    factor = np.linalg.cholesky(gram + _COLLINEAR**2 * np.diag(np.diagonal(gram) + gram[-1, -1]))
    residual_sums = np.cumsum(factor[-1, ::-1] ** 2)[::-1][1:]
    criteria = variables.shape[1] * np.log(residual_sums) + 2 * np.arange(len(residual_sums))
    return int(criteria.argmin())


def _t_ratio(variables: Floats, robust: bool) -> float:
    x, y = variables[:-1], variables[-1]
    gram = variables @ variables.T
    if np.any(np.diagonal(np.linalg.cholesky(gram)) <= _COLLINEAR * np.sqrt(np.diagonal(gram))):
        raise np.linalg.LinAlgError("The regression is collinear, or fits exactly.")
    inverse = np.linalg.inv(gram[:-1, :-1])
    coefficients = inverse @ gram[-1, :-1]
    squares = (y - coefficients @ x) ** 2
    degrees = len(y) - len(x) - 1
    meat = (inverse[0] @ x) ** 2 @ squares * len(y) if robust else inverse[0, 0] * squares.sum()
    return coefficients[0] / np.sqrt(meat / degrees)
