"""How often a series is observed: its periods a year, its next dates, and gaps in its dates."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.typing import Floats, Mask
from jaxvol.data.calendar import HALT_DAYS, in_days, weekday_of
from jaxvol.data.dataset import RECENT_ROWS, Dataset
from jaxvol.data.row_dates import show_label
from jaxvol.data.table import Rows
from jaxvol.warnings import DataWarning, warn

_DAYS_PER_YEAR = 365.25
# By the days of the week on which a market opens.
_TRADING_DAYS = {6: 302.0, 7: 365.0}
USUAL_TRADING_DAYS = 252.0
_WEEKS_MONTHS_QUARTERS_YEARS = np.array([52.0, 12.0, 4.0, 1.0])
# An observed rate this near a convention is taken for it.
_ROUNDING_FACTOR = 1.25
_DAYS_EXAMINED, _MIN_ROWS_EXAMINED = 730, 30
# Typical steps, in days.
_INTRADAY, _DAILY = 0.8, 1.5
# A longer step, both in typical steps and in days, is a halt, which says nothing of the frequency.
_HALT_STEPS = 10
_GAP_STEPS = 1.5
# Holidays and weekends move a month's first or last trading day by up to this many days.
_MONTH_EDGE_DAYS = 4


def periods_per_year(data: Dataset) -> Floats | None:
    """Infer each series' number of returns a year from its latest dates. None without dates."""
    dates = data.rows.dates
    if dates is None or dates.hasnans:
        return None
    days, found = in_days(dates), []
    common = _latest(days)
    usual = _rate(common)
    for chunk in data.chunks():
        present = ~np.isnan(data.take(chunk).values)
        rates = np.full(len(present), usual)
        # Markets with different weeks may share a panel.
        for series in np.flatnonzero(~present[:, -len(common) :].all(axis=1)):
            if len(own := days[present[series]]) > 1:
                rates[series] = _rate(_latest(own))
        found.append(rates)
    return np.concatenate(found)


def require_periods(periods: object) -> None:
    """Check the argument `periods_per_year`, which is None if it is to be inferred."""
    if periods is not None and not (isinstance(periods, Real) and 0 < float(periods) < np.inf):
        raise ValueError(f"periods_per_year must be a positive number, not {periods!r}.")


def next_dates(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """Continue one series' dates, in local time and without holidays. None if they are intraday."""
    if len(dates) < 2 or dates.hasnans:
        return None
    days = _latest(in_days(dates))
    recent, steps = dates[-len(days) :].tz_localize(None), np.arange(1, count + 1)
    last, typical = recent[-1], float(np.median(np.diff(days)))
    if typical < _INTRADAY:
        return None
    if typical < _DAILY:
        week = _open_weekdays(days).tolist()
        ahead = np.busday_offset([last.date()], steps, "backward", week)
        return pd.DatetimeIndex(ahead) + (last - last.normalize())
    months = round(in_months := 12 * typical / _DAYS_PER_YEAR)
    if abs(in_months - months) < 0.1 * months:
        return _next_months(recent, (months * steps).tolist())
    if round(typical) % 7 == 0:  # A holiday may have moved the last date off the usual weekday.
        usual = int(np.bincount(recent.day_of_week).argmax())
        last += pd.Timedelta(days=(usual - last.weekday() + 3) % 7 - 3)
    return last + pd.to_timedelta(steps * round(typical), unit="D")


def _next_months(dates: pd.DatetimeIndex, months: list[int]) -> pd.DatetimeIndex:
    ahead = pd.DatetimeIndex([dates[-1] + pd.DateOffset(months=each) for each in months])
    starts, on_weekdays = ahead.to_period("M").to_timestamp(), (dates.day_of_week < 5).all()
    if np.median(dates.days_in_month - dates.day) < _MONTH_EDGE_DAYS:
        return starts + (pd.offsets.BMonthEnd(0) if on_weekdays else pd.offsets.MonthEnd(0))
    if np.median(dates.day) <= _MONTH_EDGE_DAYS:
        return starts + pd.offsets.BMonthBegin(0) if on_weekdays else starts
    return ahead


def warn_of_gap(earlier: Rows, later: Rows, *, strict: bool) -> None:
    """Warn if rows are missing between the two. Unless `strict`, allow for the usual holidays."""
    if len(earlier.labels) < 2 or not len(later.labels):
        return
    steps: NDArray[Any]
    if earlier.dates is not None and later.dates is not None:
        days = np.append(in_days(earlier.dates[-RECENT_ROWS:]), in_days(later.dates[:1]))
        if np.isnan(days).any():
            return
        steps, typical = np.diff(days), float(np.median(np.diff(days[:-1])))
        if _INTRADAY <= typical < _DAILY:
            calendar = days.astype("M8[D]")
            # Weekdays count even if a short history has not met each of them.
            week = _open_weekdays(days[:-1]) | ((np.arange(7) < 5) & (days[-2] - days[0] < 7))
            steps, typical = np.busday_count(calendar[:-1], calendar[1:], week.tolist()), 1.0
        strict = strict and bool(typical >= _INTRADAY)
    elif earlier.labels.dtype.kind == later.labels.dtype.kind == "i":
        steps = np.diff(np.append(earlier.labels[-RECENT_ROWS:], later.labels[0]))
        typical, strict = float(np.median(steps[:-1])), False
    else:
        return
    if steps[-1] > max(_GAP_STEPS * typical, 0 if strict else steps[:-1].max()):
        warn(
            f"There is a gap: the fit ends at {show_label(earlier.labels[-1])}, and the new "
            f"returns begin at {show_label(later.labels[0])}. Unless the market was closed, the "
            "volatility misses the returns between. Give rows that reach back to the fit's end.",
            DataWarning,
        )


def _latest(days: Floats) -> Floats:
    recent = int(np.count_nonzero(days > days[-1] - _DAYS_EXAMINED))
    return days[-max(recent, _MIN_ROWS_EXAMINED) :]


def _open_weekdays(days: Floats) -> Mask:
    """Return a mask from Monday on. The first hours of a currency market's week do not count."""
    counts = np.bincount(weekday_of(days), minlength=7)
    return counts >= counts.max() / 2


def _rate(days: Floats) -> float:
    if len(days) < 2:
        return np.nan
    steps = np.diff(days)
    typical = np.median(steps)
    trading_days = _TRADING_DAYS.get(int(_open_weekdays(days).sum()), USUAL_TRADING_DAYS)
    if typical < _INTRADAY:
        return trading_days * float(np.median(np.unique(np.floor(days), return_counts=True)[1]))
    observed = _DAYS_PER_YEAR / steps[steps <= max(_HALT_STEPS * typical, HALT_DAYS)].mean()
    conventions = np.array([trading_days]) if typical < _DAILY else _WEEKS_MONTHS_QUARTERS_YEARS
    distances = np.abs(np.log(observed / conventions))
    near = distances.min() < np.log(_ROUNDING_FACTOR)
    return float(conventions[distances.argmin()] if near else observed)
