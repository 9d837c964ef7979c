"""Why a series deserves attention, in words, and how much.

A concern is a high risk, a failed backtest, a flag on the fit, or a fault in the prices: missing or
stale prices, bad ticks and splits.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.flags import MEANINGS
from jaxvol._util.status import EXPLANATIONS, Status, succeeded
from jaxvol._util.typing import Floats
from jaxvol.data.screening import STALE_RUN, is_reversed, split_ratio
from jaxvol.estimation.flags import unexpected
from jaxvol.report.figures import Figures, has_failed
from jaxvol.report.text import date_text, number, percent, plural

# A fault this many rows back has little weight left in today's volatility.
RECENT_ROWS = 60
_RECENT_FAULT = 100
HIGH_RATIO, SHARP_RISE = 2.0, 1.5
# A fall of this many standard deviations, in so many last rows, must raise the volatility so much.
_SHOCK, _SHOCK_ROWS, _MIN_RESPONSE = 6.0, 5, 1.1
# A final run of zeros is stale if it is this long, and this unlikely at the series' own rate.
_MIN_STALE_RUN, _STALE_PROBABILITY = 3, 1e-4
# What most of at least so many series do on one date is the feed's doing, or the market's.
_MIN_SERIES = 3
_THIN_RATE, _CRASH_SIZE = 0.2, 5.0
_RETURNS_EXAMINED = 60


class _Kind(NamedTuple):
    """A `fault` makes the series' figures untrustworthy. Rows are ordered by `weight`."""

    label: str
    weight: int
    fault: bool
    meaning: str


_TICK = "The volatility after it and the estimates are distorted. Correct the price and fit again."
KINDS = {
    "ended": _Kind(
        "No recent price",
        20,
        True,
        "There is no figure for tomorrow. If it still trades, add the missing prices.",
    ),
    "late": _Kind(
        "Late price",
        50,
        True,
        "The figures miss whatever has happened since. Add the missing prices.",
    ),
    "stale": _Kind(
        "Stale price",
        45,
        True,
        "An unchanged price hides risk, and the catching up looks like a shock. Check the feed.",
    ),
    "tick": _Kind("Bad tick?", 50, True, _TICK),
    "split": _Kind(
        "Unadjusted split?", 50, True, _TICK.replace("Correct the price", "Use adjusted prices")
    ),
    "jump": _Kind(
        "Extreme return",
        48,
        True,
        "It may be news, a split, a spin-off or a wrong price. Check it: it distorts the fit.",
    ),
    "levels": _Kind("Not returns", 90, True, MEANINGS["levels"]),
    "unfitted": _Kind("Not fitted", 25, True, "There are no figures."),
    "unconverged": _Kind("Not converged", 55, True, EXPLANATIONS[Status.MAX_ITER]),
    "non_invertible": _Kind("Unstable model", 45, True, MEANINGS["non_invertible"]),
    "misdated_measure": _Kind("Misdated measure", 55, True, MEANINGS["misdated_measure"]),
    "extreme_measure": _Kind("Extreme measure", 40, True, MEANINGS["extreme_measure"]),
    "red": _Kind(
        "VaR too small",
        58,
        True,
        "The backtest is in the Basel red zone. Prefer a fat-tailed model, such as gjr+t.",
    ),
    "ignored": _Kind(
        "Volatility too low",
        95,
        True,
        "The model does not respond to the fall, so the VaR is too small. Prefer gjr+t.",
    ),
    "high": _Kind("High volatility", 80, False, ""),
    "rise": _Kind("Sharp rise", 70, False, ""),
    "breach": _Kind("VaR breached", 60, False, ""),
    "rejected": _Kind(
        "Backtest failed",
        18,
        False,
        "Up to one sound series in ten fails one of the two tests by chance.",
    ),
    "crash": _Kind(
        "Market-wide move", 16, False, "Most series moved with it, so it is taken as real."
    ),
    "zero_returns": _Kind("Thin trading", 15, False, MEANINGS["zero_returns"]),
    "missing_measure": _Kind("Gaps in the measure", 12, False, MEANINGS["missing_measure"]),
    "integrated": _Kind("No mean reversion", 10, False, MEANINGS["integrated"]),
    "no_arch": _Kind("No volatility clustering", 8, False, MEANINGS["no_arch"]),
}
# The other flags keep their own names.
KINDS |= {
    name: _Kind(name.replace("_", " ").capitalize(), 5, False, meaning)
    for name, meaning in MEANINGS.items()
    if name not in KINDS
}


class Concern(NamedTuple):
    """`age` is the number of rows since a fault in the data, if it has a date."""

    kind: str
    detail: str
    age: float = np.inf

    @property
    def is_fault(self) -> bool:
        return KINDS[self.kind].fault

    @property
    def label(self) -> str:
        return KINDS[self.kind].label

    @property
    def is_recent_fault(self) -> bool:
        return self.age <= RECENT_ROWS

    @property
    def weight(self) -> int:
        return _RECENT_FAULT if self.is_recent_fault else KINDS[self.kind].weight


