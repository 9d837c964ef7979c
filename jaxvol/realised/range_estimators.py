"""Daily variances from open, high, low and close.

Parkinson (1980), Garman and Klass (1980), Rogers and Satchell (1991), and Yang and Zhang (2000).
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool, require_choice, require_count
from jaxvol.data.data_flags import days_flag
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.parallel.chunks import chunk_size_for, split
from jaxvol.realised.bars import Bars, checked_bars, read_bars, trailing_mean, trailing_variance
from jaxvol.realised.price_checks import (
    Jumps,
    either,
    find_jumps,
    find_splits,
    joined,
    jump_flag,
    warn_of_failed_checks,
)

METHODS = ("parkinson", "garman_klass", "rogers_satchell", "yang_zhang")
_YANG_ZHANG_WINDOW = 21
# A chunk is passed over dozens of times, so it should stay in the processor's cache.
_CELLS_PER_CHUNK = 60_000


def from_ohlc(
    open: Any,
    high: Any,
    low: Any,
    close: Any,
    method: str = "garman_klass",
    *,
    overnight: bool = False,
    window: int | None = None,
    adjusted_close: Any = None,
    percent: bool = False,
) -> FrameOrSeries:
    """Estimate each day's variance of log returns from its open, high, low and close.

    A bar that is incomplete or impossible gives NaN, with a warning.

    Args:
        open, high, low, close: Prices as dates x series, all adjusted alike, and matched by label.
            "parkinson" takes None for `open` and `close`.
        method: "parkinson" (1980), "garman_klass" (1980), "rogers_satchell" (1991) or "yang_zhang"
            (2000). The last two allow for drift.
        overnight: Add the squared return from the previous close to the open. Otherwise the
            variance is from open to close. "yang_zhang" always covers the night.
        window: Average over each series' last so many usable days. For "yang_zhang" it is at
            least 2, and 21 by default.
        adjusted_close: Closes adjusted for splits and dividends, which correct the overnight
            returns of unadjusted bars. Nothing else depends on them.
        percent: Give the variance of returns in per cent, which is 10,000 times as large.

    Returns:
        Dates x series, labelled like `close` (or else `high`). A Series for one series given alone.

    Examples:
        >>> import jaxvol as jv
        >>> bars = [100.0, 101.0], [102.0, 102.0], [99.0, 100.0], [101.0, 100.5]
        >>> jv.realised.from_ohlc(*bars, percent=True).round(2).tolist()
        [4.07, 1.87]
    """
    require_choice("method", method, METHODS)
    require_bool("overnight", overnight)
    require_bool("percent", percent)
    if method == "yang_zhang":
        overnight = True
        window = require_count("window", _YANG_ZHANG_WINDOW if window is None else window, 2)
    window = 1 if window is None else require_count("window", window)
    reads_open = overnight or method != "parkinson"

    tables = {"close": close, "high": high, "low": low, "open": open}
    needed = list(tables) if reads_open else ["high", "low"]
    if lacking := [name for name in needed if tables[name] is None]:
        raise ValueError(
            f'{" and ".join(lacking)} cannot be None. Only method="parkinson", without '
            "overnight=True, does without open and close."
        )
    if overnight:
        tables["adjusted_close"] = adjusted_close
    data, prices = read_bars({name: each for name, each in tables.items() if each is not None})

    variances = np.empty(data.shape)
    observed, ranged = np.empty(data.shape, dtype=bool), np.empty(data.shape, dtype=bool)
    checks, jumps = [], []
    for chunk in split(0, len(data.names), chunk_size_for(len(data.dates), _CELLS_PER_CHUNK)):
        part = {name: values[chunk] for name, values in prices.items()}
        bars = checked_bars(part, reads_open=reads_open, overnight=overnight)
        variances[chunk] = _estimate(bars, method, window, overnight)
        observed[chunk], ranged[chunk] = bars.observed, bars.high > bars.low
        checks.append(bars.checks)
        jumps += _jumps(bars, data.dates, overnight)

    short = f"too few days are usable for window={window}, so the results are NaN. Shorten it."
    unfilled = np.asarray(np.isnan(variances).all(axis=1) & ranged.any(axis=1) & (window > 1))
    warn_of_failed_checks(joined(checks) | {short: unfilled}, data.names)
    missing = days_flag(observed & ~ranged, observed, data.dates)
    warn_of_flags({"jump": jump_flag(jumps), "missing_measure": missing}, data.names)
    return data.over_time(variances * 1e4 if percent else variances)


def _estimate(bars: Bars, method: str, window: int, overnight: bool) -> Floats:
    if method == "yang_zhang":
        return _yang_zhang(bars, window)
    daily = _DAILY[method](bars)
    if overnight:
        daily += bars.overnight**2
    return daily if window == 1 else trailing_mean(daily, ~np.isnan(daily), window)


def _parkinson(bars: Bars) -> Floats:
    return (bars.high - bars.low) ** 2 / (4 * math.log(2))


def _garman_klass(bars: Bars) -> Floats:
    squared_range, squared_return = (bars.high - bars.low) ** 2, (bars.close - bars.open) ** 2
    return squared_range / 2 - (2 * math.log(2) - 1) * squared_return


def _rogers_satchell(bars: Bars) -> Floats:
    up = (bars.high - bars.open) * (bars.high - bars.close)
    return up + (bars.open - bars.low) * (bars.close - bars.low)


def _yang_zhang(bars: Bars, window: int) -> Floats:
    usable = ~np.isnan(bars.overnight)
    k = 0.34 / (1.34 + (window + 1) / (window - 1))
    return (
        trailing_variance(bars.overnight, usable, window)
        + k * trailing_variance(bars.close - bars.open, usable, window)
        + (1 - k) * trailing_mean(_rogers_satchell(bars), usable, window)
    )


_DAILY = {
    "parkinson": _parkinson,
    "garman_klass": _garman_klass,
    "rogers_satchell": _rogers_satchell,
}


def _jumps(bars: Bars, dates: pd.Index, overnight: bool) -> Jumps:
    """A bad tick in a high or low leaves the bar possible, and shows only in the range's size."""
    ranges = bars.high - bars.low
    jumps = find_jumps(ranges, lambda _, row: dates[row], "range")
    if overnight:
        jumps = either(jumps, find_splits(bars.overnight, bars.close - bars.open, ranges, dates))
    return jumps
