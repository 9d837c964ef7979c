"""Several breaks a series: split while a test rejects, then check each between its neighbours."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.status import Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol.breaks._cusum import Cusum, CusumResults
from jaxvol.breaks._segments import Segments

# Breaks can move one another in a cycle, so checking must stop somewhere.
_MAX_CHECKS = 40


class Breaks(NamedTuple):
    """One value a break, which a test on its series' returns from `start` up to `end` found."""

    series: Indices
    before: Indices
    start: Indices
    end: Indices
    statistic: Floats
    pvalue: Floats

    def take(self, chosen: Indices) -> "Breaks":
        return Breaks._make(field[chosen] for field in self)

    def joined(self, other: "Breaks") -> "Breaks":
        both = Breaks._make(np.concatenate(pair) for pair in zip(self, other, strict=True))
        return both.take(np.lexsort((both.before, both.series)))

    def surroundings(self, lengths: Indices) -> Segments:
        """Return for each break the stretch between its neighbours."""
        segments, left = Segments.between(lengths, self.series, self.before), self.left_segments
        return Segments(self.series, segments.start[left], segments.end[left + 1])

    def unsettled(self, lengths: Indices) -> Indices:
        """Return the breaks whose neighbours have changed since they were tested."""
        around = self.surroundings(lengths)
        return np.flatnonzero((around.start != self.start) | (around.end != self.end))

    @property
    def left_segments(self) -> Indices:
        """The number of the segment that each break ends, among those of all series."""
        return np.arange(len(self.series)) + self.series


def find_breaks(
    values: Floats, cusum: Cusum, level: float, most: int, margin: int
) -> tuple[Breaks, Statuses]:
    """Return the breaks in order, and the status of the test on each whole series."""

    def significant(pieces: Segments, results: CusumResults | None = None) -> Breaks:
        if results is None:
            results = CusumResults.join([cusum.test(cut, margin) for cut in pieces.batches(values)])
        series, start, end = pieces
        found = Breaks(series, start + results.before, start, end, *results[:2])
        return found.take(np.flatnonzero(found.pvalue <= level))

    whole = cusum.test(values, margin)
    lengths = whole.nobs
    everything = Segments(np.arange(len(values)), np.zeros_like(lengths), lengths)
    breaks = new = significant(everything, whole)
    while True:
        room = most - np.bincount(breaks.series, minlength=len(values))
        sides = Segments(
            np.tile(new.series, 2),
            np.concatenate([new.start, new.before]),
            np.concatenate([new.before, new.end]),
        )
        is_open = (sides.end - sides.start >= 2 * margin) & (room[sides.series] > 0)
        if not is_open.any():
            break
        new = significant(sides.take(np.flatnonzero(is_open)))
        new = new.take(np.lexsort((-new.statistic, new.series)))
        new = new.take(np.flatnonzero(_ranks(new.series) < room[new.series]))
        breaks = breaks.joined(new)

    for check in range(_MAX_CHECKS):
        if not len(due := breaks.unsettled(lengths)):
            break
        # Every other break at a time: its neighbours stand still, so the least distance holds.
        if len(due := due[_ranks(breaks.series)[due] % 2 == check % 2]):
            others = breaks.take(np.delete(np.arange(len(breaks.series)), due))
            breaks = others.joined(significant(breaks.surroundings(lengths).take(due)))
    return breaks, whole.status


def _ranks(series: Indices) -> Indices:
    return np.arange(len(series)) - np.searchsorted(series, series)
