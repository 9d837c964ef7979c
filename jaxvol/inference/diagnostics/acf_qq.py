"""The ACF, PACF and QQ plot data of the standardised residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.limits import require_cells
from jaxvol._util.ragged import hazen_quantiles, row_chunks
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_count
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.strategy import fitted_distribution
from jaxvol.inference.diagnostics.residuals import usable
from jaxvol.inference.diagnostics.serial_dependence import correlogram

_TRANSFORMS: dict[str, Callable[[Floats], Floats]] = {
    "residuals": np.asarray,
    "squares": np.square,
    "absolute": np.abs,
}
_BATCH_POINTS = 100


class QQ(NamedTuple):
    """The fitted distribution's quantiles and the residuals', each as series x probability."""

    theoretical: FrameOrSeries
    sample: FrameOrSeries


def acf(fitted: FittedState, lags: int, of: str) -> FrameOrSeries:
    """Return autocorrelations, as series x lag from 1."""
    return _by_lag(fitted, _correlations(fitted, lags, of))


def pacf(fitted: FittedState, lags: int, of: str) -> FrameOrSeries:
    """Return partial autocorrelations by the Yule-Walker equations, as series x lag from 1."""
    return _by_lag(fitted, _durbin_levinson(_correlations(fitted, lags, of)))


def qq(fitted: FittedState, points: int | None) -> QQ:
    """Return quantiles at the probabilities (i - 1/2) / points, for i from 1 to `points`.

    By default one series gets a point for each residual, and a batch gets 100.
    """
    z = fitted.std_residuals
    default = int(np.count_nonzero(~np.isnan(z))) if fitted.data.single else _BATCH_POINTS
    points = default if points is None else require_count("points", points)
    require_cells(series=len(z), points=points)
    levels = (np.arange(points) + 0.5) / points
    theoretical, sample = np.full((2, len(z), points), np.nan)
    for chunk in row_chunks(*z.shape):
        rows = chunk.start + np.flatnonzero(usable(z[chunk]))
        if len(rows):
            theoretical[rows] = fitted_distribution(fitted, rows).quantile(levels[None])
            sample[rows] = hazen_quantiles(np.sort(z[rows], axis=1), levels)
    labels = pd.Index(levels, name="probability")
    return QQ(*(fitted.data.by_column(values, labels) for values in (theoretical, sample)))


def _correlations(fitted: FittedState, lags: int, of: str) -> Floats:
    lags = require_count("lags", lags)
    require_cells(series=len(fitted.in_sample.names), lags=lags)
    require_choice("of", of, _TRANSFORMS)
    z = fitted.std_residuals
    with np.errstate(all="ignore"):
        chunks = (_TRANSFORMS[of](z[rows]) for rows in row_chunks(*z.shape))
        return np.vstack([correlogram(chunk, lags) for chunk in chunks])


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


def _by_lag(fitted: FittedState, values: Floats) -> FrameOrSeries:
    return fitted.data.by_column(values, pd.RangeIndex(1, values.shape[1] + 1, name="lag"))
