"""Sequences of violations, observed or simulated, kept as the days on which they fall."""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask


class Hits(NamedTuple):
    """Violation `i` falls on day `day[i]` of sequence `owner[i]`. Both ascend, `owner` first.

    Attributes:
        nobs: The number of days in each sequence.
    """

    owner: Indices
    day: Indices
    nobs: Indices

    @classmethod
    def simulated(cls, nobs: int, level: float, count: int, rng: np.random.Generator) -> Self:
        """Return `count` sequences of independent violations, cut from a single long one."""
        total, reached, pieces = count * nobs, -1, []
        while reached < total:
            waits = rng.standard_exponential(int(1.02 * level * (total - reached)) + 16)
            gaps = np.minimum(waits / -math.log1p(-level), total + 1).astype(np.int64) + 1
            pieces.append(reached + gaps.cumsum())
            reached = int(pieces[-1][-1])
        places = np.concatenate(pieces)
        places = places[: np.searchsorted(places, total)]
        owner = places // nobs
        return cls(owner, places - owner * nobs, np.full(count, nobs))

    def where(self, chosen: Mask | Indices) -> "Hits":
        return Hits(self.owner[chosen], self.day[chosen], self.nobs)

    def total(self, weights: Floats | None = None) -> Floats:
        """Count each sequence's violations, or add up their weights."""
        return np.bincount(self.owner, weights, len(self.nobs)).astype(np.float64)

    def repeats(self, farthest: int) -> list["Hits"]:
        """For each distance from 0 to `farthest`, return the hits that far after another."""
        places = self.owner * (self.nobs.max(initial=0) + farthest) + self.day
        later = np.flatnonzero(np.diff(places) <= farthest) + 1
        back = later[:, None] - np.arange(1, farthest + 1)
        distances = np.where(back >= 0, places[later, None] - places[np.maximum(back, 0)], 0)
        apart = ((distances == distance).any(axis=1) for distance in range(1, farthest + 1))
        return [self, *(self.where(later[chosen]) for chosen in apart)]
