"""Backtests of the true VaR and ES."""

from functools import partial

import pandas as pd

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel, rejections


def _backtest(panel: Panel, level: float) -> pd.DataFrame:
    errors = panel.design.errors
    var, es = (
        pd.DataFrame(panel.mean + panel.volatility * tail(level))
        for tail in (errors.quantile, errors.shortfall)
    )
    return pd.DataFrame(jv.backtest(panel.returns, var, level, es))


def _size(test: str, level: float, panel: Panel) -> Outcome:
    return rejections(panel.shared(_backtest, level)[f"{test}_pvalue"])


CHECKS = [Check(f"backtest: {test}", partial(_size, test, 0.01)) for test in ("dq", "es")]
