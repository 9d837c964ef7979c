"""Stretches of series, in places that count each series' own returns from 0."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import leading, left_aligned
from jaxvol._util.typing import Floats, Indices
from jaxvol.parallel.chunks import slices


class Segments(NamedTuple):
    """Each holds the returns of its series from `start` up to, but without, `end`."""

    series: Indices
    start: Indices
    end: Indices

    @classmethod
    def between(cls, lengths: Indices, series: Indices, before: Indices) -> "Segments":
        """Return the segments, in order, that breaks after `before` returns leave."""
        every = np.arange(len(lengths))
        owners, ends = np.concatenate([series, every]), np.concatenate([before, lengths])
        order = np.lexsort((ends, owners))
        owners, ends = owners[order], ends[order]
        return cls(owners, np.where(np.diff(owners, prepend=-1) == 0, np.roll(ends, 1), 0), ends)

    def take(self, chosen: Indices | slice) -> "Segments":
        return Segments._make(field[chosen] for field in self)

    def cut(self, values: Floats) -> Floats:
        """Return stretch x time, padded with NaN, from series x time."""
        owners, row = np.unique(self.series, return_inverse=True)
        aligned, lengths = left_aligned(values[owners])[0], self.end - self.start
        live = leading(lengths, lengths.max(initial=1))
        stretch, step = np.nonzero(live)
        cut = np.full(live.shape, np.nan)
        cut[live] = aligned[row[stretch], self.start[stretch] + step]
        return cut

    def batches(self, values: Floats) -> Iterator[Floats]:
        return (self.take(rows).cut(values) for rows in slices(len(self.series), values.shape[1]))

    def variances(self, values: Floats, demean: bool) -> Floats:
        """Return each stretch's mean square, about its own mean or about zero."""
        found = [np.empty(0)]
        for cut in self.batches(values):
            count = np.count_nonzero(~np.isnan(cut), axis=1)
            with np.errstate(all="ignore"):
                centre = np.nansum(cut, axis=1) / count if demean else np.zeros(len(cut))
                variance = np.nansum((cut - centre[:, None]) ** 2, axis=1) / count
            found.append(np.where(np.isinf(cut).any(axis=1), np.nan, variance))
        return np.concatenate(found)


def rows_of(values: Floats, series: Indices, places: Indices) -> Indices:
    """Return the row of the data at which each place lies, or -1 if the series has none such."""
    rows = np.full(len(series), -1)
    for i, (owner, place) in enumerate(zip(series, places, strict=True)):
        if 0 <= place < len(present := np.flatnonzero(~np.isnan(values[owner]))):
            rows[i] = present[place]
    return rows
