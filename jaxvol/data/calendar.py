"""Which values are one period's return, and which only fill a calendar or span a halt."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.screening import STALE_RUN
from jaxvol.warnings import warn_of_series

# A halt is longer than any market's holidays, and than so many of the series' own usual steps.
HALT_DAYS, _HALT_STEPS = 14, 5
# A stock that seldom trades has long runs of zeros by chance, so its halts must be longer still.
_HALT_STEPS_OF_ZEROS = 10
# Zeros before a listing, or on one day of the week, must be this many to be no chance.
_MIN_LEADING_ZEROS, _MIN_PADDED_DAYS = 5, 3
_PADDED_SHARE = 0.9
SATURDAY = 5


class LeftOut(NamedTuple):
    """For each series, whether zeros that pad it were left out, and whether a halt's return was."""

    padding: Mask
    halts: Mask

    def warn(self, source: object, names: pd.Index) -> None:
        zeros = (
            f"{source}: for $count series ($names), zeros before the first move, or on a day of "
            "the week without trade, are padding and count as missing."
        )
        halts = (
            f"{source}: for $count series ($names), the return over a long halt is no one "
            "period's, and counts as missing."
        )
        warn_of_series(names, self.padding, zeros)
        warn_of_series(names, self.halts, halts)


def in_days(dates: pd.DatetimeIndex) -> Floats:
    """Return local times as days since 1970."""
    return (dates.tz_localize(None).to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def weekday_of(days: Floats) -> Indices:
    """Return 0 for a Monday, and so on."""
    return (np.floor(days).astype(np.int64) + 3) % 7


def spans_halt(days: Floats) -> Mask:
    """Return for each step between these times, in days, whether it is a halt."""
    steps = np.diff(days)
    if not len(steps) or steps.max() <= HALT_DAYS:
        return np.zeros(len(steps), bool)
    return np.asarray(steps > max(HALT_DAYS, _HALT_STEPS * np.median(steps)))


def blank_padding(returns: Floats, dates: pd.DatetimeIndex | None) -> LeftOut:
    """Blank what carrying prices forwards or back has made of series x time, in place.

    That is zeros before a listing and on the days of the week that never trade, and the move that
    ends a halt: a long run of zeros, or a long gap in the dates.
    """
    left_out = LeftOut(*np.zeros((2, len(returns)), bool))
    zero = returns == 0
    if dates is not None and not dates.hasnans:
        days = in_days(dates)
        if len(rows := 1 + np.flatnonzero(spans_halt(days))):
            left_out.halts[:], returns[:, rows] = ~np.isnan(returns[:, rows]).all(axis=1), np.nan
        if zero.any() and (weekdays := weekday_of(days)).max() >= SATURDAY:
            left_out.padding[:] = _blank_closed_days(returns, zero, weekdays)
    in_run = zero[:, _MIN_LEADING_ZEROS - 1 :].copy()
    for shift in range(_MIN_LEADING_ZEROS - 1):
        in_run &= zero[:, shift : shift + in_run.shape[1]]
    for series in np.flatnonzero(in_run.any(axis=1)):
        values = returns[series]
        rows = np.flatnonzero(~np.isnan(values))
        if not len(moves := np.flatnonzero(values[rows])):
            continue
        steps = np.diff(moves)
        usual_step = steps.mean() if len(steps) else 1.0
        if moves[0] >= _MIN_LEADING_ZEROS * round(usual_step):
            values[rows[: moves[0]]], left_out.padding[series] = np.nan, True
        ends = rows[moves[1:][steps > max(STALE_RUN, _HALT_STEPS_OF_ZEROS * usual_step)]]
        # Where the move was blanked before, a gap follows the zeros.
        ends = ends[zero[series, ends - 1]]
        values[ends] = np.nan
        left_out.halts[series] |= len(ends) > 0
    return left_out


def _blank_closed_days(returns: Floats, zero: Mask, weekdays: Indices) -> Mask:
    on_day = (weekdays[:, None] == np.arange(7)).astype(np.float32)
    zeros, known = zero @ on_day, ~np.isnan(returns) @ on_day
    closed = (zeros >= _PADDED_SHARE * known) & (zeros >= _MIN_PADDED_DAYS)
    # Some markets close on Fridays, but a stock that seldom trades may be still on any day.
    open_zeros, open_days = (counts.sum(axis=1, where=~closed) for counts in (zeros, known))
    closed[:, :SATURDAY] &= (open_zeros < open_days / 2)[:, None]
    closed &= (zeros.sum(axis=1) < known.sum(axis=1))[:, None]
    returns[zero & closed[:, weekdays]] = np.nan
    return np.asarray(closed.any(axis=1))
