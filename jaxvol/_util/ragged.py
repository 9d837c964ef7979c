"""Series with gaps, each taken as its non-missing values in order."""

import zlib
from collections.abc import Iterator

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask

# NumPy code holds about ten copies of a chunk, which at this size stay in the processor's cache.
_CELLS_IN_CACHE = 150_000


def row_chunks(count: int, length: int) -> Iterator[slice]:
    """Split rows into small chunks. No rows make one empty chunk."""
    size = max(_CELLS_IN_CACHE // max(length, 1), 1)
    return (slice(first, min(first + size, count)) for first in range(0, max(count, 1), size))


def own_generator(series: Floats, seed: int, *numbers: int) -> np.random.Generator:
    """Return draws that differ between series, whatever their units and their place in a table."""
    rises = np.packbits(series[1:] > series[:-1])
    return np.random.default_rng([seed, zlib.crc32(rises.tobytes()), *numbers])


def leading(lengths: Indices, width: int) -> Mask:
    return np.arange(width) < lengths[:, None]


def left_packed(values: Floats, known: Mask) -> Floats:
    """Move each series' known values to its start, and fill the rest with zeros."""
    packed = np.zeros(known.shape)
    packed[leading(known.sum(axis=1), known.shape[1])] = values[known]
    return packed


def left_aligned(values: Floats) -> tuple[Floats, Indices]:
    """Return the series with the gaps closed and zeros after each end, and their lengths."""
    # Not cut to the longest: the rounding of a sum over a row would then depend on its neighbours.
    present = ~np.isnan(values)
    return left_packed(values, present), np.count_nonzero(present, axis=1)


def autocorrelations(aligned: Floats, lengths: Indices, lags: int) -> Floats:
    """Return series x lag, from 1. They are NaN for a series that is constant or too short."""
    live = leading(lengths, aligned.shape[1])
    with np.errstate(all="ignore"):
        centred = np.where(live, aligned - (aligned.sum(axis=1) / lengths)[:, None], 0.0)
        sums = [
            np.einsum("nt,nt->n", centred[:, lag:], centred[:, : max(centred.shape[1] - lag, 0)])
            for lag in range(lags + 1)
        ]
        correlations = np.column_stack(sums[1:]) / sums[0][:, None]
    return np.where(np.arange(1, lags + 1) < lengths[:, None], correlations, np.nan)


def hazen_quantiles(ordered: Floats, probabilities: Floats) -> Floats:
    """Return series x probability, from rows in rising order with their NaNs last.

    The i-th of n values lies at the probability (i - 1/2) / n.
    """
    if not ordered.shape[1]:
        return np.full((len(ordered), len(probabilities)), np.nan)
    lengths = np.count_nonzero(~np.isnan(ordered), axis=1, keepdims=True)
    places = np.clip(probabilities * lengths - 0.5, 0, np.maximum(lengths - 1, 0))
    # Rounding must not blend a value that is hit exactly with its neighbour.
    places = np.where(np.abs(places - places.round()) < 1e-9, places.round(), places)
    below, above = (
        np.take_along_axis(ordered, side(places).astype(np.int64), axis=1)
        for side in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        return below + (places % 1) * (above - below)
