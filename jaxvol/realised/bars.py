"""Daily bars: lining up their prices, rejecting the impossible ones, and overnight returns."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Mask
from jaxvol.data.align import align, warn_of
from jaxvol.data.dataset import Dataset
from jaxvol.realised.bar_stretches import adjusted_stretches, copied_stretches, filled_in_opens
from jaxvol.realised.price_checks import Checks
from jaxvol.realised.trailing import at_rows, previous, previous_rows

# Rounding may put a price outside the range by a twentieth of it, within these shares of the price.
_ROUNDING_IN_RANGES, _LEAST_ROUNDING, _MOST_ROUNDING = 0.05, 1e-6, 1e-4
# A fault is the series' own, and not that of some bars, on this share and number of its days.
_MANY, _MIN_DAYS = 0.2, 5
# Open to next close spans two days and a night, so it is never the smaller move by this factor.
_REVERSED_FACTOR, _MIN_DAYS_REVERSED = 1.3, 30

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

    stretches = {
        _ADJUSTED.format(name): adjusted_stretches(price, high, low, slack)
        if outside.any()
        else outside
        for name, price, outside in (("open", open_, bad_open), ("close", close, bad_close))
    }
    stretches[_OPEN_IS_PREVIOUS] = (
        filled_in_opens(open_ == previous(close), moving, bad_open) if bad_open.any() else bad_open
    )
    if reads_open:
        stretches[_OPEN_IS_CLOSE] = copied_stretches(open_ == close, moving)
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
    rows = previous_rows(~np.isnan(close) & ~rejected)
    returns = close - at_rows(close, rows)
    if rejected.any():
        counts = rejected.cumsum(axis=1, dtype=np.float64)
        returns[counts - at_rows(counts, rows) > 1] = np.nan
    return returns


def _reversed(overnight: Floats, open_to_close: Floats) -> Mask:
    """Say which series' days join up better with their opens and closes exchanged."""
    night = overnight[:, 1:]
    across = open_to_close[:, :-1] + night + open_to_close[:, 1:]
    known = ~np.isnan(across)
    as_given, exchanged = (np.abs(each).sum(axis=1, where=known) for each in (night, across))
    return (as_given > _REVERSED_FACTOR * exchanged) & (known.sum(axis=1) >= _MIN_DAYS_REVERSED)
