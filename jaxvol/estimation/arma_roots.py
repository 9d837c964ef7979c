"""What the roots of fitted ARMA polynomials say against the fit."""

import numpy as np
from numpy.typing import NDArray

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.models.lags import Lags
from jaxvol.models.model import Model
from jaxvol.parallel.chunks import slices

# Fits to white noise stay below this in all but about 1% of series.
_DISTINCT = 20.0
_ON_THE_UNIT_CIRCLE = 1 - 1e-7


def cancelling_roots(model: Model, params: Floats, nobs: Indices) -> Mask:
    """Return whether an AR and an MA root are too close for a sample of this size to tell apart.

    The statistic approximates the likelihood ratio of that pair against none.
    """
    ar = _inverse_roots(model, params, "ar", model.mean.p)[:, :, None]
    ma = _inverse_roots(model, params, "ma", model.mean.q)[:, None, :]
    room = 1 - np.minimum(np.abs(ar), np.abs(ma)) ** 2
    close = nobs[:, None, None] * np.abs(ar - ma) ** 2 < _DISTINCT * room
    return np.asarray(close.any(axis=(1, 2)))


def non_invertible_ma(model: Model, params: Floats) -> Mask:
    roots = _inverse_roots(model, params, "ma", model.mean.q)
    return np.asarray((np.abs(roots) > _ON_THE_UNIT_CIRCLE).any(axis=1))


def _inverse_roots(model: Model, params: Floats, kind: str, lags: Lags) -> NDArray[np.complex128]:
    """Return series x root: the eigenvalues of the companion matrix, or NaN."""
    values = params[:, [model.param_names.index(f"{kind}[{lag}]") for lag in lags]]
    # A polynomial in a power of the lag operator, as a seasonal one is, has its roots in that.
    step = np.gcd.reduce(model.mean.p + model.mean.q)
    known, order = np.isfinite(values).all(axis=1), lags[-1] // step
    roots = np.full((len(params), order), np.nan, dtype=np.complex128)
    for chunk in slices(len(rows := np.flatnonzero(known)), order**2):
        companion = np.tile(np.eye(order, k=-1), (len(rows[chunk]), 1, 1))
        companion[:, 0, np.array(lags) // step - 1] = values[rows[chunk]] * (
            1 if kind == "ar" else -1
        )
        roots[rows[chunk]] = np.linalg.eigvals(companion)
    return roots
