"""Reading a column of dates, with one order of day, month and year for all of it."""

import re
from datetime import date

import numpy as np
import pandas as pd

from jaxvol.data.serial_dates import serial_dates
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


class DateError(ValueError):
    """A cell cannot be read as a date. `row` is its label."""

    def __init__(self, problem: str, row: int) -> None:
        super().__init__(problem)
        self.row = row


class AmbiguousDateError(DateError):
    """The cells can be read in more than one order of day, month and year."""


def looks_like_date(text: str) -> bool:
    """Say whether text has the shape of a date, and so cannot be a number."""
    if len(text) > 60 or _NUMBER.fullmatch(text):
        return False
    return any(_day(_TIME.sub("", text), order) for order in DATE_ORDERS)


def is_compact_date(text: str) -> bool:
    """Say whether text is a date such as 20240131."""
    return re.fullmatch(_COMPACT_DATE, text) is not None


def parse_dates(text: pd.Series, order: str | None = None) -> pd.Series:
    """Return the dates in a column of text, or raise a `DateError`."""
    distinct = text.drop_duplicates()
    candidates = _candidates(distinct, order)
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
    return pd.Series(dates.to_numpy()[pd.Index(distinct).get_indexer(pd.Index(text))], text.index)


def _candidates(text: pd.Series, order: str | None) -> list[pd.Series]:
    """Return the dates under each order that they may be in, with NaT where it fails."""
    text = text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)  # A gap has made them floats.
    if text.str.fullmatch(_ISO).all():
        return [_iso_dates(text)]
    if text.str.fullmatch(rf"{_COMPACT_DATE}(?:[01]\d|2[0-3])(?:[0-5]\d){{0,2}}").all():
        return [pd.to_datetime(text.str.ljust(14, "0"), format="%Y%m%d%H%M%S", errors="coerce")]
    if text.str.fullmatch(rf"{_COMPACT_DATE}|{_YEAR}{_MONTH}?").all():
        return [_in_order(text, "ymd")] if order is None else _from_digits(text, order)
    if text.str.fullmatch(r"[0-9]{5,6}|[0-9]{7,8}").all() and text.str.len().max() > 5:
        candidates = _from_digits(text, order)
        if any(each.notna().all() for each in candidates) or serial_dates(text) is None:
            return candidates
    if (serial := serial_dates(text)) is not None:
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
    if len(candidates) == 1 or len(candidates[0]) < _MIN_DATES:
        return candidates
    max_gaps = []
    for dates in candidates:
        steps = np.diff(np.unique(dates.to_numpy().astype("datetime64[D]"))).astype(float)
        if len(steps) + 1 < _MIN_DATES:
            return candidates
        max_gaps.append(steps.max())
    min_gap = min(max_gaps)
    even = [
        dates
        for dates, gap in zip(candidates, max_gaps, strict=True)
        if gap < _MAX_GAP_RATIO * min_gap
    ]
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
    if found := re.fullmatch(rf"{_COMPACT_DATE}T(\d\d)(\d\d)(\d\d)Z?", cell):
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
    if cells.str.len().gt(len("2024-01-31")).any():
        offset = r"(:\d\d(?:\.\d+)?)(?:Z|[+-]\d\d(?::?\d\d)?)$"
        dates = without_zone(parse(cells.str.replace(offset, r"\1", regex=True)), dates)
    return pd.Series(dates, text.index)


def without_zone(local: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return times in UTC, except that daily data keep their local days."""
    midnight = local == local.normalize()
    if local.equals(utc) or local.hasnans or midnight.all():
        return local
    if utc.is_normalized:
        return utc
    # A change to or from summer time can leave a day's stamp an hour off midnight.
    days = (local + pd.Timedelta(hours=1)).normalize()
    if midnight.mean() >= _MIN_MIDNIGHT_SHARE and days.nunique() == local.nunique():
        return days
    daily = local.normalize().nunique() == local.nunique()
    return local if daily and not local.normalize().equals(utc.normalize()) else utc
