"""The BDS test of independence (Brock, Dechert, Scheinkman and LeBaron 1996).

It rests on the correlation integral, which counts the close pairs of m-histories.
The matrix I[s, t] = |x[s] - x[t]| < radius is never held whole. Once x is sorted, a value's
neighbours are a range of ranks, so a row of I is the difference of two sets of the form "every
time whose rank is below r". Those sets are tabulated as bits, for one block of columns at a time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxvol._util.typing import Floats, Indices
from jaxvol.inference.diagnostics.residuals import TestResult, without_gaps

DISTANCES = (1, 2)
DIMENSIONS = (2, 3)

Words = NDArray[np.uint64]

_BITS = 64
# A tile of I takes about 300 kB, so that it stays in the processor's cache.
_COLUMNS_PER_BLOCK = 1_344
_ROWS_PER_TILE = 1_536
# A history of three values reaches this far beyond the row and the column where it starts.
_OVERLAP = 2


def bds_tests(z: Floats) -> dict[str, TestResult]:
    """Test usable series x time at each embedding dimension and distance (in SDs)."""
    from scipy.special import ndtr

    shape = len(z), len(DIMENSIONS), len(DISTANCES)
    statistics = np.reshape([_statistics(series) for series in without_gaps(z)], shape)
    pvalues = 2 * ndtr(-np.abs(statistics))
    return {
        f"bds_{dimension}_{distance}": TestResult(statistics[:, i, j], pvalues[:, i, j])
        for i, dimension in enumerate(DIMENSIONS)
        for j, distance in enumerate(DISTANCES)
    }


def _statistics(series: Floats) -> Floats:
    """Return dimension x distance."""
    n, sd = len(series), series.std(ddof=1)
    statistics = np.full((len(DIMENSIONS), len(DISTANCES)), np.nan)
    if not 0 < sd < np.inf:
        return statistics
    order = np.argsort(series)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(n)
    neighbours = [neighbours_within(series[order], ranks, distance * sd) for distance in DISTANCES]
    histories = count_close_pairs(ranks, neighbours)
    for j, (low, high) in enumerate(neighbours):
        others = (high - low - 1).astype(np.float64)
        pairs = others.sum()
        # The probabilities that a value is close to one other, and to each of two others.
        c = pairs / (n * (n - 1))
        k = float(others @ (others - 1)) / (n * (n - 1) * (n - 2))
        for i, dimension in enumerate(DIMENSIONS):
            # Single values are compared only at the times when a whole history ends.
            dropped, kept = dimension - 2, n - dimension + 1
            later = ranks[dropped + 1 :]
            pairs -= 2 * np.count_nonzero((low[dropped] <= later) & (later < high[dropped]))
            possible = kept * (kept - 1)
            excess = (histories[j, i] - kept) / possible - (pairs / possible) ** dimension
            # The usual variance has (k - c^2)^2 as a factor. Taken out, it cannot cancel.
            if sigma := 2 * abs(k - c**2) * np.sqrt(1.0 if dimension == 2 else k + 4 * c**2):
                statistics[i, j] = np.sqrt(kept) * excess / sigma
    return statistics


class _Neighbours(NamedTuple):
    """For each time, the ranks of the values close to its own: the range [low, high)."""

    low: Indices
    high: Indices


def neighbours_within(ordered: Floats, ranks: Indices, radius: float) -> _Neighbours:
    high = _first_beyond(ordered, radius)
    # Closeness is mutual: the values too far below one are those whose ranges end before it.
    low = np.bincount(high, minlength=len(high))[: len(high)].cumsum()
    return _Neighbours(low[ranks], high[ranks])


def count_close_pairs(ranks: Indices, neighbourhoods: Sequence[_Neighbours]) -> Indices:
    """Count the ordered pairs (s, t), s = t included, whose next two, and three, values are close.

    The result is neighbourhood x embedding dimension (2, 3).
    """
    length = len(ranks)
    words = math.ceil(length / math.ceil(length / _COLUMNS_PER_BLOCK) / _BITS)
    counts = np.zeros((len(neighbourhoods), 2), dtype=np.int64)
    for first in range(0, length, words * _BITS):
        last = min(first + words * _BITS, length)
        table, entry_of_rank = _sets_below(ranks[first : last + _OVERLAP], length, words)
        # I is symmetric, so the rows after the block stand for those before it too.
        tiles = [(first, last, 1)]
        tiles += [(top, top + _ROWS_PER_TILE, 2) for top in range(last, length, _ROWS_PER_TILE)]
        for top, bottom, weight in tiles:
            rows = slice(top, bottom + _OVERLAP)
            for total, (low, high) in zip(counts, neighbourhoods, strict=True):
                tile = table.take(entry_of_rank[high[rows]], axis=0)
                tile ^= table.take(entry_of_rank[low[rows]], axis=0)
                total += weight * _diagonal_runs(tile, bottom - top)
    return counts


def _first_beyond(ordered: Floats, radius: float) -> Indices:
    """Return, for each value, the first rank whose value exceeds it by `radius` or more."""
    padded = np.append(ordered, np.inf)
    ends = np.searchsorted(ordered, ordered + radius)
    # The difference defines closeness, and may round the other way from that sum.
    early, late = padded[ends] - ordered < radius, padded[ends - 1] - ordered >= radius
    wrong = np.flatnonzero(early | late)
    inside, outside = wrong, np.full(len(wrong), len(ordered))
    while np.any(outside - inside > 1):
        middle = (inside + outside) // 2
        close = ordered[middle] - ordered[wrong] < radius
        inside, outside = np.where(close, middle, inside), np.where(close, outside, middle)
    ends[wrong] = outside
    return ends


def _sets_below(ranks: Indices, length: int, words: int) -> tuple[Words, Indices]:
    """Tabulate the sets of a block's columns below each rank, and give each rank's entry.

    Bit b of word w is column `b * words + w`, so the next column is in the next word and nothing
    need be shifted. The words beyond `words` continue that rule, and so repeat some columns.
    """
    entry_of_rank = np.zeros(length + 1, dtype=np.int64)
    entry_of_rank[ranks + 1] = 1
    entry_of_rank.cumsum(out=entry_of_rank)
    bit, word = np.divmod(np.arange(_BITS * (words + _OVERLAP)), words + _OVERLAP)
    column = bit * words + word
    exists = column < len(ranks)
    table = np.zeros((len(ranks) + 1, words + _OVERLAP), dtype=np.uint64)
    entries = entry_of_rank[ranks[column[exists]] + 1]
    table[entries, word[exists]] = np.uint64(1) << bit[exists].astype(np.uint64)
    return np.bitwise_or.accumulate(table, axis=0, out=table), entry_of_rank


def _diagonal_runs(tile: Words, own_rows: int) -> Indices:
    """Count the diagonal runs of two and of three set bits that start outside the overlap."""
    width = tile.shape[1]
    flat, step = tile.ravel(), width + 1
    runs = flat[: own_rows * width].copy()
    runs.reshape(-1, width)[:, -_OVERLAP:] = 0
    counts = []
    for offset in (step, 2 * step):
        onward = flat[offset : offset + len(runs)]
        runs = runs[: len(onward)]
        runs &= onward
        counts.append(np.bitwise_count(runs).sum(dtype=np.uint32))
    return np.array(counts, dtype=np.int64)
