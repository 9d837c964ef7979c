"""Multiple break dates by ICSS, the iterated cumulative sums of squares of Inclán and Tiao (1994).

Binary segmentation finds the candidates. As in the paper's last step, each is then tested and dated
again between its neighbours, until none moves. `_statistics.date_breaks` gives each date.
"""

from typing import NamedTuple

import numpy as np

from jaxvol._util.status import Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol.breaks._cusum import CusumResults, CusumTest
from jaxvol.breaks._segments import Segments

# Breaks can move one another in a cycle, so the refinement must stop somewhere.
_MAX_REFINEMENTS = 40


class Breaks(NamedTuple):
    """One value per break, dated at `break_index` by a test on its series' `[start:end]`."""

    series: Indices
    break_index: Indices
    start: Indices
    end: Indices
    statistic: Floats
    pvalue: Floats

    def take(self, chosen: Indices) -> "Breaks":
        return Breaks._make(field[chosen] for field in self)

    def joined(self, other: "Breaks") -> "Breaks":
        both = Breaks._make(np.concatenate(pair) for pair in zip(self, other, strict=True))
        return both.take(np.lexsort((both.break_index, both.series)))

    def between_neighbours(self, lengths: Indices) -> Segments:
        """Return for each break the segment between its neighbours."""
        segments, left = Segments.between(lengths, self.series, self.break_index), self.left_segment
        return Segments(self.series, segments.start[left], segments.end[left + 1])

    def unsettled(self, lengths: Indices) -> Indices:
        """Return the breaks whose neighbours have changed since they were tested."""
        around = self.between_neighbours(lengths)
        return np.flatnonzero((around.start != self.start) | (around.end != self.end))

    @property
    def left_segment(self) -> Indices:
        """The index of the segment that each break ends, among those of all series."""
        return np.arange(len(self.series)) + self.series


def icss_break_dates(
    values: Floats, cusum: CusumTest, level: float, max_breaks: int, min_distance: int
) -> tuple[Breaks, Statuses]:
    """Return the breaks in order, and the status of the test on each whole series."""

    def significant(segments: Segments, results: CusumResults | None = None) -> Breaks:
        results = results or cusum.test(segments.batches(values), min_distance)
        series, start, end = segments
        found = Breaks(series, start + results.break_index, start, end, *results[:2])
        return found.take(np.flatnonzero(found.pvalue <= level))

    whole = cusum.test([values], min_distance)
    lengths = whole.nobs
    everything = Segments(np.arange(len(values)), np.zeros_like(lengths), lengths)
    breaks = new = significant(everything, whole)
    while True:  # Binary segmentation.
        room = max_breaks - np.bincount(breaks.series, minlength=len(values))
        starts, ends = np.append(new.start, new.break_index), np.append(new.break_index, new.end)
        sides = Segments(np.tile(new.series, 2), starts, ends)
        is_open = (sides.end - sides.start >= 2 * min_distance) & (room[sides.series] > 0)
        if not is_open.any():
            break
        new = significant(sides.take(np.flatnonzero(is_open)))
        new = new.take(np.lexsort((-new.statistic, new.series)))
        new = new.take(np.flatnonzero(_rank_in_series(new.series) < room[new.series]))
        breaks = breaks.joined(new)

    for sweep in range(_MAX_REFINEMENTS):
        if not len(due := breaks.unsettled(lengths)):
            break
        # Alternate breaks in turn: their neighbours stand still, so `min_distance` holds.
        if len(due := due[_rank_in_series(breaks.series)[due] % 2 == sweep % 2]):
            others = breaks.take(np.delete(np.arange(len(breaks.series)), due))
            breaks = others.joined(significant(breaks.between_neighbours(lengths).take(due)))
    return breaks, whole.status


def _rank_in_series(series: Indices) -> Indices:
    return np.arange(len(series)) - np.searchsorted(series, series)
