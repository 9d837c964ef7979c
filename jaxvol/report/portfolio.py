"""The portfolio's figures, as `jaxvol portfolio --backtest` gives them, and their card."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol.multivariate.exclusions import unusable
from jaxvol.multivariate.portfolios.rolling import backtest_of
from jaxvol.multivariate.portfolios.units import is_money
from jaxvol.multivariate.result import Covariance
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.two_stage import fit_second_stage
from jaxvol.report.concerns import KINDS, Concern
from jaxvol.report.figures import RISK_HORIZON, Figures, ReportSettings, verdict
from jaxvol.report.first_screen import card, listing, series_link
from jaxvol.report.text import Html, joined, number, percent, plural, tag
from jaxvol.warnings import DataWarning, muted, some_of, warn

# Weights that add up to about 100 are shares in per cent.
_PER_CENT_TOLERANCE = 1.0


@dataclass(frozen=True)
class _PortfolioBacktest:
    """`returns` and `var` are on the data's rows from `first` on."""

    test: Any
    verdict: str
    first: int
    returns: Floats
    var: Floats


@dataclass(frozen=True)
class PortfolioFigures:
    """In `money`, or else in per cent of the portfolio. Holdings go by their series' positions.

    `tails` is empty if no holding has a forecast, and `left_out` lists those that have none.
    """

    money: bool
    weights: "pd.Series[float]"
    left_out: list[int]
    tails: dict[str, float]
    volatility: float
    shares: "pd.Series[float]"
    backtest: _PortfolioBacktest | None
    historical: bool = False


def portfolio_of(
    figures: Figures, series: Indices, amounts: Floats, settings: ReportSettings
) -> PortfolioFigures:
    """A holding with no forecast is left out and named, so that it does not cost the whole page."""
    if abs(amounts.sum() - 100) < _PER_CENT_TOLERANCE:
        amounts = amounts / 100
    money, margins = is_money(amounts, warn_if_unclear=True), figures.fit._fitted
    if settings.value is not None:
        if money:
            raise ValueError("The weights are in money already. Leave out --value.")
        money, amounts = True, amounts * settings.value
    weights, names = pd.Series(amounts, series), figures.data.names
    chosen = Settings(percent=settings.percent)
    usable = unusable(margins.take(series), chosen.min_obs) == ""
    if len(left_out := series[~usable].tolist()):
        warn(
            f"The portfolio's figures leave out {some_of(list(names[left_out]))}, with no "
            "forecast, so they misstate its risk. Mend those series.",
            DataWarning,
        )
    if not len(kept := weights[usable]):
        return PortfolioFigures(money, weights, left_out, {}, np.nan, kept, None)

    held = margins.take(kept.index.to_numpy())
    model = Covariance(fit_second_stage(held, chosen, settings.progress, min_size=1))
    book = model.portfolio(kept.set_axis(held.data.names), log=settings.log, money=money)
    unit = 1.0 if money else settings.to_percent
    tails = {
        f"{name}{steps}": unit * figure(settings.level, steps, seed=settings.seed)
        for steps in (1, RISK_HORIZON)
        for name, figure in (("var", book.value_at_risk), ("es", book.expected_shortfall))
    }
    volatility = unit * book.volatility() * np.sqrt(np.median(figures.periods_per_year[kept.index]))
    shares = book.contributions()["share"].set_axis(kept.index)
    backtest = _backtest(book, money, unit, settings)
    historical = book.method == "empirical"
    return PortfolioFigures(
        money, weights, left_out, tails, volatility, shares, backtest, historical
    )


def _backtest(
    book: Any, money: bool, unit: float, settings: ReportSettings
) -> _PortfolioBacktest | None:
    try:
        with muted():  # The holdings' flags are on the page.
            past = backtest_of(
                book, test_size=settings.test_size, money=money, progress=settings.progress
            )
            test = SimpleNamespace(**past.backtest(settings.level))
            var = past.value_at_risk(settings.level).to_numpy(float)
    except ValueError as error:
        warn(f"The portfolio could not be backtested. {error}", DataWarning)
        return None
    returns = np.asarray(past.returns * unit, float)
    return _PortfolioBacktest(
        test, verdict(test), past._record.first, returns, np.asarray(var * unit, float)
    )


_ROWS = 5
_VERDICTS = {
    "pass": "passes",
    "untested": "is too short to judge",
    "too many": "fails: the VaR is too small",
    "too few": "fails: the VaR is too large",
    "clustered": "fails: the breaches cluster",
}


