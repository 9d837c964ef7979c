"""Daily realised measures from intraday prices, and checks that the prices are what they seem.

Realised variance (Andersen and Bollerslev 1998), bipower variation (Barndorff-Nielsen and Shephard
2004), semivariances (Barndorff-Nielsen, Kinnebrock and Shephard 2010) and quarticity (as in
Bollerslev, Patton and Quaedvlieg 2016).
"""

import datetime
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_bool, require_choice
from jaxvol.data.data_flags import days_flag
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.realised.price_checks import (
    Checks,
    Jumps,
    either,
    find_jumps,
    find_splits,
    joined,
    jump_flag,
    warn_of_failed_checks,
)
from jaxvol.realised.ticks import (
    DAY,
    HOUR,
    MINUTE,
    Calendar,
    ClockTime,
    Session,
    Ticks,
    Zone,
    as_dates,
    cut_into_days,
    on_exchange_clock,
    read_ticks,
)

# Each return's term in the day's sum.
_TERMS: dict[str, Callable[[Floats], Floats]] = {
    "variance": lambda r: r**2,
    "bipower": lambda r: math.pi / 2 * np.abs(r * np.roll(r, 1)),
    "positive_semivariance": lambda r: np.maximum(r, 0) ** 2,
    "negative_semivariance": lambda r: np.minimum(r, 0) ** 2,
    "quarticity": lambda r: (r**2) ** 2 / 3,
}
# A half day has enough returns. The two hours that currencies trade on a Sunday in UTC have not.
_MIN_RETURNS, _MIN_SHARE_OF_MEDIAN = 3, 0.2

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

