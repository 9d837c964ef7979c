"""Backtests of the true VaR and ES, and their power against wrong ones."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel, power, rejections
from bench.calibration.designs import Design

_LEVELS = (0.01, 0.025, 0.05)
_TESTS = ("kupiec", "independence", "christoffersen", "dq", "es")
# Designs of 500 returns are also tested on a regulator's year.
_YEAR = 250


def _backtest(panel: Panel, level: float, days: int, factor: float = 1.0) -> pd.DataFrame:
    errors = panel.design.errors
    var, es = (
        pd.DataFrame(panel.mean + factor * panel.volatility * tail(level))[:days]
        for tail in (errors.quantile, errors.shortfall)
    )
    return pd.DataFrame(jv.backtest(panel.returns[:days], var, level, es))


def _size(test: str, panel: Panel) -> dict[str, Outcome]:
    lengths = {"": panel.design.n_obs}
    if panel.design.n_obs == 2 * _YEAR:
        lengths[f", first {_YEAR}"] = _YEAR
    return {
        f"{part} at {100 * level:g}%": rejections(
            panel.shared(_backtest, level, days)[f"{test}_pvalue"]
        )
        for part, days in lengths.items()
        for level in _LEVELS
    }


def _too_small(test: str, panel: Panel) -> Outcome:
    return rejections(panel.shared(_backtest, 0.01, panel.design.n_obs, 0.8)[f"{test}_pvalue"])


def _constant(panel: Panel) -> pd.DataFrame:
    var = np.broadcast_to(panel.returns.quantile(0.05), panel.returns.shape)
    return pd.DataFrame(jv.backtest(panel.returns, pd.DataFrame(var), 0.05))


def _unconditional(test: str, panel: Panel) -> Outcome:
    return rejections(panel.shared(_constant)[f"{test}_pvalue"])


def _interval(panel: Panel) -> Outcome:
    quantiles = panel.design.errors.quantile([0.025, 0.975])
    lower, upper = (pd.DataFrame(panel.mean + panel.volatility * z) for z in quantiles)
    return rejections(jv.risk.coverage(panel.returns, lower, upper, 0.95)["pvalue"])


def _typical(n_obs: int) -> Callable[[Design], bool]:
    return lambda design: design.n_obs == n_obs and str(design).split("/")[1] == "0.98"


CHECKS = [
    *(Check(f"backtest: {test}", partial(_size, test)) for test in _TESTS),
    Check("risk.coverage of 95% intervals", _interval),
    *(
        power(
            f"backtest, power: {test}, 1% VaR a fifth too small",
            partial(_too_small, test),
            0.6,
            applies=_typical(1_000),
            quick=False,
        )
        for test in ("kupiec", "christoffersen", "es")
    ),
    *(
        power(
            f"backtest, power: {test}, constant 5% VaR",
            partial(_unconditional, test),
            0.4,
            applies=_typical(2_500),
            quick=False,
        )
        for test in ("independence", "dq")
    ),
]
