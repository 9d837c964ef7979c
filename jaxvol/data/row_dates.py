"""Finding the dates in labels of any type: timestamps, periods, `date` objects, text or numbers."""

from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jaxvol.data.text_dates import AmbiguousDateError, DateError, looks_like_date, parse_dates
from jaxvol.data.vocabulary import is_date_heading, normalised

_TIME_NAMES = frozenset(["time", "day", "week", "month", "quarter", "year", "period", "dt", "ts"])
# Levels of an index that order the rows of one date, and do not name a series.
_FINER_NAMES = _TIME_NAMES | {"hour", "minute", "second", "bar", "interval", "slot", "step"}
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
_YYYYMM, _YYYYMMDD = (160_001, 209_912), (16_000_101, 20_991_231)
_LEAST_UNIX_TIME = 10**8


class Dates(NamedTuple):
    """`found` has NaT for a missing label. If labels only resemble dates, `problem` says why.

    They are `damaged` if no reading fits them all, and not if several do.
    """

    found: pd.DatetimeIndex | None = None
    problem: str = ""
    damaged: bool = False


def dates_in(labels: pd.Index, context: pd.Index | None = None) -> Dates:
    """Read labels as dates. Text in `context` can settle the order of day and month."""
    if isinstance(labels, pd.DatetimeIndex):
        return Dates(labels)
    if isinstance(labels, pd.PeriodIndex):
        return Dates(labels.to_timestamp())
    if isinstance(labels, pd.MultiIndex):
        return Dates(split_levels(labels)[0])
    if isinstance(labels, pd.CategoricalIndex):
        return dates_in(pd.Index(labels.to_numpy(), name=labels.name), context)
    if isinstance(labels, pd.RangeIndex) and not _names_time(labels.name):
        return Dates()
    if labels.dtype.kind == "M":
        return Dates(pd.DatetimeIndex(labels))
    if not len(known := labels.dropna()):
        return Dates()
    first = known[0]
    if infer_dtype(known) in ("date", "datetime", "datetime64"):
        with suppress(ValueError):  # Offsets that differ are read as text.
            return Dates(pd.DatetimeIndex(labels))
    elif labels.dtype.kind in "fiu" or str(first).isdecimal():
        return _from_numbers(labels)
    elif not any(
        looks_like_date(str(label).strip()) for label in (first, known[len(known) // 2], known[-1])
    ):
        return Dates()
    return _from_text(labels.map(lambda label: str(label).strip(), na_action="ignore"), context)


def may_hold_dates(column: pd.Series) -> bool:
    """Say whether numbers are headed as dates, or begin as 20240131 does."""
    first, heading = (
        next((x for x in column.to_numpy(float, na_value=np.nan)[:50] if x == x), 0.5),
        str(column.name),
    )
    headed = is_date_heading(heading) or (_names_time(heading) and first >= _YYYYMM[0])
    return bool(headed or _YYYYMMDD[0] <= first <= _YYYYMMDD[1])


def split_levels(index: pd.MultiIndex) -> tuple[pd.DatetimeIndex | None, list[int]]:
    """Return the time of each row, and the levels that name its series."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    each = enumerate(dates_in(level).found for level in levels)
    dated = {i: found for i, found in each if found is not None}
    if not dated:
        return None, []
    # A year or a month beside the date only groups the rows.
    time = max(dated, key=lambda i: (levels[i].dtype.kind not in "iu", dated[i].nunique()))
    others = [i for i in range(index.nlevels) if i not in dated]
    finer = {i: found for i in others if (found := _within_date(levels[i])) is not None}
    keys = [i for i in others if i not in finer]
    keys += [i for i in dated if i != time and not _names_time(levels[i].name)]
    if any(_names_finer(levels[i].name) for i in keys):
        return None, []
    dates = dated[time]
    if finer:
        # Only their order matters, so their ranks stand in as microseconds.
        ranks = pd.DataFrame(finer).groupby(list(finer), dropna=False).ngroup().to_numpy()
        dates = dates + pd.to_timedelta(ranks, unit="us")
    return dates, sorted(keys)


def rows_up_to(name: str, label: Any, labels: pd.Index) -> int:
    """Return the number of rows up to and including a label, or a date that need not be a row's."""
    span = f"{show_label(labels[0])} to {show_label(labels[-1])}"
    error = ValueError(f"{name} must be a date or row label from {span}, not {label!r}.")
    dates, count = dates_in(labels).found, 0
    try:
        if isinstance(label, Real) or dates is None:
            count = labels.get_slice_bound(label, "right") if label in labels else 0
        elif isinstance(labels, pd.PeriodIndex) or isinstance(label, str):
            index = labels if isinstance(labels, pd.PeriodIndex) else dates
            if index.get_slice_bound(label, "left") < len(index):
                count = index.get_slice_bound(label, "right")
        elif (moment := pd.Timestamp(label)) <= dates[-1]:
            count = dates.get_slice_bound(moment, "right")
    except (KeyError, TypeError, ValueError):
        raise error from None
    if not count:
        raise error
    return int(count)


def show_label(label: Any) -> str:
    """Write a row's label for a message, without a time of midnight."""
    midnight = isinstance(label, pd.Timestamp) and label == label.normalize()
    return str(label.date() if midnight else label)


def _within_date(level: pd.Index) -> pd.Index | None:
    """Return a level in a form that sorts, if it is a time of day or another part of a date."""
    if level.dtype.kind == "m" or infer_dtype(level) == "time":
        return level
    if level.dtype.kind in "fiu":
        return level if _names_finer(level.name) else None
    text = level.astype(str)
    if text.unique().str.fullmatch(_CLOCK).all():
        return text.str.replace(r"^(\d):", r"0\1:", regex=True)
    return None


def _names_time(name: object) -> bool:
    return isinstance(name, str) and (is_date_heading(name) or normalised(name) in _TIME_NAMES)


def _names_finer(name: object) -> bool:
    return isinstance(name, str) and normalised(name) in _FINER_NAMES


def _from_numbers(labels: pd.Index) -> Dates:
    """Read 20240131, 202401 and Unix times; and under a heading, years and serial days."""
    numbers = pd.Index(pd.to_numeric(labels.to_numpy(), errors="coerce"))
    known = numbers.dropna()
    if not len(known) or len(known) < len(labels.dropna()) or not np.isfinite(known).all():
        return Dates()
    low, high = known.min(), known.max()
    compact = any(first <= low and high <= last for first, last in (_YYYYMM, _YYYYMMDD))
    if not (compact or low >= _LEAST_UNIX_TIME or _names_time(labels.name)):
        return Dates()
    text = numbers.map(lambda x: str(int(x)) if x == int(x) else str(x), na_action="ignore")
    dates = _from_text(text, None)
    return dates if is_date_heading(str(labels.name)) else Dates(dates.found)


def _from_text(labels: pd.Index, context: pd.Index | None) -> Dates:
    cells = pd.Series(labels.to_numpy(object))
    known = cells.dropna().astype(str)
    try:
        return Dates(pd.DatetimeIndex(parse_dates(known).reindex(cells.index)))
    except AmbiguousDateError as error:
        if context is not None and infer_dtype(context) == "string":
            joint = _from_text(context.append(labels), None).found
            if joint is not None:
                return Dates(joint[len(context) :])
        return Dates(problem=str(error))
    except DateError as error:
        some = known.iloc[:: 1 + len(known) // 20]
        return Dates(problem=str(error), damaged=some.map(looks_like_date).mean() > 0.5)