_NOT_PRICES = (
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


class _Days(NamedTuple):
    """One value for each day of each series. `counts` are of the returns within the day."""

    series: Indices
    days: Indices
    counts: Indices
    measures: Floats
    overnight: Floats
    open_to_close: Floats
    ranges: Floats


def from_intraday(
    prices: Any,
    every: str | datetime.timedelta = "5min",
    measure: str = "variance",
    *,
    tz: Zone | None = None,
    session: tuple[ClockTime, ClockTime] | None = None,
    overnight: bool = False,
    percent: bool = False,
) -> FrameOrSeries:
    """Compute a realised measure for each trading day (Andersen and Bollerslev 1998).

    Each series is sampled by previous tick, on a grid from its first price of the day to its last.
    A day with too few returns gives NaN, with a warning.

    Args:
        prices: Time stamps x series, or a long (time, ticker) panel, of bars' closes or of ticks.
            Of prices with the same time stamp, the last counts.
        every: The step of the grid. A step in which a series has no price is skipped.
        measure: For the day's n log returns r, "variance" is sum r^2, "bipower" is
            pi/2 sum |r_i| |r_(i-1)|, "positive_semivariance" and "negative_semivariance" are
            sum r^2 over the returns of that sign, and "quarticity" is n/3 sum r^4.
        tz: The exchange's time zone, in which days are cut. By default, that of the time stamps.
        session: The first and last time of day to keep, such as ("09:30", "16:00"). One that spans
            midnight, such as ("17:00", "17:00"), is dated by the day on which it ends.
        overnight: Count the return from the previous day's last price as the day's first.
        percent: Use returns in per cent, which multiplies a variance by 10^4 and a quarticity
            by 10^8.

    Returns:
        Trading days x series, on dates without a time zone. A Series for one series given alone.

    Examples:
        >>> import jaxvol as jv
        >>> times = pd.date_range("2024-01-02 09:30", "2024-01-02 16:00", freq="1min")
        >>> returns = np.random.default_rng(0).normal(0, 0.01 / 390**0.5, len(times))
        >>> prices = pd.Series(100 * np.exp(returns.cumsum()), times)
        >>> jv.realised.from_intraday(prices, "5min", percent=True).round(1).tolist()
        [0.9]
    """
    require_choice("measure", measure, _TERMS)
    require_bool("overnight", overnight)
    require_bool("percent", percent)
    step, hours = _step(every), Session.of(session)
    table = read_ticks(prices)
    stamps = on_exchange_clock(table.stamps, tz, hours)
    calendar = cut_into_days(stamps, hours)
    if not calendar.in_session.any():
        raise ValueError(f"No time stamp of prices is within session={session}. Check it, and tz.")

    parts, checks, jumps = [], [], list[str]()
    for ticks in table.chunks(calendar):
        ticks, failed = _valid_ticks(ticks)
        if hours.length < DAY:
            failed |= _session_checks(ticks, calendar, hours)
            ticks = ticks.where(calendar.in_session[ticks.rows])
        else:
            ticks = ticks.with_closing_ticks(calendar)
        sample = ticks.sampled(step)
        returns = np.diff(np.log(sample.prices), prepend=np.nan)
        returns[sample.opens_series] = np.nan
        within = np.where(sample.opens_day, np.nan, returns)
        failed |= _timing_checks(ticks, step) | _return_checks(sample, within)
        checks.append(failed)
        parts.append(_summed(sample, returns, measure, overnight, first_series=len(jumps)))
        jumps += _bad_ticks(sample, within, stamps)

    daily, failed = _Days(*map(np.concatenate, zip(*parts, strict=True))), joined(checks)
    _require_returns(daily, every, not_prices=bool(failed[_NOT_PRICES].any()))
    columns, days = pd.factorize(daily.days, sort=True)
    dates = as_dates(days, stamps)

    def wide(values: Floats | Indices) -> Floats:
        spread = np.full((len(table.names), len(dates)), np.nan)
        spread[daily.series, columns] = values
        return spread

    usual = pd.Series(daily.counts).groupby(daily.series).transform("median").to_numpy()
    few = daily.counts < np.maximum(_MIN_RETURNS, _MIN_SHARE_OF_MEDIAN * usual)
    measures, ranges = wide(np.where(few, np.nan, daily.measures)), wide(daily.ranges)
    if overnight:
        splits = find_splits(wide(daily.overnight), wide(daily.open_to_close), ranges, dates)
        jumps = either(jumps, splits)
    warn_of_failed_checks(failed, table.names)
    missing = days_flag(wide(few | (daily.ranges == 0)) > 0, ~np.isnan(ranges), dates)
    warn_of_flags({"jump": jump_flag(jumps), "missing_measure": missing}, table.names)
    if percent:
        measures *= 1e8 if measure == "quarticity" else 1e4
    if table.single:
        return pd.Series(measures[0], dates, name=table.names[0])
    return pd.DataFrame(measures.T, dates, table.names)


def _summed(
    sample: Ticks, returns: Floats, measure: str, overnight: bool, first_series: int
) -> _Days:
    """Sum over each day the `returns` that end at its ticks, of which the first is overnight."""
    starts = np.flatnonzero(sample.opens_day)
    counts = np.diff(starts, append=len(returns)) - 1
    within = np.where(sample.opens_day, 0.0, returns)
    terms = _TERMS[measure](returns if overnight else within)
    if measure == "bipower":
        terms[starts] = 0.0  # No product spans two days.
    sums = np.add.reduceat(terms, starts)
    if measure == "quarticity":
        sums *= counts + 1 if overnight else counts
    high, low = (each.reduceat(sample.prices, starts) for each in (np.maximum, np.minimum))
    return _Days(
        series=sample.series[starts] + first_series,
        days=sample.days[starts],
        counts=counts,
        measures=sums,
        overnight=returns[starts],
        open_to_close=np.add.reduceat(within, starts),
        ranges=np.log(high / low),
    )


def _step(every: object) -> int:
    step = 0
    # A bare number would be read as nanoseconds.
    if isinstance(every, datetime.timedelta | np.timedelta64) or (
        isinstance(every, str) and any(map(str.isalpha, every))
    ):
        with suppress(ValueError):
            step = pd.Timedelta(every).value
    if not 0 < step < DAY:
        raise ValueError(f'every must be a time under a day, such as "5min", not {every!r}.')
    return step


def _require_returns(daily: _Days, every: object, *, not_prices: bool) -> None:
    if not len(daily.counts):
        problem = f"In prices, {_NOT_PRICES}"
        raise ValueError(problem if not_prices else "prices has no positive price in any session.")
    if np.median(daily.counts) == 0 and daily.counts.max() < _MIN_RETURNS:
        raise ValueError(
            "prices has one price a day, so it is not intraday data. Give time stamps with a time "
            "of day, or for daily bars use jv.realised.from_ohlc."
        )
    if daily.counts.max() < _MIN_RETURNS:
        raise ValueError(
            f"With every={every!r}, no day of prices has {_MIN_RETURNS} returns. Shorten every, "
            "and check that each time stamp holds both the date and the time of day."
        )


def _valid_ticks(ticks: Ticks) -> tuple[Ticks, Checks]:
    """Keep the positive prices, and of those at one time the last."""
    not_prices = ticks.total(ticks.prices < 0) > _NEGATIVE_SHARE * ticks.total()
    valid = (ticks.prices > 0) & (ticks.prices < np.inf)
    checks = {_NOT_PRICES: not_prices, _NOT_POSITIVE: (ticks.total(~valid) > 0) & ~not_prices}
    ticks = ticks.where(valid & ~not_prices[ticks.series])
    tied = (ticks.gaps == 0) & ~ticks.opens_series
    apart = np.abs(ticks.prices / np.roll(ticks.prices, 1) - 1) > _TIE_DIFFERENCE
    checks[_MIXED] = _mostly(ticks, apart, tied)
    return ticks.last_of_each(ticks.times), checks


def _session_checks(ticks: Ticks, calendar: Calendar, session: Session) -> Checks:
    """Find the series, with their ticks at all hours, whose trading the session seems to miss."""
    inside, offsets = calendar.in_session[ticks.rows], calendar.offsets[ticks.rows]
    early = ticks.total(offsets < _UNUSED_SESSION)
    late = ticks.total(inside & (offsets > session.length - _UNUSED_SESSION))
    much_outside = ticks.total(~inside) > _SHARE_OUTSIDE_SESSION * ticks.total()
    return {_OFF_SESSION: much_outside & ((early == 0) | (late == 0))}


def _timing_checks(ticks: Ticks, every: int) -> Checks:
    coarse = _mostly(ticks, ticks.gaps > every, ~ticks.opens_day)
    return {_MISCUT: _miscut(ticks), _COARSE: coarse}


def _return_checks(sample: Ticks, returns: Floats) -> Checks:
    """`returns` end at each tick, and are NaN at a day's first."""
    products = returns * np.roll(returns, 1)
    pairs = sample.total(np.abs(products) > 0)
    noisy = (pairs >= _MIN_PAIRS) & (sample.total(products < 0) > _REVERSAL_SHARE * pairs)
    rough = _mostly(sample, np.abs(returns) > _ROUGH_RETURN, ~sample.opens_day)
    stale = _mostly(sample, returns == 0, ~sample.opens_day)
    return {_ROUGH: rough, _NOISY: noisy & ~rough, _STALE: stale}


def _bad_ticks(sample: Ticks, returns: Floats, stamps: pd.DatetimeIndex) -> Jumps:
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
