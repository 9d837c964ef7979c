"""Reading a column of dates, as text or as counts, with one order of day, month and year for all.

Daily stamps keep the day that is written, whatever their offset. Intraday ones keep their zone.
"""

import re
from datetime import date, timezone
from itertools import pairwise
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.data.vocabulary import MONTHS, normalised

DATE_ORDERS = ("dmy", "mdy", "ymd")

_TIME = re.compile(
    r"(?:[ T_]|, )\s*(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?[Mm]\.?)?"
    r"\s*(?:[A-Z]{1,4})?\s*([+-]\d\d(?::?\d\d)?)?$"
)
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?)?"
_YEAR = r"((?:1[6-9]|20)\d\d)"
_MONTH = r"(0[1-9]|1[0-2])"
_COMPACT_DATE = rf"{_YEAR}{_MONTH}(0[1-9]|[12]\d|3[01])"
_COMPACT_TIME = rf"{_COMPACT_DATE}[T _-](\d\d)(\d\d)(\d\d)\.?(\d*)Z?"
_DIGITS = re.compile(r"(\d{1,4})\s?([-/. ])\s?(\d{1,2})\s?\2\s?(\d{1,4})\.?")
_FILLERS = re.compile(
    r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |^[^\W\d]+\.?, |(?<=\d)(?:st|nd|rd|th)\b"
    r"|\bde\b|^'"
)
_MONTH_AND_YEAR = re.compile(r"([^\W\d_]+)\.?[-/ ']{0,2}(\d\d)|(\d\d?)-([^\W\d_]+)\.?")
_NUMBER = re.compile(r"[-+]?(?:\d*[.,]?\d*|\d{1,3}(?:[., ]\d{3})+(?:[.,]\d+)?)")
_MIN_MIDNIGHT_SHARE = 0.25
# With more dates than a year has months, a wrong order leaves them out of step.
_MIN_DATES = 13
_MAX_GAP_RATIO = 5
# Day 0 in spreadsheets, in R, and in SAS and Stata. They fall on different weekdays.
EPOCHS = ("1899-12-30", "1970-01-01", "1960-01-01")
# MATLAB's count on the first day of 1970.
_MATLAB_EPOCH = 719_529
# Fewer days than this say too little about which weekdays they avoid.
_MIN_DAYS = 20
# The seconds from 1970 to March 1973, and to 2100.
_EARLY, _LATE = 1e8, 4.1e9
# Many zones may fit a file's offsets. These have the names that users expect.
_MARKET_ZONES = (
    *("America/New_York", "America/Chicago", "America/Los_Angeles", "America/Sao_Paulo"),
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Australia/Sydney"),
)


class DateError(ValueError):
    """A cell cannot be read as a date. `row` is its label."""

    def __init__(self, problem: str, row: int) -> None:
        super().__init__(problem)
        self.row = row


class AmbiguousDateError(DateError):
    """The cells can be read in more than one order of day, month and year."""


class AmbiguousEpochError(AmbiguousDateError):
    """The cells count days, and more than one program's first day would fit."""


def looks_like_date(text: str) -> bool:
    """Say whether text has the shape of a date, and so cannot be a number."""
    if len(text) > 60 or _NUMBER.fullmatch(text):
        return False
    return any(_day(_TIME.sub("", text), order) for order in DATE_ORDERS)


def is_compact_date(text: str) -> bool:
    """Say whether text is a date such as 20240131."""
    return re.fullmatch(_COMPACT_DATE, text) is not None


def are_periods(cells: list[str]) -> bool:
    """Say whether cells are a run of days (20240131), months (202401) or years."""
    if len(cells) < 3 or not all(re.fullmatch(r"(1[6-9]|20)(\d\d){1,3}", cell) for cell in cells):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(cells)}
    return all(map(is_compact_date, cells)) or steps <= {1, 89} or steps <= {-1, -89}


def parse_dates(text: pd.Series, order: str | None = None, epoch: str | None = None) -> pd.Series:
    """Return the dates in a column of text, or raise a `DateError`. `epoch` is day number 0."""
    distinct = text.drop_duplicates()
    candidates = _candidates(distinct, order, epoch)
    best = min(candidates, key=lambda candidate: candidate.isna().sum())
    if len(unreadable := distinct[best.isna()]):
        problem = f"cannot read {unreadable.iloc[0]!r} as a date like the others"
        raise DateError(problem, unreadable.index[0])
    dates, *others = _plausible([candidate for candidate in candidates if candidate.notna().all()])
    for other in others:
        if len(ambiguous := distinct[other != dates]):
            problem = f"{ambiguous.iloc[0]!r} may have the day or the month first, or the year"
            raise AmbiguousDateError(problem, ambiguous.index[0])
    _require_years(distinct, dates)
    return dates.iloc[pd.Index(distinct).get_indexer(pd.Index(text))].set_axis(text.index)


