"""The page: its text, data, style and scripts in one file.

The scripts get each series' paths as compressed whole numbers, which `common.js` unpacks.
"""

import base64
import json
import math
import zlib
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from jaxvol._util.schedule import REFIT_EVERY
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.dataset import Dataset
from jaxvol.data.row_dates import show_label
from jaxvol.io.writing import csv_label
from jaxvol.report.concerns import KINDS, RECENT_ROWS, Concern, concerns_of, in_order_of_concern
from jaxvol.report.figures import (
    RISK_HORIZON,
    SHORT_WINDOW,
    SIGNIFICANCE,
    Figures,
    ReportSettings,
    has_failed,
)
from jaxvol.report.first_screen import FirstScreen
from jaxvol.report.portfolio import PortfolioFigures, portfolio_card
from jaxvol.report.text import Html, date_text, joined, number, percent, plural, tag
from jaxvol.warnings import FlagWarning, printable

_SCRIPTS = ("common.js", "charts.js", "detail.js", "table.js")
_WARNINGS_SHOWN = 2
# Data older than this many days, and than two of their own periods, are not today's.
_OLD_DAYS = 7
# Older volatilities are thinned to about this many points in all, which keeps the file small.
_POINTS, _MIN_POINTS = 900_000, 100
_UNTHINNED_ROWS = 250
_LARGEST_PACKED = 2**29


def render(
    figures: Figures,
    book: PortfolioFigures | None,
    settings: ReportSettings,
    warnings: Sequence[Warning],
    title: str,
) -> str:
    concerns, held = concerns_of(figures), set(book.weights.index) if book else set()
    screen, data = FirstScreen(figures, concerns, settings.level, held), figures.data
    series = _series_data(figures, concerns)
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
        "universe": _pack(figures.universe[:-1], figures.universe[-1:]),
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
    paths = _pack(test.returns, test.var, rows=rows, digits=4)
    return {"money": book.money, "paths": paths | {"breaches": hits.tolist()}}


def _dates(data: Dataset) -> pd.DatetimeIndex | None:
    """Return the rows' local dates, if every row has one."""
    dates = data.rows.dates
    return None if dates is None or dates.hasnans else dates.tz_localize(None)


def _times(data: Dataset) -> list[int] | None:
    """Return each row's local time in minutes since 1970, if the rows have dates."""
    if (dates := _dates(data)) is None:
        return None
    return list(map(int, dates.to_numpy().astype("M8[m]").astype(np.int64)))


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
    return "" if (dates := _dates(data)) is None else f"{dates[-1].day_name()} "


def _age(figures: Figures) -> Html:
    """A feed that has stopped for every series shows in no flag."""
    if (dates := _dates(figures.data)) is None:
        return Html()
    days = (pd.Timestamp.now() - dates[-1]).days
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
    rate, failed = table["violations"].sum() / days, table["verdict"].map(has_failed)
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


def _series_data(figures: Figures, concerns: list[list[Concern]]) -> list[dict[str, Any]]:
    fit, points = figures.fit, max(_POINTS // len(concerns), _MIN_POINTS)
    table = figures.table.assign(
        status=fit.status.to_numpy(),
        nobs=fit.nobs.to_numpy(),
        flags=fit.flags.to_numpy(),
        persistence=fit.persistence.to_numpy(),
        half_life=fit.half_life.to_numpy(),
    )
    params, errors, series = fit.params.to_numpy(), fit.std_errors().to_numpy(), []
    for i, (name, row) in enumerate(zip(fit, table.to_dict("records"), strict=True)):
        label = printable(name)
        series.append(
            {
                "name": label,
                **({"csv_name": safe} if (safe := csv_label(label)) != label else {}),
                **{str(key): _rounded(value) for key, value in row.items()},
                "params": list(map(_rounded, params[i].tolist())),
                "errors": list(map(_rounded, errors[i].tolist())),
                "concerns": [[concern.kind, printable(concern.detail)] for concern in concerns[i]],
                "breaks": figures.breaks.get(i, []),
                "paths": _paths(figures, i, points),
            }
        )
    return series


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None


def _paths(figures: Figures, series: int, points: int) -> dict[str, Any] | None:
    """Pack the rows and values of the volatility, the forecast, and the backtest's paths."""
    returns, var = figures.returns[series], figures.backtest.var[series]
    if not len(rows := np.flatnonzero(~np.isnan(returns))):
        return None
    first_recent = max(len(rows) - _UNTHINNED_ROWS, 0)
    if len(tested := np.flatnonzero(~np.isnan(var))):  # The backtest's chart needs all its rows.
        first_recent = min(first_recent, int(np.searchsorted(rows, tested[0])))
    older, recent = rows[:first_recent], rows[first_recent:]
    volatility = figures.volatility[series]
    kept = np.append(_peaks(older, volatility[older], points), recent)
    tracks = volatility[kept], figures.forecast[series], returns[recent], var[recent]
    # Breaches are found before rounding, so that the chart agrees with the backtest.
    hits = np.flatnonzero(returns[recent] < var[recent]).tolist()
    return {**_pack(*tracks, rows=kept), "breaches": hits}


def _peaks(rows: Any, values: Floats, points: int) -> Any:
    """Thin rows to the highest and the lowest of each block, so that no spike is lost."""
    if len(rows) <= points:
        return rows
    size = -(-2 * len(rows) // points)
    blocks = np.pad(np.nan_to_num(values), (0, -len(rows) % size), "edge").reshape(-1, size)
    starts = np.arange(len(blocks)) * size
    chosen = np.append(starts + blocks.argmax(axis=1), starts + blocks.argmin(axis=1))
    return rows[np.unique(chosen)]


def _pack(*tracks: Floats, rows: Indices | None = None, digits: int = 3) -> dict[str, Any]:
    """Round each track to the decimal place at which its typical value keeps so many digits.

    A readout then shows a true rounding of the figure. Differences compress far better, and their
    bytes, taken plane by plane, are mostly zero. Any `rows` make a last track, exactly.
    """
    places, codes = [_places(track, digits) for track in tracks], []
    if rows is not None:
        tracks, places = (*tracks, rows.astype(np.float64)), [*places, 0]
    for track, place in zip(tracks, places, strict=True):
        known = np.isfinite(track)
        whole = np.rint(np.clip(track[known] * 10.0**place, -_LARGEST_PACKED, _LARGEST_PACKED))
        steps, code = np.diff(whole.astype(np.int64), prepend=0), np.zeros(len(track), np.int64)
        code[known] = 1 + np.where(steps < 0, -2 * steps - 1, 2 * steps)  # Zero marks a gap.
        codes.append(code)
    planes = np.concatenate(codes).astype("<u4").view(np.uint8).reshape(-1, 4).T
    return {
        "lengths": [len(track) for track in tracks],
        "places": places,
        "codes": base64.b64encode(zlib.compress(planes.tobytes())).decode(),
    }


def _places(track: Floats, digits: int) -> int:
    sizes = np.abs(track[np.isfinite(track) & (track != 0)])
    return digits - 1 - int(np.floor(np.log10(np.median(sizes)))) if len(sizes) else 0
