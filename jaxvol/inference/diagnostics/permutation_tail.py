"""P-values of portmanteau statistics that hold under heavy tails, as of squared residuals.

An autocorrelation of such values is far from normal even in long samples: it jumps whenever two
outliers happen to lie that lag apart. Under random permutations of the values, each pair does so
with probability 2 / n. So the autocorrelation is nearly compound Poisson in the products of the
largest values, plus a normal rest, and nearly independent of those at other lags. Its distribution,
and that of the sum of squares over lags, are computed by FFT. Under light tails the result is near
the chi-square's.
"""

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats

_LARGEST = 48
_CORRELATION_CELLS, _STATISTIC_CELLS = 1024, 256
# A normal density this many cells wide leaves no ripples in the transform.
_MIN_SD_IN_CELLS = 2.5
# Zero padding and exponential tilting keep large sums from wrapping round (aliasing).
_PADDING, _TILT = 4, 24.0
# Rounding hides anything smaller.
_RESOLUTION = 1e-10


def portmanteau_pvalues(statistics: Floats, values: Floats, lags: int) -> Floats:
    """Return the probability that n times the sum of squared autocorrelations exceeds each one.

    Args:
        statistics: One for each series.
        values: Series x time, with NaN where there is none.
    """
    pvalues = np.where(statistics <= 0, 1.0, np.nan)
    tested = np.flatnonzero((statistics > 0) & np.isfinite(statistics))
    for chunk in row_chunks(len(tested), max(values.shape[1], _LARGEST**2)):
        if len(rows := tested[chunk]):
            reach = np.sqrt(statistics[rows])[:, None]
            pvalues[rows] = _survival(*_correlation_cdf(values[rows], reach), reach, lags)
    return pvalues


def _jumps(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the jumps of root n times an autocorrelation, their rate, and its whole variance."""
    known = ~np.isnan(values)
    n = known.sum(axis=1, keepdims=True)
    centred = np.where(known, values - np.nansum(values, axis=1, keepdims=True) / n, 0.0)
    centred /= np.abs(centred).max(axis=1, keepdims=True)
    unit = centred / np.sqrt(np.vecdot(centred, centred))[:, None]
    count = min(_LARGEST, unit.shape[1])
    places = np.argpartition(-np.abs(unit), count - 1, axis=1)[:, :count]
    largest, (first, second) = np.take_along_axis(unit, places, axis=1), np.triu_indices(count, 1)
    variance = 1 - np.vecdot(unit**2, unit**2)[:, None]
    return np.sqrt(n) * largest[:, first] * largest[:, second], 2 / n, variance


def _correlation_cdf(values: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Return the distribution function at the edges of cells centred about 0, and their width."""
    (jumps, rate, variance), cells = _jumps(values), _CORRELATION_CELLS
    half_range = reach + 2 * np.abs(jumps).max(axis=1, keepdims=True) + 8 * np.sqrt(variance)
    width = 2 * half_range / cells
    # Sharing each jump between the two nearest grid points keeps its mean.
    below, share = np.divmod(jumps / width, 1)
    offsets, counts = cells * np.arange(len(jumps))[:, None], np.zeros(len(jumps) * cells)
    for points, weights in ((below, 1 - share), (below + 1, share)):
        positions = points.astype(np.int64) % cells + offsets
        counts += np.bincount(positions.ravel(), weights.ravel(), len(counts))
    rates = rate * counts.reshape(-1, cells)

    grid, frequencies = np.fft.fftfreq(cells, 1 / cells), 2 * np.pi * np.fft.rfftfreq(cells)
    mean, spread = (np.vecdot(rates, grid**power)[:, None] for power in (1, 2))
    # Interpolating the distribution function adds the variance of a uniform cell.
    rest = np.maximum(variance / width**2 - spread - 1 / 12, _MIN_SD_IN_CELLS**2)
    transform = np.fft.rfft(rates)
    exponent = transform - transform[:, :1] + 1j * frequencies * mean - rest * frequencies**2 / 2
    masses = np.fft.fftshift(np.fft.irfft(np.exp(exponent)), axes=1)
    return np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0))), width


def _survival(cdf: Floats, width: Floats, reach: Floats, lags: int) -> Floats:
    """Return the probability that the squares of `lags` draws add up to more than `reach`^2."""

    def interpolated(x: Floats) -> Floats:
        below, share = np.divmod(x / width + (_CORRELATION_CELLS + 1) / 2, 1)
        low, high = (np.take_along_axis(cdf, below.astype(np.int64) + i, axis=1) for i in (0, 1))
        return low + share * (high - low)

    # Rounding each square to a cell must stay small beside its mean, however many are added.
    cells = _STATISTIC_CELLS * -(-lags // 16)
    edges = reach * np.sqrt((np.arange(cells) + 0.5) / (cells - 0.5))
    masses = np.diff(interpolated(edges) - interpolated(-edges), axis=1, prepend=0.0)
    length = _PADDING * cells
    tilt = np.exp(-_TILT / length * np.arange(cells))
    sums = np.fft.irfft(np.fft.rfft(masses * tilt, length) ** lags, length)[:, :cells] / tilt
    return np.clip(1 - sums.sum(axis=1), _RESOLUTION, 1.0)
