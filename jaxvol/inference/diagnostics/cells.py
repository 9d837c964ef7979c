"""The cells of Pearson's chi-square test of the fitted distribution."""

import numpy as np
import pandas as pd

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.strategy import fitted_distribution
from jaxvol.inference.diagnostics.goodness_of_fit import _MIN_EXPECTED, CUTS
from jaxvol.inference.diagnostics.residuals import usable


def chi_square_cells(fitted: FittedState) -> pd.DataFrame:
    """Return rows (series, cell): lower, upper, observed, expected and contribution.

    Cells are pooled as in the test, so a series' contributions sum to its statistic. A series that
    is not tested has one cell, of NaN.
    """
    z = fitted.std_residuals
    observed, expected = np.full((2, len(z), len(CUTS) + 1), np.nan)
    for chunk in row_chunks(*z.shape):
        rows = chunk.start + np.flatnonzero(usable(z[chunk]))
        if len(rows):
            observed[rows] = np.sum(z[rows, :, None] <= (*CUTS, np.inf), axis=1)
            counts = observed[rows, -1:]
            expected[rows] = np.hstack([counts * mean_cdf(fitted, rows, np.array(CUTS)), counts])

    kept, so_far = np.ones(expected.shape, dtype=bool), np.zeros(len(z))
    for i, below in enumerate(expected.T[:-1]):
        kept[:, i] = np.minimum(below - so_far, expected[:, -1] - below) >= _MIN_EXPECTED
        so_far = np.where(kept[:, i], below, so_far)
    numbers = kept.cumsum(axis=1)[kept]

    def previous(values: Floats, start: float) -> Floats:
        return np.where(numbers == 1, start, np.roll(values, 1))

    upper = np.broadcast_to((*CUTS, np.inf), kept.shape)[kept]
    counts, means = (each[kept] - previous(each[kept], 0.0) for each in (observed, expected))
    columns = {
        "lower": previous(upper, -np.inf),
        "upper": upper,
        "observed": counts,
        "expected": means,
        "contribution": (counts - means) ** 2 / means,
    }
    labels = fitted.data.rows_for(pd.RangeIndex(1, len(CUTS) + 2, name="cell"))
    return pd.DataFrame(columns, labels[kept.shape[1] * np.nonzero(kept)[0] + numbers - 1])


def mean_cdf(fitted: FittedState, series: Indices, points: Floats) -> Floats:
    """Return series x point. With regimes the distribution varies in time, and is averaged."""
    scored, cdf = ~np.isnan(fitted.std_residuals[series]), fitted_distribution(fitted, series).cdf
    each = (np.broadcast_to(cdf(point), scored.shape) for point in points.tolist())
    return np.column_stack([np.mean(values, axis=1, where=scored) for values in each])
