"""Missing and stale prices, bad ticks and splits, in words."""

from collections.abc import Iterator

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.data.screening import STALE_RUN, is_reversed, split_ratio
from jaxvol.report.figures import Figures
from jaxvol.report.kinds import Concern
from jaxvol.report.text import date_text, percent, plural

# A final run of zeros is stale if it is this long, and this unlikely at the series' own rate.
_MIN_STALE_RUN, _STALE_PROBABILITY = 3, 1e-4
# What most of at least so many series do on one date is the feed's doing, or the market's.
_MIN_SERIES = 3
_THIN_RATE, _CRASH_SIZE = 0.2, 5.0
_RETURNS_EXAMINED = 60


def is_feed_stale(figures: Figures) -> bool:
    """Say whether most series that usually move stand still on the last date."""
    screening, last = figures.fit._fitted.screening, figures.returns[:, -1]
    usual = last[~np.isnan(last) & (screening.zeros < _THIN_RATE * screening.nobs)]
    return bool(len(usual) >= _MIN_SERIES and np.mean(usual == 0) > 0.5)


def _missed(figures: Figures, i: int, last: int) -> int:
    """Count the later rows on days of the week on which this series trades."""
    dates = figures.data.rows.dates
    if dates is None or last == len(dates) - 1:
        return len(figures.data.dates) - 1 - last
    weekdays = dates.day_of_week.to_numpy()
    own = weekdays[~np.isnan(figures.returns[i])][-_RETURNS_EXAMINED:]
    return int(np.isin(weekdays[last + 1 :], own).sum())


def _is_market_wide(figures: Figures, row: int) -> bool:
    z = figures.std_returns(row)
    z = z[np.isfinite(z)]
    return bool(len(z) >= _MIN_SERIES and abs(np.median(z)) > _CRASH_SIZE)


def of_prices(figures: Figures, i: int, ended: bool, feed_is_stale: bool) -> Iterator[Concern]:
    screening, data, period = figures.fit._fitted.screening, figures.data, figures.period
    if not screening.nobs[i]:
        return
    last = int(screening.last_row[i])
    missed, trading = _missed(figures, i, last), "trading " * (period == "day")
    if ended or missed >= (
        1 if period == "day" and screening.spacing[i] < 2 else round(screening.spacing[i])
    ):
        detail = f"last priced {date_text(data, last)}, {plural(missed, trading + period)} ago"
        yield Concern("ended" if ended else "late", detail, missed)
    run = int(screening.final_zero_run[i])
    rate = (screening.zeros[i] - run + 1) / (screening.nobs[i] - run + 1)
    is_stale = run >= STALE_RUN or (run >= _MIN_STALE_RUN and rate**run < _STALE_PROBABILITY)
    if is_stale or (screening.stale[i] and screening.longest_zero_run[i] < STALE_RUN):
        yield Concern("stale", f"unchanged for its last {plural(run, period)}", missed)
    elif feed_is_stale and run and not missed:
        yield Concern("stale", f"unchanged for {plural(run, period)}, like most series", 0)
    elif screening.stale[i]:
        run, end = _last_long_run(figures.returns[i])
        detail = f"unchanged for {plural(run, period)} up to {date_text(data, end)}"
        yield Concern("stale", detail, len(data.dates) - 1 - end)


def _last_long_run(returns: Floats) -> tuple[int, int]:
    """Return the length and the last row of the latest long run of zeros."""
    rows = np.flatnonzero(~np.isnan(returns))
    edges = np.flatnonzero(np.diff(returns[rows] == 0, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    latest = np.flatnonzero(stops - starts >= STALE_RUN)[-1]
    return int(stops[latest] - starts[latest]), int(rows[stops[latest] - 1])


def of_jumps(figures: Figures, i: int) -> Iterator[Concern]:
    """Describe the latest jump and the largest, if they are of different kinds."""
    screening, returns = figures.fit._fitted.screening, figures.returns[i]
    kinds: set[str] = set()
    for row in (
        (int(screening.last_jump_row[i]), int(screening.jump_row[i])) if screening.jumps[i] else ()
    ):
        kind, detail = _described(returns, row, date_text(figures.data, row), figures.log)
        if kind != "tick" and _is_market_wide(figures, row):
            yield Concern("crash", detail.partition(":")[0])
        elif kind not in kinds:
            more = f" ({screening.jumps[i]:.0f} jumps in all)" * bool(
                screening.jumps[i] > 1 and not kinds
            )
            yield Concern(kind, detail + more, len(returns) - 1 - row)
        kinds.add(kind)


def _described(returns: Floats, row: int, date: str, log: bool) -> tuple[str, str]:
    """Word a jump as a change of the price, since a log return can lie below -100%."""
    with np.errstate(all="ignore"):
        logs = returns / 100 if log else np.log1p(returns / 100)
        move = f"{percent(100 * np.expm1(logs[row]), signed=True, digits=0)} on {date}"
    if is_reversed(logs, row):
        return "tick", f"{move}, reversed at once"
    if ratio := split_ratio(logs, row):
        new, old = (ratio, 1.0) if logs[row] < 0 else (1.0, ratio)
        new, old = (2 * new, 2 * old) if ratio % 1 else (new, old)
        return "split", f"{move}: a {new:g}-for-{old:g} split" + ", or real news" * (ratio <= 2)
    return "jump", move
