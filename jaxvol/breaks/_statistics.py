"""CUSUM-of-squares statistics, on rows whose values come first and whose NaNs come last."""

import numpy as np

from jaxvol._util.ragged import leading, left_aligned
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices

METHODS = ("it", "kappa1", "kl", "dpd")
MIN_RETURNS = 20
# Variation below this share of a series' size is rounding error.
_NO_VARIATION = 1e-12


def standardised(values: Floats, demean: bool) -> tuple[Floats, Indices, Statuses]:
    """Close the gaps and scale to a mean square of 1. A series that is unusable is all NaN."""
    rows, lengths = left_aligned(values)
    if not rows.shape[1]:
        rows = np.zeros((len(rows), 1))
    live, size = leading(lengths, rows.shape[1]), np.abs(rows).max(axis=1)
    with np.errstate(all="ignore"):
        rows /= size[:, None]  # First, so that squares neither overflow nor vanish.
        centred = (rows - (rows.sum(axis=1) / lengths)[:, None]) * live
        varies = np.abs(centred).max(axis=1) > _NO_VARIATION
        rows = centred if demean else rows
        rows /= np.sqrt(np.einsum("nt,nt->n", rows, rows) / lengths)[:, None]
    status = np.select(
        [np.isinf(size), lengths < MIN_RETURNS, ~varies],
        [Status.NON_FINITE, Status.TOO_SHORT, Status.CONSTANT],
        Status.CONVERGED,
    ).astype(np.int8)
    rows[~live | (status != Status.CONVERGED)[:, None]] = np.nan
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
        spread = _lagged_products(excess, 0)
        used = _bandwidths(excess, spread, lengths, method, lags)
        total = 2.0 * lengths if method == "it" else spread + _bartlett_terms(excess, used)
        total[~(spread > lengths * _NO_VARIATION**2)] = np.nan
        return excess.cumsum(axis=1) / np.sqrt(total)[:, None], used


def peaks(paths: Floats, lengths: Indices, margin: int) -> tuple[Floats, Indices]:
    """Return each path's greatest size, and how many values precede the break that it marks.

    At least `margin` values lie on each side.
    """
    sizes = np.where(leading(lengths - margin, paths.shape[1]), np.abs(paths), -1.0)
    sizes[:, : margin - 1] = -1.0
    greatest = sizes.max(axis=1)
    return np.where(greatest >= 0, greatest, np.nan), sizes.argmax(axis=1) + 1


def _lagged_products(rows: Floats, lag: int) -> Floats:
    return np.einsum("nt,nt->n", rows[:, lag:], rows[:, : rows.shape[1] - lag])


def _bandwidths(
    excess: Floats, spread: Floats, lengths: Indices, method: str, lags: int | None
) -> Indices:
    if method in ("it", "kappa1"):
        return np.zeros_like(lengths)
    if lags is not None:
        wanted = np.full(len(lengths), float(lags))
    elif method == "kl":
        wanted = 4 * (lengths / 100) ** (2 / 9)
    else:
        first = _lagged_products(excess, 1) / spread
        wanted = 1.1447 * np.cbrt(lengths * (2 * first / (1 - first**2)) ** 2)
    return np.clip(np.nan_to_num(wanted), 0, np.maximum(lengths - 1, 0)).astype(np.int64)


def _bartlett_terms(excess: Floats, lags: Indices) -> Floats:
    total = np.zeros(len(excess))
    for lag in range(1, lags.max(initial=0) + 1):
        total += 2 * np.maximum(1 - lag / (lags + 1), 0) * _lagged_products(excess, lag)
    return total
