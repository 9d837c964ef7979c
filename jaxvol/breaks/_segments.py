"""Segments of series, in positions that count each series' own returns from 0."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import leading, left_aligned
from jaxvol._util.typing import Floats, Indices
from jaxvol.parallel.chunks import slices


class Segments(NamedTuple):
    """Each holds the returns of its series from `start` up to, but excluding, `end`."""

    series: Indices
    start: Indices
    end: Indices

    @classmethod
    def between(cls, lengths: Indices, series: Indices, break_index: Indices) -> "Segments":
        """Return the segments, in order, that breaks after `break_index` returns leave."""
        ids, ends = np.append(series, np.arange(len(lengths))), np.append(break_index, lengths)
        order = np.lexsort((ends, ids))
        ids, ends = ids[order], ends[order]
        return cls(ids, np.where(np.diff(ids, prepend=-1) == 0, np.roll(ends, 1), 0), ends)

    def take(self, chosen: Indices | slice) -> "Segments":
        return Segments._make(field[chosen] for field in self)

    def cut(self, values: Floats) -> Floats:
        """Return segment x time, padded with NaN, from series x time."""
        ids, row = np.unique(self.series, return_inverse=True)
        aligned, lengths = left_aligned(values[ids])[0], self.end - self.start
        observed = leading(lengths, lengths.max(initial=1))
        segment, step = np.nonzero(observed)
        cut = np.full(observed.shape, np.nan)
        cut[observed] = aligned[row[segment], self.start[segment] + step]
        return cut

    def batches(self, values: Floats) -> Iterator[Floats]:
        return (self.take(rows).cut(values) for rows in slices(len(self.series), values.shape[1]))

    def variances(self, values: Floats, demean: bool) -> Floats:
        """Return each segment's mean square, about its own mean or about zero."""
        found = [np.empty(0)]
        for cut in self.batches(values):
            count = np.count_nonzero(~np.isnan(cut), axis=1)
            with np.errstate(all="ignore"):
                centre = np.nansum(cut, axis=1) / count if demean else np.zeros(len(cut))
                variance = np.nansum((cut - centre[:, None]) ** 2, axis=1) / count
            found.append(np.where(np.isinf(cut).any(axis=1), np.nan, variance))
        return np.concatenate(found)


def data_rows(values: Floats, series: Indices, positions: Indices) -> Indices:
    """Return the row of the data at each position, or -1 if the series has no such position."""
    rows = np.full(len(series), -1)
    for i, (own, position) in enumerate(zip(series, positions, strict=True)):
        if 0 <= position < len(present := np.flatnonzero(~np.isnan(values[own]))):
            rows[i] = present[position]
    return rows


def returns_through(values: Floats, series: Indices, rows: Indices) -> Indices:
    """Return how many returns each series has up to its row, inclusive."""
    pairs = zip(series, rows, strict=True)
    counts = [np.count_nonzero(~np.isnan(values[own, : row + 1])) for own, row in pairs]
    return np.array(counts, dtype=np.int64)
