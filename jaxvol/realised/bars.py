"""Daily bars: lining up their prices, rejecting the wrong ones, and overnight returns.

A single bar is rejected if it is impossible. A stretch of bars is rejected if it is wrong
throughout, though many of its bars look possible. Every array is series x time, and windows and
lags run over each series' own days.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.align import align, warn_of
from jaxvol.data.dataset import Dataset
from jaxvol.realised.price_checks import Checks

# Rounding may put a price outside the range by a twentieth of it, within these shares of the price.
_ROUNDING_IN_RANGES, _LEAST_ROUNDING, _MOST_ROUNDING = 0.05, 1e-6, 1e-4
# A fault is the series' own, and not that of some bars, on this share and number of its days.
_MANY, _MIN_DAYS = 0.2, 5
# Open to next close spans two days and a night, so it is never the smaller move by this factor.
_REVERSED_FACTOR, _MIN_DAYS_REVERSED = 1.3, 30

# An adjustment shows in prices outside the range, its witnesses: so many, at most so far apart.
_MIN_WITNESSES, _MAX_GAP = 5, 125
# The days before or after a witness that must be consistent with its factor.
_NEIGHBOURS = 20
# An adjustment errs on one side only, but for the odd bad bar.
_MAX_OPPOSITE_SHARE = 0.25
# It leaves about as many prices just inside the range as just outside. Bad bars leave far more.
_MAX_MISSES = 2
# A stretch runs past its last witness for this many mean gaps between the last few witnesses. With
# five geometric gaps, a longer wait for the next has a probability of about (1 + 10/5)^-5 = 0.4%.
_MARGIN_IN_GAPS, _GAPS_AVERAGED = 10, 5
# Back-adjustment reaches the first day, so a stretch that starts near it is taken to start there.
_MARGINS_TO_START = 3
_COPY_WINDOW, _COPY_SHARE = 20, 0.89
_MIN_COPIES_OUTSIDE, _SHARE_COPIES_OUTSIDE = 3, 0.02

_ORDER = "The order of the arguments is open, high, low, close."
_SWAPPED = f"high is below low on most days, so the two seem to be swapped. {_ORDER}"
_ADJUSTED = (
    "the {0} keeps falling outside the day's range on one side, so it seems to be adjusted for "
    "dividends or splits differently from the high and low. That whole stretch is NaN. Give all "
    "four prices unadjusted, with the adjusted close as adjusted_close=, or adjust all four."
)
_PARKINSON = 'Use method="parkinson" with open=None, which needs no opens.'
_OPEN_IS_CLOSE = (
    f"the open is a copy of the close over long stretches, whose days are NaN. {_PARKINSON}"
)
_OPEN_IS_PREVIOUS = (
    "the open is a copy of the previous close over long stretches, and often outside the day's "
    f"range. Those stretches are NaN. {_PARKINSON}"
)
_UNRELATED = (
    "the open or close is outside the day's range so often that the other days are in doubt too. "
    f"Check that all four prices have the same source and dates. {_ORDER}"
)
_REVERSED = (
    "each close is nearer the previous open than each open is to the previous close, so the "
    "results are NaN. Either open and close are swapped, or undated rows run newest first. "
    f"{_ORDER}"
)
_OTHER_ASSET = (
    "adjusted_close does not move with close on many days, so the overnight returns are in doubt. "
    "Check that it has the same series and dates, and enough digits."
)


class Bars(NamedTuple):
    """Series x time. The log prices are NaN unless the bar is usable, or if they were not given.

    Attributes:
        overnight: The log return from the previous close to the open, if it was asked for.
        observed: Whether the day has any price.
    """

    open: Floats
    high: Floats
    low: Floats
    close: Floats
    overnight: Floats
    observed: Mask
    checks: Checks


def read_bars(tables: Mapping[str, Any]) -> tuple[Dataset, dict[str, Floats]]:
    """Return the labels of the first table, and all the tables on them as series x time."""
    for name, table in tables.items():
        if isinstance(table, Real):
            raise TypeError(f"{name} must be a table with a price for each day, not {table!r}.")
    lead, *others = tables
    data, arrays = align(tables, optional=others)
    if not len(data.dates):
        raise ValueError(f"{lead} has no rows. Give one row for each day.")
    prices = dict(zip(tables, arrays, strict=True))
    priced = ~np.isnan(prices[lead]).all(axis=1)
    for name in others:
        lacking = np.asarray(priced & np.isnan(prices[name]).all(axis=1))
        warn_of(data, lacking, f"{name} has no prices, so the results are NaN. Add those columns.")
    if priced.any() and _swapped(prices["high"], prices["low"])[priced].all():
        raise ValueError(f"In every series, {_SWAPPED}")
    return data, prices


def checked_bars(prices: Mapping[str, Floats], *, reads_open: bool, overnight: bool) -> Bars:
    """Take logarithms of the prices given, and blank the bars that cannot be right."""
    given = [name for name in prices if name != "adjusted_close"]
    logs = {name: _logarithm(values) for name, values in prices.items()}
    high, low = logs["high"], logs["low"]
    absent = np.full(high.shape, np.nan)
    open_, close = logs.get("open", absent), logs.get("close", absent)

    swapped = _swapped(high, low)
    ranges = np.where((high >= low) & ~swapped[:, None], high - low, np.nan)
    slack = np.clip(_ROUNDING_IN_RANGES * ranges, _LEAST_ROUNDING, _MOST_ROUNDING)
    top, bottom, moving = high + slack, low - slack, ranges > 0
    bad_open, bad_close = ((price > top) | (price < bottom) for price in (open_, close))

    # Only a price outside its range can witness a stretch, so the search is skipped without one.
    stretches, no_days = {}, np.zeros(high.shape, dtype=bool)
    for name, price, outside in (("open", open_, bad_open), ("close", close, bad_close)):
        days = _adjusted_stretches(price, high, low, slack) if outside.any() else no_days
        stretches[_ADJUSTED.format(name)] = days
    days = (
        _filled_in_opens(open_ == _previous(close), moving, bad_open) if bad_open.any() else no_days
    )
    stretches[_OPEN_IS_PREVIOUS] = days
    if reads_open:
        stretches[_OPEN_IS_CLOSE] = _copied_stretches(open_ == close, moving)
    explained = np.any(list(stretches.values()), axis=0)
    checks = {message: np.any(days, axis=1) for message, days in stretches.items()}
    checks[_SWAPPED] = swapped
    checks[_UNRELATED] = _often(bad_open | bad_close, ~np.isnan(ranges) & ~explained)

    unusable = explained | bad_open | bad_close | np.isnan(ranges)
    for name in given:
        unusable |= np.isnan(logs[name])
    night = absent
    if overnight:
        adjusted = logs.get("adjusted_close", close)
        rejected = bad_close | stretches[_ADJUSTED.format("close")]
        rejected |= np.isnan(close) & ~np.isnan(prices["close"])
        night = _close_to_close(adjusted, rejected) - (close - open_)
        unusable |= np.isnan(adjusted)
        night[unusable] = np.nan
        checks[_REVERSED] = _reversed(night, close - open_)
        unusable |= checks[_REVERSED][:, None]
        if "adjusted_close" in logs:
            change = np.abs(np.diff(adjusted - close, axis=1, prepend=np.nan))
            checks[_OTHER_ASSET] = _often(change > ranges / 4, moving & ~unusable)

    high, low = np.where(unusable, np.nan, high), np.where(unusable, np.nan, low)
    open_, close = (np.minimum(np.maximum(price, low), high) for price in (open_, close))
    observed = ~np.all([np.isnan(prices[name]) for name in given], axis=0)
    return Bars(open_, high, low, close, np.where(unusable, np.nan, night), observed, checks)


def _logarithm(prices: Floats) -> Floats:
    return np.log(np.where((prices > 0) & (prices < np.inf), prices, np.nan))


def _swapped(high: Floats, low: Floats) -> Mask:
    below, above = (high < low).sum(axis=1), (high > low).sum(axis=1)
    return (below > above) & (below >= _MIN_DAYS)


def _often(faulty: Mask, among: Mask) -> Mask:
    return (faulty & among).sum(axis=1) >= np.maximum(_MANY * among.sum(axis=1), _MIN_DAYS)


def _close_to_close(close: Floats, rejected: Mask) -> Floats:
    """Return the change from the previous available close, passing over one rejected at most."""
    rows = _previous_rows(~np.isnan(close) & ~rejected)
    returns = close - _at_rows(close, rows)
    if rejected.any():
        counts = rejected.cumsum(axis=1, dtype=np.float64)
        returns[counts - _at_rows(counts, rows) > 1] = np.nan
    return returns


def _reversed(overnight: Floats, open_to_close: Floats) -> Mask:
    """Say which series' days join up better with their opens and closes exchanged."""
    night = overnight[:, 1:]
    across = open_to_close[:, :-1] + night + open_to_close[:, 1:]
    known = ~np.isnan(across)
    as_given, exchanged = (np.abs(each).sum(axis=1, where=known) for each in (night, across))
    return (as_given > _REVERSED_FACTOR * exchanged) & (known.sum(axis=1) >= _MIN_DAYS_REVERSED)


