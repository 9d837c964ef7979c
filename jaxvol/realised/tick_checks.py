"""Signs that intraday prices, their days or their sampling are not what the user takes them for."""

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Mask
from jaxvol.realised.price_checks import Checks, Jumps, find_jumps
from jaxvol.realised.ticks import Ticks
from jaxvol.realised.trading_days import HOUR, MINUTE, Calendar, Session

_NEGATIVE_SHARE = 0.2
# Trades of one asset at one instant differ by about the spread.
_TIE_DIFFERENCE = 0.02
# Trading runs through a boundary between days if it stops there for no longer than this.
_UNBROKEN = 2 * HOUR
# Futures pause for an hour. The multiple keeps out the chance gaps of thin, unbroken trading.
_LEAST_PAUSE, _PAUSE_IN_GAPS = 45 * MINUTE, 6
_SHARE_OUTSIDE_SESSION, _UNUSED_SESSION = 0.25, HOUR
_ROUGH_RETURN = 0.1
# Pure noise about a level reverses 2 of 3 moves, and a random walk half. With 400 pairs the limit
# is 5 standard errors from a half.
_REVERSAL_SHARE, _MIN_PAIRS = 0.625, 400

NOT_PRICES = (
    "many values are negative, so they look like returns and not prices. For log returns, pass "
    "np.exp(returns.cumsum())."
)
_NOT_POSITIVE = "some prices are zero, negative or infinite, and were left out. Check them."
_MIXED = (
    "prices with the same time stamp are far apart, and only the last counts. If these are several "
    "series, add a column or an index level that names them."
)
_MISCUT = (
    "trading runs through the end of the day, and the long pause falls inside it, so each result "
    "mixes two sessions and the gap between them. Give the exchange's zone, as in "
    'tz="Australia/Sydney", or the hours of a session that spans midnight, as in '
    'session=("18:00", "17:00").'
)
_OFF_SESSION = (
    "many prices lie outside session, while an hour or more at one end of it never has any. Check "
    "that session and the time stamps are on the same clock, and give the exchange's zone as tz."
)
_COARSE = (
    "most prices are further apart than every, so the returns are longer than was asked for. "
    "Lengthen every."
)
_ROUGH = (
    "most returns exceed 10%, so the values look like volumes or returns. Keep only the prices."
)
_STALE = (
    "most returns are exactly zero. If prices were filled forward through the night, the overnight "
    "return counts as the day's: leave the gaps as NaN, or give session. Otherwise lengthen every."
)
_NOISY = (
    "most returns reverse the one before, as with bid-ask bounce, which inflates the measure. "
    "Lengthen every or use mid-quotes, and check that the values are prices and not gross returns."
)


def valid_ticks(ticks: Ticks) -> tuple[Ticks, Checks]:
    """Keep the positive prices, and of those at one time the last."""
    not_prices = ticks.total(ticks.prices < 0) > _NEGATIVE_SHARE * ticks.total()
    valid = (ticks.prices > 0) & (ticks.prices < np.inf)
    checks = {NOT_PRICES: not_prices, _NOT_POSITIVE: (ticks.total(~valid) > 0) & ~not_prices}
    ticks = ticks.where(valid & ~not_prices[ticks.series])
    tied = (ticks.gaps == 0) & ~ticks.opens_series
    apart = np.abs(ticks.prices / np.roll(ticks.prices, 1) - 1) > _TIE_DIFFERENCE
    checks[_MIXED] = _mostly(ticks, apart, tied)
    return ticks.last_of_each(ticks.times), checks


def session_checks(ticks: Ticks, calendar: Calendar, session: Session) -> Checks:
    """Find the series, with their ticks at all hours, whose trading the session seems to miss."""
    inside, offsets = calendar.in_session[ticks.rows], calendar.offsets[ticks.rows]
    early = ticks.total(offsets < _UNUSED_SESSION)
    late = ticks.total(inside & (offsets > session.length - _UNUSED_SESSION))
    much_outside = ticks.total(~inside) > _SHARE_OUTSIDE_SESSION * ticks.total()
    return {_OFF_SESSION: much_outside & ((early == 0) | (late == 0))}


def timing_checks(ticks: Ticks, every: int) -> Checks:
    coarse = _mostly(ticks, ticks.gaps > every, ~ticks.opens_day)
    return {_MISCUT: _miscut(ticks), _COARSE: coarse}


def return_checks(sample: Ticks, returns: Floats) -> Checks:
    """`returns` end at each tick, and are NaN at a day's first."""
    products = returns * np.roll(returns, 1)
    pairs = sample.total(np.abs(products) > 0)
    noisy = (pairs >= _MIN_PAIRS) & (sample.total(products < 0) > _REVERSAL_SHARE * pairs)
    rough = _mostly(sample, np.abs(returns) > _ROUGH_RETURN, ~sample.opens_day)
    stale = _mostly(sample, returns == 0, ~sample.opens_day)
    return {_ROUGH: rough, _NOISY: noisy & ~rough, _STALE: stale}


def bad_ticks(sample: Ticks, returns: Floats, stamps: pd.DatetimeIndex) -> Jumps:
    starts = np.searchsorted(sample.series, np.arange(sample.count))
    places = np.arange(len(returns)) - starts[sample.series]
    padded = np.full((sample.count, places.max(initial=0) + 1), np.nan)
    padded[sample.series, places] = returns
    return find_jumps(padded, lambda series, place: stamps[sample.rows[starts[series] + place]])


def _miscut(ticks: Ticks) -> Mask:
    """Say which series, when they trade through a day's end, mostly pause inside a day beside it.

    Only those ends count, since a market may cross midnight UTC in just one season of the year.
    """
    days = ticks.where(ticks.opens_day)
    starts = np.flatnonzero(ticks.opens_day)
    pauses = np.maximum.reduceat(np.where(ticks.opens_day, 0, ticks.gaps), starts)
    pauses, at_start = np.maximum(pauses, np.roll(pauses, 1)), ticks.gaps[starts]
    unbroken = ~days.opens_series & (at_start <= _UNBROKEN)
    return _mostly(days, pauses >= np.maximum(_LEAST_PAUSE, _PAUSE_IN_GAPS * at_start), unbroken)


def _mostly(ticks: Ticks, true: Mask, among: Mask) -> Mask:
    return 2 * ticks.total(true & among) > ticks.total(among)
