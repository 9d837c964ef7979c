"""The location and location-scale null models of the constancy tests, and their bootstrap."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import solve_semidefinite, times
from jaxvol._util.typing import Floats
from jaxvol.qar.design_matrix import DesignMatrix
from jaxvol.qar.regressions import Regression

NULLS = ("location", "location-scale")

# A linear scale can fall below zero, so it is kept above this fraction of its mean.
_MIN_SCALE = 0.1


class NullFit(NamedTuple):
    """`y = x'location + x'scale u`, fitted to each of a batch. The scale has a mean of 1."""

    location: Floats
    scale: Floats
    scales: Floats  # Each row's x'scale.
    errors: Floats  # Each row's u.


def fit_null(batch: Regression, null: str) -> NullFit:
    """Fit batch x row (x regressor) by least squares: of y, and then of the residuals' sizes."""
    x, y = batch
    means = x.mean(axis=1)
    centred = x[:, :, 1:] - means[:, None, 1:]
    gram = centred.mT @ centred

    def least_squares(target: Floats) -> Floats:
        slopes = solve_semidefinite(gram, np.einsum("bti,bt->bi", centred, target))
        return np.column_stack([target.mean(axis=1) - np.vecdot(slopes, means[:, 1:]), slopes])

    location = least_squares(y)
    residuals = y - times(x, location)
    if null == "location":
        return NullFit(location, np.eye(x.shape[2])[[0] * len(x)], np.ones_like(y), residuals)
    sizes = np.abs(residuals)
    scale = least_squares(sizes / sizes.mean(axis=1, keepdims=True))
    scales = np.maximum(times(x, scale), _MIN_SCALE)
    return NullFit(location, scale, scales, residuals / scales)


def replicates(
    design: DesignMatrix, series: int, null: NullFit, count: int, rng: np.random.Generator
) -> Regression:
    """Rebuild a series `count` times, from errors whose ranks are mirrored at random.

    Each error stays, or swaps for the one as far from the other end. This wild bootstrap keeps
    their distribution, skewed or not, and the dates of large errors, which keeps any GARCH.
    """
    from scipy.signal import lfilter

    location, scale, _, errors = (each[0] for each in null)
    order, mirrored = np.argsort(errors), np.empty_like(errors)
    mirrored[order] = errors[order[::-1]]
    drawn = np.where(rng.random((count, len(errors))) < 0.5, errors, mirrored)

    lags, first = design.mean.p, design.mean.hold_back
    presample = design.returns(series)[:first]
    regressors = design.data.regressors[design.rows(series)]
    level, base_scale = (c[0] + regressors @ c[1 + len(lags) :] for c in (location, scale))
    slopes, scale_slopes = np.zeros((2, first))
    slopes[np.subtract(lags, 1, dtype=int)] = location[1 : 1 + len(lags)]
    scale_slopes[np.subtract(lags, 1, dtype=int)] = scale[1 : 1 + len(lags)]
    y = np.hstack([np.tile(presample, (count, 1)), np.empty_like(drawn)])
    if scale_slopes.any():
        for t, innovations in enumerate(drawn.T):
            past = y[:, t : t + first][:, ::-1]
            size = np.maximum(base_scale[t] + past @ scale_slopes, _MIN_SCALE)
            y[:, first + t] = level[t] + past @ slopes + size * innovations
    else:
        # The same recursion, which with a fixed scale is a linear filter.
        inputs = level + np.maximum(base_scale, _MIN_SCALE) * drawn
        inputs[:, :first] += np.convolve(slopes, presample)[first - 1 :] if first else 0.0
        y[:, first:] = lfilter([1.0], np.append(1.0, -slopes), inputs)
    return design.regression_of(y, regressors)