def portfolio_card(
    book: PortfolioFigures, figures: Figures, concerns: list[list[Concern]], level: float
) -> Html:
    gross = book.weights.abs().sum()
    size = f"gross {_amount(book, gross, 100)}, net {_amount(book, book.weights.sum(), 100)}"
    title = joined(
        "Portfolio ", tag("span", f"{plural(len(book.weights), 'holding')}, {size}", css="note")
    )
    if not book.tails:
        return card("portfolio", title, _quality_flags(book, figures, concerns))
    largest = book.shares.abs().nlargest(_ROWS).index.tolist()
    rows = [
        (
            series_link(figures, i),
            _amount(book, book.weights[i], 100),
            percent(100 * book.shares[i]),
        )
        for i in largest
    ]
    columns = (
        _risks(book, figures.period, level),
        listing(["Largest contributors", "Held", "Share of risk"], rows),
        _backtest_panel(book, figures.period),
    )
    panels = tag("div", *(tag("div", column) for column in columns), css="columns")
    return card("portfolio", title, _quality_flags(book, figures, concerns), panels)


def _amount(book: PortfolioFigures, value: float, factor: float = 1.0) -> str:
    """`factor` turns a share of the portfolio into per cent."""
    if not book.money:
        return percent(factor * value, 2 if factor == 1 else 1)
    return number(value, 0 if book.weights.abs().sum() >= 10_000 else 2)


def _risks(book: PortfolioFigures, period: str, level: float) -> Html:
    gross = book.weights.drop(book.left_out).abs().sum()

    def tile(name: str, label: str, steps: int) -> Html:
        value = book.tails[f"{name}{steps}"]
        share = f" {percent(100 * value / gross, 2)}" * book.money
        figure = tag(
            "dd", tag("b", _amount(book, value), css="figure"), tag("span", share, css="note")
        )
        return tag(
            "div", tag("dt", f"{steps}-{period} {label}"), figure, data_figure=f"{name}{steps}"
        )

    names = ("var", f"VaR ({100 * (1 - level):g}%)"), ("es", "shortfall (ES)")
    tiles = [tile(name, label, steps) for steps in (1, RISK_HORIZON) for name, label in names]
    method = "filtered historical simulation" if book.historical else "normal errors"
    note = f"By {method}. Volatility {_amount(book, book.volatility)} a year."
    note += f" Percentages are of {'what is covered' if book.left_out else 'gross'}." * book.money
    return joined(tag("dl", *tiles, css="tiles"), tag("p", note, css="note"))


def _backtest_panel(book: PortfolioFigures, period: str) -> Html:
    if (backtest := book.backtest) is None:
        return tag("p", "The backtest could not be run: see the warnings.", css="bad")
    test, failed = backtest.test, backtest.verdict not in ("pass", "untested")
    outcome = tag("b", f"Its backtest {_VERDICTS[backtest.verdict]}.", css="bad" * failed)
    counts = f"{plural(int(test.violations), 'breach')} in {plural(int(test.nobs), period)}"
    details = f" {counts}, {number(test.expected)} expected; Basel zone {test.traffic_light}."
    breached = backtest.returns[-1] < backtest.var[-1]
    last = tag("b", " The last date was a breach.", css="bad") if breached else ""
    return joined(tag("p", outcome, details, last), tag("div", id="portfolio-chart"))


def _quality_flags(book: PortfolioFigures, figures: Figures, concerns: list[list[Concern]]) -> Html:
    doubtful = [
        i
        for i in book.weights.abs().sort_values(ascending=False).index.tolist()
        if i not in book.left_out and any(KINDS[c.kind].fault for c in concerns[i])
    ]
    parts: list[object] = []
    for series, lead in ((book.left_out, "These figures leave out"), (doubtful, "They rest on")):
        if series:
            share = 100 * book.weights[series].abs().sum() / book.weights.abs().sum()
            what = "with no forecast" if series is book.left_out else "not to be trusted"
            lead = lead if book.left_out else "These figures rest on"
            names = [
                joined(", " * bool(k), series_link(figures, i))
                for k, i in enumerate(series[:_ROWS])
            ]
            more = " and others" * (len(series) > _ROWS)
            parts += [
                f"{lead} {plural(len(series), 'holding')} {what}, {percent(share)} of gross: ",
                *names,
                more,
                ". ",
            ]
    return tag("p", *parts, css="alert") if parts else Html()
