"""Correlations over time."""

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.multivariate.state import CovarianceState


def mean_correlations(state: CovarianceState, places: Indices) -> Floats:
    """Return each day's mean correlation over the pairs of these members that have returns."""
    places = np.sort(places)
    present = ~np.isnan(state.residuals[places])
    counts = present.sum(axis=0)
    sums = state.filter.take(places).variances(present.astype(float)) - counts
    return sums / np.where(counts > 1, counts * (counts - 1), np.nan)