def concerns_of(figures: Figures) -> list[list[Concern]]:
    """Return each series' concerns, the gravest first."""
    fitted, period = figures.fit._fitted, figures.period
    feed_is_stale, ignored = _is_feed_stale(figures), _ignored_shocks(figures)
    flags, concerns = unexpected(fitted.flags, fitted.model), []
    for i, row in enumerate(figures.table.itertuples()):
        raised = {name: flag for name, flag in flags.items() if flag.raised[i]}
        own = [*_of_prices(figures, i, "ended" in raised, feed_is_stale), *_of_jumps(figures, i)]
        dealt_with = {"ended", "jump"}
        if any(concern.kind == "stale" for concern in own):
            dealt_with.add("zero_returns")
        own += [
            Concern(name, flag.detail(i) if flag.detail else "")
            for name, flag in raised.items()
            if name not in dealt_with
        ]
        status = Status(fitted.estimates.status[i])
        if status == Status.MAX_ITER:
            own.append(Concern("unconverged", ""))
        elif not succeeded(status):
            own.append(Concern("unfitted", EXPLANATIONS[status].partition(". ")[0].rstrip(".")))
        if "ended" not in raised:
            own += _of_risk(row, period)
            if i in ignored:
                own.append(ignored[i])
        concerns.append(sorted(own, key=lambda c: (c.kind != "ended", -c.weight, c.age)))
    return concerns


def in_order_of_concern(
    figures: Figures, concerns: list[list[Concern]], held: set[int]
) -> list[int]:
    """Order by the gravest concern, and then by volatility against the series' own median."""
    ratios = figures.table["ratio"].fillna(0.0).tolist()

    def key(i: int) -> tuple[int, bool, float]:
        weight = concerns[i][0].weight if concerns[i] else 0
        return -weight, i not in held, -ratios[i]

    return sorted(range(len(concerns)), key=key)


def _ignored_shocks(figures: Figures) -> dict[int, Concern]:
    """One crash at the end of a sample can drive a normal likelihood to a constant variance."""
    concerns, length = {}, len(figures.data.dates)
    for row in range(max(length - _SHOCK_ROWS, 0), length):
        after = figures.volatility[:, row + 1] if row + 1 < length else figures.forecast[:, 0]
        unmoved = after < _MIN_RESPONSE * figures.volatility[:, row]
        for i in np.flatnonzero(unmoved & (figures.std_returns(row) < -_SHOCK)).tolist():
            fall = f"{percent(figures.returns[i, row])} on {date_text(figures.data, row)}"
            concerns[i] = Concern("ignored", f"a return of {fall} left it unmoved")
    return concerns


def _of_risk(row: Any, period: str) -> Iterator[Concern]:
    if row.ratio >= HIGH_RATIO:
        yield Concern("high", f"{percent(row.volatility)} a year, {row.ratio:.1f} times its usual")
    if row.volatility >= SHARP_RISE * row.previous:
        yield Concern(
            "rise", f"volatility went from {percent(row.previous)} to {percent(row.volatility)}"
        )
    if row.last_return < row.last_var:
        loss, var = percent(row.last_return, 2), percent(row.last_var, 2)
        yield Concern("breach", f"a return of {loss}, against a VaR of {var}")
    if has_failed(row.verdict):
        counts = f"{plural(row.violations, 'breach')} in {plural(row.tested, period)}"
        detail = f"{counts}, {number(row.expected)} expected"
        if row.verdict == "clustered":
            detail += ", too close together"
        yield Concern("red" if row.traffic_light == "red" else "rejected", detail)


def _is_feed_stale(figures: Figures) -> bool:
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


def _of_prices(figures: Figures, i: int, ended: bool, feed_is_stale: bool) -> Iterator[Concern]:
    screening, data, period = figures.fit._fitted.screening, figures.data, figures.period
    if not screening.nobs[i]:
        return
    last = int(screening.last_row[i])
    missed, spacing = _missed(figures, i, last), screening.spacing[i]
    late_after = 1 if period == "day" and spacing < 2 else round(spacing)
    if ended or missed >= late_after:
        unit = "trading day" if period == "day" else period
        detail = f"last priced {date_text(data, last)}, {plural(missed, unit)} ago"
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


def _of_jumps(figures: Figures, i: int) -> Iterator[Concern]:
    """Describe the latest jump and the largest, if they are of different kinds."""
    screening, returns = figures.fit._fitted.screening, figures.returns[i]
    if not (count := screening.jumps[i]):
        return
    kinds: set[str] = set()
    for row in (int(screening.last_jump_row[i]), int(screening.jump_row[i])):
        kind, detail = _described(returns, row, date_text(figures.data, row), figures.log)
        if kind != "tick" and _is_market_wide(figures, row):
            yield Concern("crash", detail.partition(":")[0])
        elif kind not in kinds:
            if count > 1 and not kinds:
                detail += f" ({count:.0f} jumps in all)"
            yield Concern(kind, detail, len(returns) - 1 - row)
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
        caveat = ", or real news" if ratio <= 2 else ""
        return "split", f"{move}: a {new:g}-for-{old:g} split{caveat}"
    return "jump", move
