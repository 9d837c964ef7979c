"""Cutting time into trading days, by the exchange's clock."""

import datetime
import re
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxvol._util.typing import Indices, Mask
from jaxvol.warnings import DataWarning, warn

# Times are whole nanoseconds throughout.
MINUTE = 60 * 10**9
HOUR = 60 * MINUTE
DAY = 24 * HOUR

ClockTime = str | datetime.time
Zone = str | datetime.tzinfo

_CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?")


class Session(NamedTuple):
    """The hours of trading: when they start after midnight, and how long they last."""

    start: int = 0
    length: int = DAY

    @classmethod
    def of(cls, session: tuple[ClockTime, ClockTime] | None) -> Self:
        if session is None:
            return cls()
        pair = session if isinstance(session, tuple | list) else ()
        times = [time for each in pair if (time := _since_midnight(each)) is not None]
        if not len(times) == len(pair) == 2:
            raise ValueError(
                f'session must be two times of day, such as ("09:30", "16:00"), not {session!r}.'
            )
        start, end = times
        return cls(start % DAY, (end - start) % DAY or DAY)


class Calendar(NamedTuple):
    """For each time stamp, oldest first, where it falls.

    Attributes:
        instants: Elapsed time, which a change of the clocks does not disturb.
        days: The date on which its session ends, in days from 1970.
        offsets: The time on the clock since that session started.
    """

    instants: Indices
    days: Indices
    offsets: Indices
    in_session: Mask


def on_exchange_clock(
    stamps: pd.DatetimeIndex, tz: Zone | None, session: Session
) -> pd.DatetimeIndex:
    if tz is None:
        if str(stamps.tz) == "UTC" and session != Session():
            warn(
                "session is read as UTC, the zone of the time stamps. Give the exchange's zone, as "
                'in tz="America/New_York", or tz="UTC" if that is meant.',
                DataWarning,
            )
        return stamps
    if stamps.tz is None:
        raise ValueError(
            f"The time stamps of prices have no zone, so they cannot be converted to {tz}. If they "
            'are in UTC, use prices.tz_localize("UTC"). If they are local times, leave tz out.'
        )
    try:
        if isinstance(tz, str | datetime.tzinfo):
            return stamps.tz_convert(tz)
    except (KeyError, ValueError):
        pass
    raise ValueError(f'tz must be a time zone, such as "America/New_York", not {tz!r}.')


def cut_into_days(stamps: pd.DatetimeIndex, session: Session) -> Calendar:
    """Place ascending time stamps. Both ends of a session shorter than 24 hours belong to it."""
    clock = _nanoseconds(stamps.tz_localize(None))
    days, offsets = np.divmod(clock - session.start, DAY)
    # A day that has begun goes on, even if the clocks are then put back to before its start.
    days = np.maximum.accumulate(days) + (session.start + session.length > DAY)
    return Calendar(_nanoseconds(stamps), days, offsets, offsets <= session.length)


def as_dates(days: Indices, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(days.astype("datetime64[D]"), name="date").as_unit(like.unit)


def _nanoseconds(stamps: pd.DatetimeIndex) -> Indices:
    return stamps.to_numpy("datetime64[ns]").view(np.int64)


def _since_midnight(time: object) -> int | None:
    text = time.isoformat() if isinstance(time, datetime.time) else time
    if not isinstance(text, str) or not (found := _CLOCK.fullmatch(text.strip())):
        return None
    hours, minutes, seconds = (int(part or 0) for part in found.groups())
    total = hours * HOUR + minutes * MINUTE + seconds * 10**9
    return total if total <= DAY else None
