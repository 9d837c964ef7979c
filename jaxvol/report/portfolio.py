"""The portfolio's figures, as `jaxvol portfolio --backtest` gives them, and their card."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol.data.unit_checks import Reading
from jaxvol.multivariate.exclusions import unusable
from jaxvol.multivariate.portfolios.holdings import is_money
from jaxvol.multivariate.portfolios.rolling import backtest_of
from jaxvol.multivariate.result import Covariance
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.two_stage import fit_second_stage
from jaxvol.report.concerns import Concern
from jaxvol.report.figures import RISK_HORIZON, Figures, ReportSettings, has_failed, verdict
from jaxvol.report.first_screen import card, listing, series_link
from jaxvol.report.text import (
    Html,
    comma_separated,
    figure,
    joined,
    note,
    number,
    percent,
    plural,
    tag,
)
from jaxvol.warnings import DataWarning, muted, some_of, warn

# Weights that add up to about 100 are shares in per cent.
_PER_CENT_TOLERANCE = 1.0
_ROWS = 5
_VERDICTS = {
    "pass": "passes",
    "untested": "is too short to judge",
    "too many": "fails: the VaR is too small",
    "too few": "fails: the VaR is too large",
    "clustered": "fails: the breaches cluster",
}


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
    if money and settings.inferred:
        Reading.of(figures.data).require_no_doubt()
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
        f"{name}{steps}": unit * measure(settings.level, steps, seed=settings.seed)
        for steps in (1, RISK_HORIZON)
        for name, measure in (("var", book.value_at_risk), ("es", book.expected_shortfall))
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
            rolled = backtest_of(
                book, test_size=settings.test_size, money=money, progress=settings.progress
            )
            test = SimpleNamespace(**rolled.backtest(settings.level))
            var = rolled.value_at_risk(settings.level).to_numpy(float)
    except ValueError as error:
        warn(f"The portfolio could not be backtested. {error}", DataWarning)
        return None
    returns = np.asarray(rolled.returns * unit, float)
    return _PortfolioBacktest(
        test, verdict(test), rolled._record.first, returns, np.asarray(var * unit, float)
    )


def portfolio_card(
    book: PortfolioFigures, figures: Figures, concerns: list[list[Concern]], level: float
) -> Html:
    gross = book.weights.abs().sum()
    size = f"gross {_amount(book, gross, 100)}, net {_amount(book, book.weights.sum(), 100)}"
    title = joined("Portfolio ", note(f"{plural(len(book.weights), 'holding')}, {size}"))
    alert = _alert(book, figures, concerns)
    if not book.tails:
        return card("portfolio", title, alert)
    shares = 100 * book.shares
    rows = [
        (series_link(figures, i), _amount(book, book.weights[i], 100), percent(shares[i]))
        for i in book.shares.abs().nlargest(_ROWS).index.tolist()
    ]
    columns = (
        _risks(book, figures.period, level),
        listing(["Largest contributors", "Held", "Share of risk"], rows),
        _backtest_panel(book, figures.period),
    )
    panels = tag("div", *(tag("div", column) for column in columns), css="columns")
    return card("portfolio", title, alert, panels)


def _amount(book: PortfolioFigures, value: float, factor: float = 1.0) -> str:
    """`factor` turns a share of the portfolio into per cent."""
    if not book.money:
        return percent(factor * value, 2 if factor == 1 else 1)
    return number(value, 0 if book.weights.abs().sum() >= 10_000 else 2)


def _risks(book: PortfolioFigures, period: str, level: float) -> Html:
    gross = book.weights.drop(book.left_out).abs().sum()

    def tile(name: str, label: str, steps: int) -> Html:
        value = book.tails[f"{name}{steps}"]
        share = f" {percent(100 * value / gross, 2)}" if book.money else ""
        term = tag("dt", f"{steps}-{period} {label}")
        amount = tag("dd", figure(_amount(book, value)), note(share))
        return tag("div", term, amount, data_figure=f"{name}{steps}")

    names = ("var", f"VaR ({100 * (1 - level):g}%)"), ("es", "shortfall (ES)")
    tiles = [tile(name, label, steps) for steps in (1, RISK_HORIZON) for name, label in names]
    method = "filtered historical simulation" if book.historical else "normal errors"
    text = f"By {method}. Volatility {_amount(book, book.volatility)} a year."
    if book.money:
        text += f" Percentages are of {'what is covered' if book.left_out else 'gross'}."
    return joined(tag("dl", *tiles, css="tiles"), note(text, element="p"))


def _backtest_panel(book: PortfolioFigures, period: str) -> Html:
    if (backtest := book.backtest) is None:
        return tag("p", "The backtest could not be run: see the warnings.", css="bad")
    test, failed = backtest.test, has_failed(backtest.verdict)
    outcome = tag("b", f"Its backtest {_VERDICTS[backtest.verdict]}.", css="bad" if failed else "")
    counts = f"{plural(int(test.violations), 'breach')} in {plural(int(test.nobs), period)}"
    details = f" {counts}, {number(test.expected)} expected; Basel zone {test.traffic_light}."
    breached = backtest.returns[-1] < backtest.var[-1]
    last = tag("b", " The last date was a breach.", css="bad") if breached else ""
    return joined(tag("p", outcome, details, last), tag("div", id="portfolio-chart"))


def _alert(book: PortfolioFigures, figures: Figures, concerns: list[list[Concern]]) -> Html:
    """Name the holdings that have no forecast, and those that are not to be trusted."""
    sizes = book.weights.abs()

    def sentence(lead: str, series: list[int], what: str) -> Html:
        share = percent(100 * sizes[series].sum() / sizes.sum())
        text = f"{lead} {plural(len(series), 'holding')} {what}, {share} of gross: "
        names = comma_separated(series_link(figures, i) for i in series[:_ROWS])
        return joined(text, names, " and others" if len(series) > _ROWS else "", ". ")

    untrusted = [
        i
        for i in sizes.sort_values(ascending=False).index.tolist()
        if i not in book.left_out and any(concern.is_fault for concern in concerns[i])
    ]
    sentences = []
    if book.left_out:
        sentences.append(sentence("These figures leave out", book.left_out, "with no forecast"))
    if untrusted:
        lead = "They rest on" if book.left_out else "These figures rest on"
        sentences.append(sentence(lead, untrusted, "not to be trusted"))
    return tag("p", *sentences, css="alert") if sentences else Html()