def _adjusted_stretches(price: Floats, high: Floats, low: Floats, slack: Floats) -> Mask:
    """Return the days on which `price` seems to carry a factor that the high and low lack.

    A small factor pushes the price out of the range only when it was near that edge. Those days,
    the witnesses, mark out the stretch. `slack` is the allowance for rounding, and is NaN on days
    that have no range.
    """
    under, over = low - price - slack, price - high - slack
    adjusted = np.zeros(price.shape, dtype=bool)
    for beyond, opposite in ((under, over), (over, under)):
        for i in np.flatnonzero((beyond > 0).sum(axis=1) >= _MIN_WITNESSES):
            days = np.flatnonzero(~np.isnan(beyond[i]))
            for first, last in _one_sided(beyond[i, days], -opposite[i, days]):
                adjusted[i, days[first] : days[last] + 1] = True
    return adjusted


def _one_sided(beyond: Floats, room: Floats) -> list[tuple[int, int]]:
    """Return the first and last day of each stretch of one series.

    Args:
        beyond: How far the price is past one edge of the range.
        room: How far it is short of the other edge.
    """
    # A factor that takes the price some way past one edge keeps it at least as far from the other
    # edge on the days around. An isolated bad price does not, and so is no witness.
    least_room = [
        minimum_filter1d(room, _NEIGHBOURS + 1, mode="nearest", origin=shift)
        for shift in (_NEIGHBOURS // 2, -(_NEIGHBOURS // 2))
    ]
    witnesses = np.flatnonzero((beyond > 0) & (beyond <= np.maximum(*least_room)))
    stretches = []
    for chain in np.split(witnesses, np.flatnonzero(np.diff(witnesses) > _MAX_GAP) + 1):
        if len(chain) < _MIN_WITNESSES or not _is_shifted(chain, beyond, room):
            continue
        before, after = _margin(chain), _margin(chain[::-1])
        first = 0 if chain[0] <= _MARGINS_TO_START * before else int(chain[0]) - before
        stretches.append((first, min(int(chain[-1]) + after, len(beyond) - 1)))
    return stretches


def _is_shifted(chain: Indices, beyond: Floats, room: Floats) -> bool:
    """Say whether the days between these witnesses seem to share their factor."""
    between = slice(chain[0], chain[-1])
    opposite = (room[between] < 0).sum()
    near_misses = ((beyond[between] <= 0) & (beyond[between] > -beyond[chain].min())).sum()
    return opposite <= _MAX_OPPOSITE_SHARE * len(chain) and near_misses <= _MAX_MISSES * len(chain)


def _margin(chain: Indices) -> int:
    return int(_MARGIN_IN_GAPS * np.abs(np.diff(chain[: _GAPS_AVERAGED + 1])).mean())


def _copied_stretches(equal: Mask, moving: Mask) -> Mask:
    """Return the `equal` days in any run of 20 `moving` days of which 18 or more are so."""
    equal, copied = equal & moving, np.zeros(equal.shape, dtype=bool)
    suspects = np.flatnonzero(equal.sum(axis=1) >= _COPY_SHARE * _COPY_WINDOW)
    equal, moving = equal[suspects], moving[suspects]
    ends = trailing_mean(equal, moving, _COPY_WINDOW) >= _COPY_SHARE
    # A day is in such a run if one ends within the window that starts with that day.
    place = moving.cumsum(axis=1)
    next_end = np.minimum.accumulate(np.where(ends, place, np.inf)[:, ::-1], axis=1)[:, ::-1]
    copied[suspects] = equal & (next_end - place < _COPY_WINDOW)
    return copied


def _filled_in_opens(equal: Mask, moving: Mask, outside: Mask) -> Mask:
    """Return the stretches whose opens are the previous close, at which the day did not trade.

    Where trading never stops, or for an index, the day does start at the previous close. Its range
    then holds that price, and the bar is a sound one of the whole day.
    """
    filled_in = np.zeros(equal.shape, dtype=bool)
    suspects = np.flatnonzero((equal & outside).sum(axis=1) >= _MIN_COPIES_OUTSIDE)
    copies = _copied_stretches(equal[suspects], moving[suspects])
    needed = np.maximum(_SHARE_COPIES_OUTSIDE * copies.sum(axis=1), _MIN_COPIES_OUTSIDE)
    filled_in[suspects] = copies & ((copies & outside[suspects]).sum(axis=1) >= needed)[:, None]
    return filled_in


def trailing_mean(values: Floats | Mask, usable: Mask, window: int) -> Floats:
    """Average the last `window` usable days. NaN on other days, and until there are so many."""
    sums = np.where(usable, values, 0.0).cumsum(axis=1)[usable]
    counts = usable.cumsum(axis=1)[usable]
    earlier = np.zeros(len(sums))
    earlier[window:] = sums[: max(len(sums) - window, 0)]
    earlier[counts == window] = 0.0
    earlier[counts < window] = np.nan
    means = np.full(usable.shape, np.nan)
    means[usable] = (sums - earlier) / window
    return means


def trailing_variance(values: Floats, usable: Mask, window: int) -> Floats:
    """Return the sample variance, with divisor `window - 1`, over the same days."""
    mean, mean_square = (trailing_mean(each, usable, window) for each in (values, values**2))
    return np.maximum(mean_square - mean**2, 0.0) * (window / (window - 1))


def _previous_rows(present: Mask) -> Indices:
    """Return the last earlier row that is `present`, or -1."""
    rows = np.full(present.shape, -1)
    rows[:, 1:] = np.where(present[:, :-1], np.arange(present.shape[1] - 1), -1)
    return np.maximum.accumulate(rows, axis=1)


def _at_rows(values: Floats, rows: Indices) -> Floats:
    """Return each series' values on these rows, and NaN for -1."""
    return np.where(rows < 0, np.nan, np.take_along_axis(values, rows, axis=1))


def _previous(values: Floats) -> Floats:
    """Return the last earlier value that is not missing."""
    return _at_rows(values, _previous_rows(~np.isnan(values)))
