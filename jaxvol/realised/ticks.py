"""Intraday prices in long form: their trading days by the exchange's clock, and their sampling.

Sampling is by previous tick. The table is read by the parts of `read_table`, but is never made
wide: series that trade at their own times would then need a cell for every tick of every other.
"""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.containers import to_pandas
from jaxvol.data.reader import orient_frame, warn_of_cells
from jaxvol.parallel.chunks import chunk_size_for, split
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
    with suppress(KeyError, ValueError, OSError):
        # pandas takes "dateutil/" and a misspelt name for no zone at all.
        if (
            isinstance(tz, str | datetime.tzinfo)
            and (local := stamps.tz_convert(tz)).tz is not None
        ):
            return local
    raise ValueError(f'tz must be a time zone, such as "America/New_York", not {tz!r}.')


def cut_into_days(stamps: pd.DatetimeIndex, session: Session) -> Calendar:
    """Place ascending time stamps. Both ends of a session shorter than 24 hours belong to it."""
    clock = _nanoseconds(stamps.tz_localize(None))
    days, offsets = np.divmod(clock - session.start, DAY)
    # A day that has begun goes on, even if the clocks are then put back to before its start.
    days = np.maximum.accumulate(days)
    if session.start + session.length > DAY:
        days += 1
    return Calendar(_nanoseconds(stamps), days, offsets, offsets <= session.length)


