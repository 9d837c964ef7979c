"""Why a series deserves attention, in words, and how much."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxvol._util.status import EXPLANATIONS, Status, succeeded
from jaxvol.estimation.flags import unexpected
from jaxvol.report.figures import Figures
from jaxvol.report.kinds import Concern
from jaxvol.report.price_faults import is_feed_stale, of_jumps, of_prices
from jaxvol.report.text import date_text, number, percent, plural

HIGH_RATIO, SHARP_RISE = 2.0, 1.5
# A fall of this many standard deviations, in so many last rows, must raise the volatility so much.
_SHOCK, _SHOCK_ROWS, _MIN_RESPONSE = 6.0, 5, 1.1


def concerns_of(figures: Figures) -> list[list[Concern]]:
    """Return each series' concerns, the gravest first."""
    fitted, period = figures.fit._fitted, figures.period
    feed_is_stale, ignored = is_feed_stale(figures), _ignored_shocks(figures)
    flags, found = unexpected(fitted.flags, fitted.model), []
    for i, row in enumerate(figures.table.itertuples()):
        raised = {name: flag for name, flag in flags.items() if flag.raised[i]}
        own = [*of_prices(figures, i, "ended" in raised, feed_is_stale), *of_jumps(figures, i)]
        dealt_with = {"ended", "jump", *["zero_returns"] * any(c.kind == "stale" for c in own)}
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
            own += [*_of_risk(row, period), *([ignored[i]] if i in ignored else [])]
        found.append(sorted(own, key=lambda c: (c.kind != "ended", -c.weight, c.age)))
    return found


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
    found, length = {}, len(figures.data.dates)
    for row in range(max(length - _SHOCK_ROWS, 0), length):
        after = figures.volatility[:, row + 1] if row + 1 < length else figures.forecast[:, 0]
        unmoved = after < _MIN_RESPONSE * figures.volatility[:, row]
        for i in np.flatnonzero(unmoved & (figures.std_returns(row) < -_SHOCK)).tolist():
            fall = f"{percent(figures.returns[i, row])} on {date_text(figures.data, row)}"
            found[i] = Concern("ignored", f"a return of {fall} left it unmoved")
    return found


def _of_risk(row: Any, period: str) -> Iterator[Concern]:
    if row.ratio >= HIGH_RATIO:
        yield Concern("high", f"{percent(row.volatility)} a year, {row.ratio:.1f} times its usual")
    if row.volatility >= SHARP_RISE * row.previous:
        yield Concern(
            "rise", f"volatility went from {percent(row.previous)} to {percent(row.volatility)}"
        )
    if row.last_return < row.last_var:
        sizes = (percent(x, digits=2) for x in (row.last_return, row.last_var))
        yield Concern("breach", "a return of {}, against a VaR of {}".format(*sizes))
    if row.verdict not in ("pass", "untested"):
        counts = f"{plural(row.violations, 'breach')} in {plural(row.tested, period)}"
        detail = f"{counts}, {number(row.expected)} expected"
        kind = "red" if row.traffic_light == "red" else "rejected"
        yield Concern(
            kind, f"{detail}, too close together" if row.verdict == "clustered" else detail
        )
