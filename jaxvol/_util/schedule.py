"""The estimation windows of rolling refits."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Indices, Mask

# The returns between refits in the commands' backtests.
REFIT_EVERY = 20


def usual_window(n_rows: int, longest: int = 1_000) -> int:
    return max(min(longest, n_rows // 2), 1)


class Schedule(NamedTuple):
    """One value per window, series after series. Positions count a series' own values from 0.

    A window holds the values from `start` up to `end`, which is the first that it forecasts.
    """

    series: Indices
    start: Indices
    end: Indices

    @classmethod
    def of(cls, lengths: Indices, first: Indices, window: int | None, every: int) -> "Schedule":
        """Refit `every` so many values from `first` on. With no `window`, all so far count."""
        counts = np.where(first > 0, np.maximum(-((first - lengths) // every), 0), 0)
        series = np.repeat(np.arange(len(lengths)), counts)
        end = first[series] + every * (np.arange(len(series)) - (counts.cumsum() - counts)[series])
        return cls(series, np.maximum(end - window, 0) if window else np.zeros_like(end), end)

    @classmethod
    def whole(cls, lengths: Indices) -> "Schedule":
        return cls(np.arange(len(lengths)), np.zeros_like(lengths), lengths)

    @property
    def first_of_series(self) -> Indices:
        """For each window, the number of its series' first."""
        return np.searchsorted(self.series, self.series)

    def in_force(self, good: Mask) -> Indices:
        """Return for each window the last `good` one of its series so far, or -1."""
        last = np.maximum.accumulate(np.where(good, np.arange(len(good)), -1))
        return np.where(last >= self.first_of_series, last, -1)
