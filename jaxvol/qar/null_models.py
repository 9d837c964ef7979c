"""The null hypotheses of a test of constancy, and series that are drawn under them."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import solve_semidefinite, times
from jaxvol._util.typing import Floats
from jaxvol.qar.design_matrix import DesignMatrix
from jaxvol.qar.regressions import Regression

NULLS = ("location", "location-scale")

# A linear scale can fall below zero, so it is kept above this share of its mean.
_MIN_SCALE = 0.1


class Null(NamedTuple):
    """`y = x'location + x'scale u`, fitted to each of a batch. The scale has a mean of 1.

    Attributes:
        scales, errors: Each row's scale and its u.
    """

    location: Floats
    scale: Floats
    scales: Floats
    errors: Floats


def fit_null(batch: Regression, null: str) -> Null:
    """Fit batch x row (x regressor) by least squares: of y, and then of the residuals' sizes."""
    x, y = batch
    means = x.mean(axis=1)
    centred = x[:, :, 1:] - means[:, None, 1:]
    gram = centred.transpose(0, 2, 1) @ centred

    def least_squares(target: Floats) -> Floats:
        slopes = solve_semidefinite(gram, np.einsum("bti,bt->bi", centred, target))
        return np.column_stack([target.mean(axis=1) - np.vecdot(slopes, means[:, 1:]), slopes])

    location = least_squares(y)
    residuals = y - times(x, location)
    if null == "location":
        return Null(location, np.eye(x.shape[2])[[0] * len(x)], np.ones_like(y), residuals)
    sizes = np.abs(residuals)
    scale = least_squares(sizes / sizes.mean(axis=1, keepdims=True))
    scales = np.maximum(times(x, scale), _MIN_SCALE)
    return Null(location, scale, scales, residuals / scales)


def replicates(
    design: DesignMatrix, series: int, null: Null, count: int, rng: np.random.Generator
) -> Regression:
    """Rebuild a series `count` times, from errors whose ranks are mirrored at random.

    Each error stays, or swaps for the one as far from the other end. That keeps their law, skewed
    or not, and it keeps large errors on the days that had them, which keeps any GARCH.
    """
    from scipy.signal import lfilter

    location, scale, _, errors = (each[0] for each in null)
    order, mirrored = np.argsort(errors), np.empty_like(errors)
    mirrored[order] = errors[order[::-1]]
    drawn = np.where(rng.random((count, len(errors))) < 0.5, errors, mirrored)

    lags, first = design.mean.p, design.mean.hold_back
    head, regressors = design.returns(series)[:first], design.data.regressors[design.days(series)]
    level, spread = (c[0] + regressors @ c[1 + len(lags) :] for c in (location, scale))
    slopes, responses = np.zeros((2, first))
    slopes[np.subtract(lags, 1, dtype=int)] = location[1 : 1 + len(lags)]
    responses[np.subtract(lags, 1, dtype=int)] = scale[1 : 1 + len(lags)]
    y = np.hstack([np.tile(head, (count, 1)), np.empty_like(drawn)])
    if responses.any():
        for t, shocks in enumerate(drawn.T):
            past = y[:, t : t + first][:, ::-1]
            size = np.maximum(spread[t] + past @ responses, _MIN_SCALE)
            y[:, first + t] = level[t] + past @ slopes + size * shocks
    else:
        # The same recursion, which with a fixed scale is a linear filter.
        shocks = level + np.maximum(spread, _MIN_SCALE) * drawn
        shocks[:, :first] += np.convolve(slopes, head)[first - 1 :] if first else 0.0
        y[:, first:] = lfilter([1.0], np.append(1.0, -slopes), shocks)
    return design.regression_of(y, regressors)