def as_dates(days: Indices, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(days.astype("datetime64[D]"), name="date").as_unit(like.unit)


def _nanoseconds(stamps: pd.DatetimeIndex) -> Indices:
    return stamps.to_numpy("datetime64[ns]").view(np.int64)


def _since_midnight(time: object) -> int | None:
    text = time.isoformat() if isinstance(time, datetime.time) else time
    if not isinstance(text, str) or not (match := _CLOCK.fullmatch(text.strip())):
        return None
    hours, minutes, seconds = (int(part or 0) for part in match.groups())
    total = hours * HOUR + minutes * MINUTE + seconds * 10**9
    return total if total <= DAY else None


_CELLS_PER_CHUNK = 500_000


@dataclass(frozen=True)
class Ticks:
    """The prices of `count` series, one series after another, each oldest first.

    Attributes:
        series: Each tick's series, from 0.
        rows: Its place among the table's time stamps.
        times, days: Its instant and its trading day, as in `Calendar`.
    """

    count: int
    series: Indices
    rows: Indices
    times: Indices
    days: Indices
    prices: Floats

    def where(self, kept: Mask) -> Self:
        if kept.all():
            return self
        places = np.flatnonzero(kept)
        return replace(
            self,
            series=self.series[places],
            rows=self.rows[places],
            times=self.times[places],
            days=self.days[places],
            prices=self.prices[places],
        )

    @cached_property
    def opens_series(self) -> Mask:
        return _changes(self.series)

    @cached_property
    def opens_day(self) -> Mask:
        return self.opens_series | _changes(self.days)

    @cached_property
    def gaps(self) -> Indices:
        """The time since the previous tick, which means nothing for a series' first."""
        return np.diff(self.times, prepend=self.times[:1])

    def total(self, values: Mask | Floats | None = None) -> Floats:
        """Sum over each series' ticks. By default, count them."""
        return np.bincount(self.series, values, self.count).astype(np.float64)

    def last_of_each(self, period: Indices) -> Self:
        """Keep the last tick of each run of equal values of `period` within a day."""
        return self.where(np.roll(self.opens_day | _changes(period), -1))

    def sampled(self, every: int) -> Self:
        """Keep the last tick at or before each point of a grid from the day's first tick.

        The grid runs past the day's last tick, which is therefore kept.
        """
        first = self.times[self.opens_day][self.opens_day.cumsum() - 1]
        return self.last_of_each(-((first - self.times) // every))

    def with_closing_ticks(self, calendar: Calendar) -> Self:
        """Let a lone tick on the boundary of 24-hour days close a day, and not make a new one."""
        alone = self.opens_day & np.roll(self.opens_day, -1) & ~self.opens_series
        closing = alone & (calendar.offsets[self.rows] == 0)
        closing &= self.days == np.roll(self.days, 1) + 1
        return replace(self, days=self.days - closing) if closing.any() else self


@dataclass(frozen=True)
class _TickTable:
    """Time stamps, oldest first, and their prices as row x column.

    In a long panel, `keys` numbers each row's ticker, and the series run column by column.
    """

    stamps: pd.DatetimeIndex
    values: Floats
    keys: Indices | None
    names: pd.Index
    single: bool

    def chunks(self, calendar: Calendar) -> Iterator[Ticks]:
        """Yield all the series in their order, a few at a time."""

        def ticks(count: int, series: Indices, rows: Indices, prices: Floats) -> Ticks:
            return Ticks(count, series, rows, calendar.instants[rows], calendar.days[rows], prices)

        if self.keys is None:
            for chunk in _slices(len(self.names), len(self.stamps)):
                block = self.values[:, chunk].T
                present = ~np.isnan(block)
                series, rows = np.nonzero(present)
                yield ticks(len(block), series, rows, block[present])
            return
        order, lengths = np.argsort(self.keys, kind="stable"), np.bincount(self.keys)
        starts = np.append(0, lengths.cumsum())
        for column in self.values.T:
            for chunk in _slices(len(lengths), int(lengths.max())):
                rows = order[starts[chunk.start] : starts[chunk.stop]]
                rows = rows[~np.isnan(column[rows])]
                series = self.keys[rows] - chunk.start
                yield ticks(chunk.stop - chunk.start, series, rows, column[rows])


def read_ticks(prices: Any) -> _TickTable:
    given = to_pandas("prices", prices)
    frame = pd.DataFrame(given)
    if not frame.size:
        raise ValueError("prices is empty. Give a row for each time, and a column for each series.")
    table, *blocks = orient_frame("prices", frame, "prices")
    if table.dates is None or blocks:
        raise ValueError("prices has no time stamps. Give it an index or one column of them.")
    warn_of_cells(table.cells)
    stamps, values, keys, names = table.dates.times, table.numbers.T, table.tickers, table.columns
    unplaced = table.dates.codes < 0
    if keys is not None and table.names is not None:
        names, unplaced = _panel_names(names, table.names), unplaced | (keys < 0)
    if unplaced.any():
        raise ValueError(
            f"prices lacks a time or a name in row {unplaced.argmax()}. Fill or drop it."
        )
    for stamp in table.dates.index[[0, -1]]:
        if not pd.Timestamp.min.year < stamp.year < pd.Timestamp.max.year:
            raise ValueError(f"prices has the time stamp {stamp}. Mend its year, or drop that row.")
    if not stamps.is_monotonic_increasing:
        order = _time_order(stamps, keys)
        stamps, values, keys = stamps[order], values[order], None if keys is None else keys[order]
    return _TickTable(stamps, values, keys, names, given.ndim == 1 and keys is None)


def _changes(values: Indices) -> Mask:
    """Return where a value is the first, or differs from the one before."""
    changed = np.ones(len(values), dtype=bool)
    changed[1:] = values[1:] != values[:-1]
    return changed


def _slices(count: int, length: int) -> Iterator[slice]:
    return split(0, count, chunk_size_for(length, _CELLS_PER_CHUNK))


def _panel_names(columns: pd.Index, distinct: pd.Index) -> pd.Index:
    """Name the series of a long panel as `read_table` does."""
    if len(columns) == 1:
        return distinct
    if len(distinct) == 1:
        return columns
    return pd.MultiIndex.from_product([columns, distinct.to_flat_index()])


def _time_order(stamps: pd.DatetimeIndex, keys: Indices | None) -> Indices:
    """Sort the rows. Ties keep their order, which is reversed if all run newest first."""
    times = stamps.to_numpy("datetime64[ns]").view(np.int64)
    steps = np.diff(times)
    if keys is not None:
        grouped = np.argsort(keys, kind="stable")
        steps = np.diff(times[grouped])[np.diff(keys[grouped]) == 0]
    if (steps < 0).any():
        warn("The times of prices do not ascend, so its rows were put oldest first.", DataWarning)
        if not (steps > 0).any():
            return len(times) - 1 - np.argsort(times[::-1], kind="stable")
    return np.argsort(times, kind="stable")