def _candidates(text: pd.Series, order: str | None, epoch: str | None) -> list[pd.Series]:
    """Return the dates under each order that they may be in, with NaT where it fails."""
    text = text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)  # A gap has made them floats.
    if re.fullmatch(_COMPACT_TIME, text.iloc[0]):
        text = text.str.replace(f"^{_COMPACT_TIME}$", r"\1-\2-\3 \4:\5:\6.\g<7>0", regex=True)
    if text.str.fullmatch(_ISO).all():
        return [_iso_dates(text)]
    if text.str.fullmatch(rf"{_COMPACT_DATE}(?:[01]\d|2[0-3])(?:[0-5]\d){{0,2}}").all():
        return [pd.to_datetime(text.str.ljust(14, "0"), format="%Y%m%d%H%M%S", errors="coerce")]
    if text.str.fullmatch(rf"{_COMPACT_DATE}|{_YEAR}{_MONTH}?").all():
        return [_in_order(text, "ymd")] if order is None else _from_digits(text, order)
    if text.str.fullmatch(r"[0-9]{5,6}|[0-9]{7,8}").all() and text.str.len().max() > 5:
        candidates = _from_digits(text, order)
        if any(each.notna().all() for each in candidates) or _serial_dates(text, epoch) is None:
            return candidates
    if (serial := _serial_dates(text, epoch)) is not None:
        return [serial]
    # No country writes the month first with points.
    dotted = text.str.match(r"\d\d?\.\d\d?\.\d{4}").all()
    candidates = [_in_order(text, each) for each in ([order] if order else DATE_ORDERS)]
    return candidates[:1] if dotted and candidates[0].notna().all() else candidates


def _in_order(text: pd.Series, order: str) -> pd.Series:
    dates = _iso_dates(pd.Series([_iso(cell, order) for cell in text], text.index, object))
    return dates if re.search(r"\d{4}", text.iloc[0]) else _across_centuries(dates)


def _from_digits(text: pd.Series, order: str | None) -> list[pd.Series]:
    """Read dates such as 240131 and 31012024, whose leading zero may be lost."""
    width = 8 if text.str.len().max() > 6 else 6
    candidates = []
    for each in [order] if order else DATE_ORDERS:
        cut = 4 if width == 8 and each == "ymd" else 2
        padded = (cell.zfill(width) for cell in text)
        cells = [f"{cell[:cut]}-{cell[cut : cut + 2]}-{cell[cut + 2 :]}" for cell in padded]
        dates = _in_order(pd.Series(cells, text.index), each)
        candidates.append(dates.where(dates.dt.year.between(1600, 2099)))
    # Cells such as 20240131, or 202401, need no order and may fit none.
    plain = _in_order(text, "ymd")
    fewer_misses = plain.isna().sum() < min(dates.isna().sum() for dates in candidates)
    return [plain] if fewer_misses else candidates


def _across_centuries(dates: pd.Series) -> pd.Series:
    """Mend two-digit years where a history is so long that its start is read a century late."""
    if dates.hasnans or len(dates) < _MIN_DATES:
        return dates
    years = dates.dt.year.to_numpy()
    if np.count_nonzero(np.abs(np.diff(years)) == 99) != 1:
        return dates
    continuous = np.unwrap(years, period=100)
    continuous -= 100 * (continuous.max() > years.max())
    return dates.where(continuous == years, dates - pd.DateOffset(years=100))


def _require_years(text: pd.Series, dates: pd.Series) -> None:
    """Refuse days such as Jan-24, Jan-25 and Jan-26, which would pass for one month a year."""
    if len(text) > 1 and _MONTH_AND_YEAR.fullmatch(text.iloc[0]):
        same_month = np.diff(dates.dt.month) == 0
        ordered = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
        if same_month.mean() > 0.5 and not (same_month.all() and ordered):
            raise DateError(f"{text.iloc[0]!r} seems to be a day without its year", text.index[0])


