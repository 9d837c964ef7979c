"""The portfolio's part of the first screen."""

from jaxvol.report.figures import Figures
from jaxvol.report.first_screen import card, listing, series_link
from jaxvol.report.kinds import KINDS, Concern
from jaxvol.report.portfolio import PortfolioFigures
from jaxvol.report.settings import RISK_HORIZON
from jaxvol.report.text import Html, joined, number, percent, plural, tag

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
        _backtest(book, figures.period),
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


def _backtest(book: PortfolioFigures, period: str) -> Html:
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
