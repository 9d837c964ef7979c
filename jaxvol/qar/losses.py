"""The losses of fitted or forecast quantiles."""

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.qar.design_matrix import DesignMatrix


def check_loss(residuals: Floats, taus: Floats) -> Floats:
    """Return the check (pinball) loss of Koenker and Bassett (1978), for ... x tau x time."""
    return residuals * (taus[:, None] - (residuals < 0))


def losses(
    design: DesignMatrix, taus: Floats, coefficients: Floats, rows: slice = slice(None)
) -> Floats:
    """Return the count, RMSE, MAPE and mean check loss, each series x tau."""
    found = np.empty((4, len(design.nobs), len(taus)))
    for chunk in design.data.chunks():
        part = design.take(chunk)
        y, errors = part.data.values[:, None, rows], part.residuals(coefficients[chunk])[:, :, rows]
        with np.errstate(all="ignore"):
            percentages = np.where(y == 0, np.nan, 100 * np.abs(errors / y))
            terms = errors**2, percentages, check_loss(errors, taus)
            counts = [np.count_nonzero(~np.isnan(term), axis=2) for term in terms]
            mse, mape, check = np.array([np.nansum(term, axis=2) for term in terms]) / counts
        found[:, chunk] = counts[0], np.sqrt(mse), mape, check
    return found