def _plausible(candidates: list[pd.Series]) -> list[pd.Series]:
    """Drop the candidates whose steps are far more uneven than another's, or out of order."""
    if len(candidates) == 1:
        return candidates
    days = [np.unique(x.dt.tz_localize(None).to_numpy().astype("M8[D]")) for x in candidates]
    if min(map(len, days)) < _MIN_DATES:
        return candidates
    gaps = [np.diff(each).max() for each in days]
    even = [x for x, gap in zip(candidates, gaps, strict=True) if gap < _MAX_GAP_RATIO * min(gaps)]
    return [d for d in even if d.is_monotonic_increasing or d.is_monotonic_decreasing] or even


def _iso(cell: str, order: str) -> str | None:
    day = _day(_TIME.sub("", cell), order)
    if day is None or not (clock := _TIME.search(cell)):
        return day
    hour, minute, second, half, offset = clock.groups("")
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    return f"{day} {hours:02}:{minute}:{second.replace(',', '.') or '00'}{offset}"


def _day(cell: str, order: str) -> str | None:
    """Return a date as year-month-day, if it has a shape that this order allows."""
    if found := re.fullmatch(r"([^\W\d]+)\.?, (\d{4})", cell):  # A month, not a weekday.
        cell = " ".join(found.groups())
    cell = _FILLERS.sub("", cell).strip()
    cell = re.sub(r"\s*[年月년월]\s*", "-", cell).rstrip("日일-") if not cell.isascii() else cell
    if found := _DIGITS.fullmatch(cell):
        first, _, second, third = found.groups()
        parts = dict(zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True))
        return _format_iso(parts["y"], parts["m"], parts["d"])
    if found := re.fullmatch(_COMPACT_DATE, cell):
        return _format_iso(*found.groups())
    if found := re.fullmatch(rf"{_YEAR}(?:[-/Mm](\d\d?)|{_MONTH})?", cell):
        return _format_iso(found[1], found[2] or found[3] or "1", "1")
    if found := re.fullmatch(rf"(\d\d?)[-/]{_YEAR}", cell):
        return _format_iso(found[2], found[1], "1")
    if found := re.fullmatch(rf"{_YEAR}[- :]?[Qq]([1-4])|[Qq]([1-4])[- ]{_YEAR}", cell):
        return _format_iso(found[1] or found[4], str(3 * int(found[2] or found[3]) - 2), "1")
    if found := re.fullmatch(_COMPACT_TIME, cell):
        return "{}-{}-{} {}:{}:{}".format(*found.groups())
    words, numbers = re.findall(r"[^\W\d_]+", cell), re.findall(r"[0-9]+", cell)
    if len(words) != 1 or (month := MONTHS.get(normalised(words[0]))) is None:
        return None
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return _format_iso(numbers[0], str(month), "1")
    if _MONTH_AND_YEAR.fullmatch(cell):
        return _format_iso(numbers[0].zfill(2), str(month), "1")
    if len(numbers) != 2:
        return None
    year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return _format_iso(year, str(month), day)


def _format_iso(year: str, month: str, day: str) -> str | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    if len(year) == 2:  # Prices lie in the past.
        year = ("20" if 2000 + int(year) <= date.today().year + 1 else "19") + year
    return f"{year}-{month:0>2}-{day:0>2}"


def _iso_dates(text: pd.Series) -> pd.Series:
    def parse(cells: pd.Series) -> pd.DatetimeIndex:
        instants = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        return pd.DatetimeIndex(instants).tz_localize(None)

    dates, cells = parse(text), text.astype("string")
    offset = r"(:\d\d(?:\.\d+)?)(?:Z|[+-]\d\d(?::?\d\d)?)$"
    local = cells.str.replace(offset, r"\1", regex=True) if cells.str.len().gt(10).any() else cells
    if not (local.equals(cells) or dates.hasnans):
        dates = as_written(parse(local), dates)
    return pd.Series(dates, text.index)


def as_written(
    local: pd.DatetimeIndex, utc: pd.DatetimeIndex, zone: Any = None
) -> pd.DatetimeIndex:
    """Return distinct stamps with offsets: in local time if they are daily, else in their zone."""
    days = _days_of(local, utc)
    # Markets in several zones may share a table, each with one stamp a day.
    is_daily = not pd.MultiIndex.from_arrays([days, local - utc]).has_duplicates
    if is_daily or local.is_normalized:
        return local if days.equals(local.normalize()) else days
    return utc.tz_localize("UTC").tz_convert(zone or _zone_with(local, utc))


