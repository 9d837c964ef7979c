"""Reading a column of dates, with one order of day, month and year for all of it."""

import re
from datetime import date

import numpy as np
import pandas as pd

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
# The digits of a Unix time in s, ms, us and ns, for dates from 1973 on.
_UNIX_TIME_DIGITS = ((9, 10), (12, 13), (15, 16), (18, 19))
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
    if len(text) > 60 or re.fullmatch(r"[-+]?\d*[.,]?\d*|\d{1,3}([. ]\d{3})+", text):
        return False
    return any(_day(_TIME.sub("", text), order) for order in DATE_ORDERS)


def are_compact_dates(text: pd.Series) -> bool:
    """Say whether every cell is a date such as 20240131."""
    return bool(text.str.fullmatch(_COMPACT_DATE).all())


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
    return pd.Series(dates.to_numpy()[pd.Index(distinct).get_indexer(pd.Index(text))], text.index)


def _candidates(text: pd.Series, order: str | None) -> list[pd.Series]:
    """Return the dates under each order that they may be in, with NaT where it fails."""
    if text.str.fullmatch(_ISO).all():
        return [_iso_dates(text)]
    if (serial := _serial_dates(text)) is not None:
        return [serial]
    # No country writes the month first with points.
    dotted = text.str.match(r"\d\d?\.\d\d?\.\d{4}").all()
    orders = [order] if order else DATE_ORDERS
    candidates = [
        _iso_dates(pd.Series([_iso(c, each) for c in text], text.index)) for each in orders
    ]
    return candidates[:1] if dotted and candidates[0].notna().all() else candidates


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


def _serial_dates(text: pd.Series) -> pd.Series | None:
    """Read Excel serial dates and Unix times."""
    if not text.str.fullmatch(r"[0-9]{5,19}(?:[.,][0-9]+)?").all():
        return None
    if text.str.fullmatch(rf"{_COMPACT_DATE}(?:\d{{4}}|\d{{6}})").all():
        return pd.to_datetime(text.str.ljust(14, "0"), format="%Y%m%d%H%M%S", errors="coerce")
    counts = text.str.replace(",", ".").astype(np.float64)
    if counts.between(10_000, 80_000).all():
        seconds = ((counts - 25_569) * 86_400).round()  # 25,569 is the first day of 1970.
        return pd.to_datetime(seconds.astype(np.int64), unit="s")
    for power, (min_digits, max_digits) in enumerate(_UNIX_TIME_DIGITS):
        if counts.between(10.0 ** (min_digits - 1), 0.41 * 10.0**max_digits).all():
            micros = (counts * 1000.0 ** (2 - power)).round().astype(np.int64)
            return pd.to_datetime(micros, unit="us")
    return None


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
    if found := re.fullmatch(rf"{_YEAR}(?:[-/M](\d\d?)|{_MONTH})?", cell):
        return _format_iso(found[1], found[2] or found[3] or "1", "1")
    if found := re.fullmatch(rf"(\d\d?)[-/]{_YEAR}", cell):
        return _format_iso(found[2], found[1], "1")
    if found := re.fullmatch(rf"{_YEAR}[- :]?[Qq]([1-4])|[Qq]([1-4])[- ]{_YEAR}", cell):
        return _format_iso(found[1] or found[4], str(3 * int(found[2] or found[3]) - 2), "1")
    words, numbers = re.findall(r"[^\W\d_]+", cell), re.findall(r"[0-9]+", cell)
    if len(words) != 1 or (month := MONTHS.get(normalised(words[0]))) is None:
        return None
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return _format_iso(numbers[0], str(month), "1")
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
    def parse(cells: pd.Series) -> pd.Series:
        instants = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        return instants.dt.tz_localize(None)

    # Daily data stamped at local midnight keeps its day; in UTC it could fall on the day before.
    offset = r"(:\d\d(?:\.\d+)?)(?:Z|[+-]\d\d(?::?\d\d)?)$"
    local = parse(text.astype("string").str.replace(offset, r"\1", regex=True))
    return local if local.equals(local.dt.normalize()) else parse(text)
