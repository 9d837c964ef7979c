"""Hit sequences, observed or simulated, kept sparse as the days of their VaR violations."""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask


class Hits(NamedTuple):
    """Violation `i` falls on `day[i]` of `sequence[i]`. Sorted by sequence, then day."""

    sequence: Indices
    day: Indices
    nobs: Indices  # The length of each sequence.

    @classmethod
    def simulated(cls, nobs: int, level: float, count: int, rng: np.random.Generator) -> Self:
        """Return `count` sequences of independent violations, cut from a single long one."""
        total, reached, pieces = count * nobs, -1, []
        while reached < total:
            waits = rng.standard_exponential(int(1.02 * level * (total - reached)) + 16)
            gaps = np.minimum(waits / -math.log1p(-level), total + 1).astype(np.int64) + 1
            pieces.append(reached + gaps.cumsum())
            reached = int(pieces[-1][-1])
        positions = np.concatenate(pieces)
        positions = positions[: np.searchsorted(positions, total)]
        sequence = positions // nobs
        return cls(sequence, positions - sequence * nobs, np.full(count, nobs))

    def where(self, chosen: Mask | Indices) -> "Hits":
        return Hits(self.sequence[chosen], self.day[chosen], self.nobs)

    def total(self, weights: Floats | None = None) -> Floats:
        """Count each sequence's violations, or add up their weights."""
        return np.bincount(self.sequence, weights, len(self.nobs)).astype(np.float64)

    def repeats(self, max_lag: int) -> list["Hits"]:
        """For each lag from 0 to `max_lag`, return the hits that far after another."""
        positions = self.sequence * (self.nobs.max(initial=0) + max_lag) + self.day
        later = np.flatnonzero(np.diff(positions) <= max_lag) + 1
        back = later[:, None] - np.arange(1, max_lag + 1)
        lags = np.where(back >= 0, positions[later, None] - positions[np.maximum(back, 0)], 0)
        apart = ((lags == lag).any(axis=1) for lag in range(1, max_lag + 1))
        return [self, *(self.where(later[chosen]) for chosen in apart)]
