"""The page: its text, data, style and scripts in one file."""

import json
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from jaxvol._util.schedule import REFIT_EVERY
from jaxvol.data.dataset import Dataset
from jaxvol.data.row_dates import show_label
from jaxvol.report.backtest import SHORT_WINDOW, SIGNIFICANCE
from jaxvol.report.concerns import concerns_of, in_order_of_concern
from jaxvol.report.figures import Figures
from jaxvol.report.first_screen import FirstScreen
from jaxvol.report.kinds import KINDS, RECENT_ROWS
from jaxvol.report.packing import pack
from jaxvol.report.portfolio import PortfolioFigures
from jaxvol.report.portfolio_card import portfolio_card
from jaxvol.report.series_data import series_data
from jaxvol.report.settings import RISK_HORIZON, ReportSettings
from jaxvol.report.text import Html, date_text, joined, number, percent, plural, tag
from jaxvol.warnings import FlagWarning

_SCRIPTS = ("common.js", "charts.js", "detail.js", "table.js")
_WARNINGS_SHOWN = 2
# Data older than this many days, and than two of their own periods, are not today's.
_OLD_DAYS = 7


def render(
    figures: Figures,
    book: PortfolioFigures | None,
    settings: ReportSettings,
    warnings: Sequence[Warning],
    title: str,
) -> str:
    concerns, held = concerns_of(figures), set(book.weights.index) if book else set()
    screen, data = FirstScreen(figures, concerns, settings.level, held), figures.data
    series = series_data(figures, concerns)
    if book:
        _add_holdings(series, book)
    payload = {
        "level": settings.level,
        "period": figures.period,
        "log": settings.log,
        "riskHorizon": RISK_HORIZON,
        "times": (times := _times(data)),
        "labels": None if times else list(map(show_label, data.dates)),
        "parameters": list(figures.fit.params.columns),
        "kinds": {name: kind._asdict() for name, kind in KINDS.items()},
        "universe": pack(figures.universe[:-1], figures.universe[-1:]),
        "portfolio": book and _portfolio(book),
        "order": in_order_of_concern(figures, concerns, held),
        "series": series,
    }
    # With no "<" left, no name can close the element that holds the data.
    text = json.dumps(payload, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    # The series' flags are on the page in its own words.
    others = [str(x) for x in warnings if not isinstance(x, FlagWarning)]
    return Template(_asset("page.html")).substitute(
        title=joined(title),
        date=joined(_weekday(data), date_text(data, -1)),
        about=_about(figures, settings),
        age=_age(figures),
        portfolio=portfolio_card(book, figures, concerns, settings.level) if book else "",
        headline=screen.headline(),
        cards=screen.cards(),
        first_warnings=_first_warnings(others),
        warnings=tag("ul", *(tag("li", x) for x in warnings)) if warnings else tag("p", "None."),
        pooled=_pooled(figures, settings.level),
        level=f"{100 * settings.level:g}%",
        period=figures.period,
        horizon=RISK_HORIZON,
        test_size=f"{settings.test_size:,}",
        window=f"{figures.backtest.window:,}",
        short_window=SHORT_WINDOW,
        refit_every=REFIT_EVERY,
        significance=f"{SIGNIFICANCE:.0%}",
        recent=RECENT_ROWS,
        version=jaxvol.__version__,
        style=_asset("page.css"),
        script="".join(map(_asset, _SCRIPTS)),
        data=text,
    )


def _add_holdings(series: list[dict[str, Any]], book: PortfolioFigures) -> None:
    for i in book.weights.index.tolist():
        share = round(float(100 * book.shares[i]), 4) if i in book.shares else None
        series[i] |= {"weight": float(book.weights[i]) * (1 if book.money else 100), "share": share}


def _portfolio(book: PortfolioFigures) -> dict[str, Any]:
    if (test := book.backtest) is None:
        return {"money": book.money}
    rows, hits = test.first + np.arange(len(test.var)), np.flatnonzero(test.returns < test.var)
    paths = pack(test.returns, test.var, rows=rows, digits=4)
    return {"money": book.money, "paths": paths | {"breaches": hits.tolist()}}


def _times(data: Dataset) -> list[int] | None:
    """Return each row's local time in minutes since 1970, if the rows have dates."""
    if (dates := data.rows.dates) is None or dates.hasnans:
        return None
    return list(map(int, dates.tz_localize(None).to_numpy().astype("M8[m]").astype(np.int64)))


def _about(figures: Figures, settings: ReportSettings) -> Html:
    facts = [plural(len(figures.data.names), "series"), f"model {figures.fit.model}"]
    if settings.inferred:
        facts.append(f"returns taken as {'per cent' if settings.percent else 'decimals'}")
    if figures.period == "period" and (times := _times(figures.data)):
        minutes = int(np.median(np.diff(times)))
        step = plural(minutes // 1440, "day") if minutes >= 1440 else plural(minutes, "minute")
        facts.append(f"periods of {step if minutes else 'under a minute'}")
    return joined(", ".join(facts))


def _weekday(data: Dataset) -> str:
    dates = data.rows.dates
    return "" if dates is None or dates.hasnans else f"{dates[-1].day_name()} "


def _age(figures: Figures) -> Html:
    """A feed that has stopped for every series shows in no flag."""
    if (dates := figures.data.rows.dates) is None or dates.hasnans:
        return Html()
    days = (pd.Timestamp.now() - dates[-1].tz_localize(None)).days
    if days <= max(_OLD_DAYS, 2 * 365 / np.nanmedian(figures.periods_per_year)):
        return Html()
    return tag("span", f"The data were {days:,} days old when this page was made.", css="bad")


def _first_warnings(warnings: list[str]) -> Html:
    if not warnings:
        return Html()
    link = tag("a", f"{plural(len(warnings), 'warning')} on the data and the fit", href="#warnings")
    return tag("div", link, *(tag("p", x) for x in warnings[:_WARNINGS_SHOWN]), id="first-warnings")


def _pooled(figures: Figures, level: float) -> Html:
    """One series' backtest has little power, but all of them together show a model's bias."""
    table = figures.table[figures.table["volatility"].notna()]
    if not (days := table["tested"].sum()):
        return Html()
    rate, failed = table["violations"].sum() / days, ~table["verdict"].isin(["pass", "untested"])
    text = (
        f"Single series' backtests: {percent(100 * rate, 2)} of all returns breached their VaR, "
        f"against {100 * level:g}% intended, and {plural(int(failed.sum()), 'series')} failed."
    )
    error = np.sqrt(level / days)
    if rate < max(1.3 * level, level + 3 * error):
        return joined(text)
    advice = f" Taken together, their VaR is breached {number(rate / level)} times too often."
    advice += "" if figures.fit.model.dist.parameters else " A fat-tailed model (gjr+t) would help."
    return joined(text, tag("b", advice, css="bad"))


def _asset(name: str) -> str:
    return files("jaxvol.report").joinpath(name).read_text(encoding="utf-8")
