"""The portfolio's figures, as `jaxvol portfolio --backtest` gives them."""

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
from jaxvol.report.backtest import verdict
from jaxvol.report.figures import Figures
from jaxvol.report.settings import RISK_HORIZON, ReportSettings
from jaxvol.warnings import DataWarning, muted, some_of, warn

# Weights that add up to about 100 are shares in per cent.
_PER_CENT_TOLERANCE = 1.0


@dataclass(frozen=True)
class PortfolioBacktest:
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
    backtest: PortfolioBacktest | None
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
) -> PortfolioBacktest | None:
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
    return PortfolioBacktest(
        test, verdict(test), past._record.first, returns, np.asarray(var * unit, float)
    )