def calendar_days(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the day that each stamp stands for, without a zone."""
    if dates.tz is None:
        return dates.normalize()
    return _days_of(dates.tz_localize(None), dates.tz_convert(None))


def on_one_calendar(indexes: list[pd.Index]) -> list[pd.Index]:
    """Return the indexes of several tables as days, if all are daily but differ in hour or zone."""
    dated = [index for index in indexes if isinstance(index, pd.DatetimeIndex) and len(index)]
    if len(dated) < max(len(indexes), 2):
        return indexes
    is_alike = len({(str(index.tz), index[-1].time()) for index in dated}) == 1
    days: list[pd.Index] = [calendar_days(index) for index in dated]
    is_daily = all(each.is_unique for each in days) and max(map(len, days)) > 1
    return days if is_daily and not is_alike else indexes


def _days_of(local: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> pd.DatetimeIndex:
    midnight = local == local.normalize()
    if utc.is_normalized and not midnight.all():  # Days in UTC, shown in another zone.
        return utc
    # A change to or from summer time can leave a day's stamp an hour off midnight.
    is_shifted = len(local) and midnight.mean() >= _MIN_MIDNIGHT_SHARE
    return (local + pd.Timedelta(hours=1) if is_shifted else local).normalize()


def _zone_with(local: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> Any:
    """Return a zone in which these instants have these local times, or else UTC."""
    if len(offsets := (local - utc).unique()) == 1:
        return timezone(offsets[0])
    daily = ~utc.normalize().duplicated()
    instants = utc[daily].tz_localize("UTC")
    for name in (*_MARKET_ZONES, *sorted(available_timezones())):
        if instants.tz_convert(name).tz_localize(None).equals(local[daily]):
            return name
    return "UTC"


def _serial_dates(text: pd.Series, epoch: str | None) -> pd.Series | None:
    """Return the dates that numbers stand for, or None if they are no known count."""
    if not text.str.fullmatch(r"-?[0-9]{1,19}(?:[.,][0-9]+)?(?:[eE]\+?[0-9]+)?").all():
        return None
    counts = np.array([float(cell.replace(",", ".")) for cell in text])
    micros: Floats | None
    if counts.min() >= 660_000 and counts.max() <= 770_000:
        micros = _from_days(counts - _MATLAB_EPOCH, "1970-01-01")
    elif counts.max() <= 80_000 and (counts.min() >= 10_000 or epoch):
        micros = _from_days(counts, epoch or _only_epoch(counts, text))
    elif (micros := _from_unix_times(counts)) is None:
        return None
    return pd.Series(micros.round().astype(np.int64).astype("datetime64[us]"), text.index)


def _from_days(counts: Floats, epoch: str) -> Floats:
    days: Floats = counts + np.datetime64(epoch, "D").astype(np.int64)
    return (days * 86_400).round() * 1e6


def _only_epoch(counts: Floats, text: pd.Series) -> str:
    """Return the epoch that puts the days in the past and, if that leaves several, on weekdays."""
    days = {epoch: np.datetime64(epoch) + np.floor(counts).astype(np.int64) for epoch in EPOCHS}
    past = [epoch for epoch in EPOCHS if days[epoch].max() <= np.datetime64("today") + 1]
    trading = [epoch for epoch in past if np.is_busday(days[epoch]).all()]
    first, *others = (trading if len(counts) >= _MIN_DAYS else []) or past or [EPOCHS[0]]
    if others:
        readings = " or ".join(str(days[epoch][0]) for epoch in (first, *others))
        problem = f"day number {text.iloc[0]} may be {readings}, by the program that counted it"
        raise AmbiguousEpochError(problem, text.index[0])
    return first


def _from_unix_times(counts: Floats) -> Floats | None:
    """Read counts of s, ms, us or ns. Before 1970 they are negative."""
    for power in range(4):
        seconds = counts / 1000.0**power
        sizes = np.sort(np.abs(seconds))
        if sizes[-1] <= _LATE:
            break
    else:
        return None
    # Small numbers are times near 1970 only if whole minutes apart. Others may mix two units.
    if sizes[0] < _EARLY:
        steps = np.diff(np.unique(seconds))
        if not len(steps) or (steps % 60).any() or steps.max() > _EARLY:
            return None
    return counts * 1000.0 ** (2 - power)
