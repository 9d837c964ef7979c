"""Reading a column of dates, without guessing."""

import re

import pandas as pd

from jaxvol.io.table import Table

_TIME = r"(?:[ T]\d{1,2}:\d\d.*)?"
_DATE_SHAPES = re.compile(
    rf"(?:\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}{_TIME}"
    r"|\d{4}-\d\d|\d{4}-?Q[1-4]"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4})"
)
_COMPACT_DATE = r"(?:18|19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_ISO = rf"\d{{4}}(?:[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}|-\d\d)"
_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_CLOCKS = ("", " %H:%M", " %H:%M:%S")

# Each shape of date, with the formats that it may stand for. Years need all four digits.
_FORMATS = {
    _COMPACT_DATE: ["%Y%m%d"],
    r"(?:18|19|20)\d\d(?:0[1-9]|1[0-2])": ["%Y%m"],
    r"(?:18|19|20)\d\d": ["%Y"],
    r"\d{1,2}[- ][A-Za-z]+[- ]\d{4}": ["%d-%b-%Y", "%d %b %Y", "%d %B %Y"],
    r"[A-Za-z]+ \d{1,2}, \d{4}": ["%b %d, %Y", "%B %d, %Y"],
    **{
        rf"\d{{1,2}}[{mark}]\d{{1,2}}[{mark}]\d{{4}}{_TIME}": [
            mark.join(order) + clock
            for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))
            for clock in _CLOCKS
        ]
        for mark in "/.-"
    },
}
_REMEDY = "Write every date as year-month-day, as in 2024-01-31."


def looks_like_date(text: str) -> bool:
    """Say whether text has the shape of a date, and so cannot be a number."""
    return _DATE_SHAPES.fullmatch(text) is not None


def are_compact_dates(text: pd.Series) -> bool:
    """Say whether every cell is a date such as 20240131."""
    return bool(text.str.fullmatch(_COMPACT_DATE).all())


def read_dates(table: Table, column: int) -> pd.Series:
    """Return the dates of the rows that have one, by line number."""
    text = table.text(column)
    if text.empty:
        raise table.error(f"the column of dates is empty. {_REMEDY}", column=column)
    readings = _readings(text)
    dates = min(readings, key=lambda reading: reading.isna().sum())
    if len(unreadable := text[dates.isna()]):
        raise table.error(
            f"cannot read {unreadable.iloc[0]!r} as a date. {_REMEDY} "
            "Remove totals, notes and further lines of headings.",
            unreadable.index[0],
            column,
        )
    for other in readings:
        if other.notna().all() and len(ambiguous := text[other != dates]):
            problem = f"{ambiguous.iloc[0]!r} may have the day or the month first. {_REMEDY}"
            raise table.error(problem, ambiguous.index[0], column)
    return dates


def _readings(text: pd.Series) -> list[pd.Series]:
    """Return the dates under each format that the first may be in, with NaT where it fails."""
    first = text.iloc[0]
    if re.fullmatch(_ISO, first):
        return [_iso_dates(text.where(text.str.fullmatch(_ISO)))]
    if re.fullmatch(r"\d{4}-?Q[1-4]", first):
        parts = text.str.extract(r"^(\d{4})-?Q([1-4])$")
        months = parts[1].map({"1": "-01", "2": "-04", "3": "-07", "4": "-10"})
        return [_iso_dates(parts[0] + months)]
    for shape, formats in _FORMATS.items():
        if re.fullmatch(shape, first):
            shaped = text.where(text.str.fullmatch(shape))
            return [pd.to_datetime(shaped, format=form, errors="coerce") for form in formats]
    return [pd.Series(pd.NaT, text.index)]


def _iso_dates(text: pd.Series) -> pd.Series:
    def parse(cells: pd.Series) -> pd.Series:
        instants = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        return instants.dt.tz_localize(None)

    # Daily data stamped at local midnight keeps its day; in UTC it could fall on the day before.
    local = parse(text.map(lambda cell: re.sub(_OFFSET, r"\1", cell), na_action="ignore"))
    return local if local.equals(local.dt.normalize()) else parse(text)
