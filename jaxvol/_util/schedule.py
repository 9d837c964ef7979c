"""The estimation windows of rolling refits."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.typing import Indices, Mask
from jaxvol._util.validation import require_bool, require_count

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


@dataclass(frozen=True)
class RefitPlan:
    """When a model is estimated again, and on which values. Its fields are checked.

    Attributes:
        window: How many values each fit sees; or the first, if the window is `expanding`.
        refit_every: How many values pass between refits.
        expanding: Whether every window starts at the series' first value.
        test_size: How many last values are forecast. By default, all after the first window.
        full_windows: Whether forecasts wait for a full window, even if that shortens the test.

    Examples:
        >>> schedule = RefitPlan(window=4, refit_every=3).schedule(np.array([10]))
        >>> schedule.start.tolist(), schedule.end.tolist()
        ([0, 3], [4, 7])
    """

    window: int
    refit_every: int
    expanding: bool = False
    test_size: int | None = None
    full_windows: bool = True

    def __post_init__(self) -> None:
        require_bool("expanding", self.expanding)
        # As Python's own values, so that a checkpoint's digest does not depend on their types.
        object.__setattr__(self, "expanding", bool(self.expanding))
        for name in ("window", "refit_every"):
            object.__setattr__(self, name, require_count(name, getattr(self, name)))
        if self.test_size is not None:
            object.__setattr__(self, "test_size", require_count("test_size", self.test_size))

    @property
    def moving_window(self) -> int | None:
        """The length of every window, or None if they expand."""
        return None if self.expanding else self.window

    def first_forecast(self, length: Any) -> Any:
        """Return the position of the first value forecast, for a series' length or an array."""
        earliest = self.window if self.full_windows else 0
        tested = length if self.test_size is None else self.test_size
        return np.maximum(length - tested, earliest)

    def schedule(self, lengths: Indices) -> Schedule:
        """Return the windows of series with so many values each."""
        first = self.first_forecast(lengths)
        return Schedule.of(lengths, first, self.moving_window, self.refit_every)

    def repeats(self, length: int) -> float:
        """Return about how many windows each value of a series this long is fitted in."""
        forecasts = max(length - int(self.first_forecast(length)), 0)
        return forecasts / self.refit_every * self.window / max(length, 1)

    def window_before(self, position: int) -> slice:
        """Return the window of the refit that forecasts from this position on."""
        return slice(0 if self.expanding else max(position - self.window, 0), position)
