"""CUSUM-of-squares statistics and the break date, on left-aligned rows padded with NaN.

The methods are "it" (Inclán and Tiao 1994), "kappa1" (Sansó, Aragó and Carrion-i-Silvestre 2004),
"kl" (Kokoszka and Leipus 2000) and "dpd" (De Pooter and van Dijk 2004).
"""

import numpy as np

from jaxvol._util.ragged import leading, left_aligned
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices

IID_METHODS = ("it", "kappa1")
MIN_RETURNS = 20
# Variation below this fraction of a series' size is rounding error.
_NO_VARIATION = 1e-12


def standardised(values: Floats, demean: bool) -> tuple[Floats, Indices, Statuses]:
    """Close the gaps and scale to a mean square of 1. A series that is unusable is all NaN."""
    rows, lengths = left_aligned(values)
    if not rows.shape[1]:
        rows = np.zeros((len(rows), 1))
    observed, size = leading(lengths, rows.shape[1]), np.abs(rows).max(axis=1)
    with np.errstate(all="ignore"):
        rows /= size[:, None]  # First, so that squares neither overflow nor vanish.
        centred = (rows - (rows.sum(axis=1) / lengths)[:, None]) * observed
        varies = np.abs(centred).max(axis=1) > _NO_VARIATION
        rows = centred if demean else rows
        rows /= np.sqrt(np.einsum("nt,nt->n", rows, rows) / lengths)[:, None]
    status = np.select(
        [np.isinf(size), lengths < MIN_RETURNS, ~varies],
        [Status.NON_FINITE, Status.TOO_SHORT, Status.CONSTANT],
        Status.CONVERGED,
    ).astype(np.int8)
    rows[~observed | (status != Status.CONVERGED)[:, None]] = np.nan
    return rows, lengths, status


def cusum_paths(
    rows: Floats, lengths: Indices, method: str, lags: int | None
) -> tuple[Floats, Indices]:
    """Return (C_k - k v) / sqrt(T w) for k from 1, and the lags in the long-run variance w.

    A path is NaN where the squares do not vary. For "dpd", pass standardised residuals.
    """
    with np.errstate(all="ignore"):
        squares = np.where(leading(lengths, rows.shape[1]), rows**2, 0.0)
        excess = squares / (squares.sum(axis=1) / lengths)[:, None] - 1
        excess *= leading(lengths, rows.shape[1])
        sum_sq = _lagged_products(excess, 0)
        bandwidths = _bandwidths(excess, sum_sq, lengths, method, lags)
        total = 2.0 * lengths if method == "it" else sum_sq + _bartlett_terms(excess, bandwidths)
        total[~(sum_sq > lengths * _NO_VARIATION**2)] = np.nan
        return excess.cumsum(axis=1) / np.sqrt(total)[:, None], bandwidths


def date_breaks(paths: Floats, lengths: Indices, min_distance: int) -> tuple[Floats, Indices]:
    """Return the statistic max |path| and the break date: its argmax k, the returns before it.

    At least `min_distance` returns lie on each side of the break.
    """
    sizes = np.where(leading(lengths - min_distance, paths.shape[1]), np.abs(paths), -1.0)
    sizes[:, : min_distance - 1] = -1.0
    maximum = sizes.max(axis=1)
    return np.where(maximum >= 0, maximum, np.nan), sizes.argmax(axis=1) + 1


def _lagged_products(rows: Floats, lag: int) -> Floats:
    return np.einsum("nt,nt->n", rows[:, lag:], rows[:, : rows.shape[1] - lag])


def _bandwidths(
    excess: Floats, sum_sq: Floats, lengths: Indices, method: str, lags: int | None
) -> Indices:
    if method in IID_METHODS:
        return np.zeros_like(lengths)
    if lags is not None:
        bandwidth = np.full(len(lengths), float(lags))
    elif method == "kl":
        bandwidth = 4 * (lengths / 100) ** (2 / 9)  # Newey and West (1994).
    else:  # The AR(1) plug-in of Andrews (1991).
        rho = _lagged_products(excess, 1) / sum_sq
        bandwidth = 1.1447 * np.cbrt(lengths * (2 * rho / (1 - rho**2)) ** 2)
    return np.clip(np.nan_to_num(bandwidth), 0, np.maximum(lengths - 1, 0)).astype(np.int64)


def _bartlett_terms(excess: Floats, lags: Indices) -> Floats:
    """Return the autocovariance terms of the Newey-West (1987) long-run variance, times T."""
    total = np.zeros(len(excess))
    for lag in range(1, lags.max(initial=0) + 1):
        total += 2 * np.maximum(1 - lag / (lags + 1), 0) * _lagged_products(excess, lag)
    return total
