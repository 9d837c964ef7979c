"""`describe` and quantile autoregression, which fit no volatility model."""

from functools import partial

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel, coverage, rejections

_TAUS = (0.05, 0.5, 0.95)
_SERIES_BOOTSTRAPPED = 300


def _described(panel: Panel) -> pd.DataFrame:
    return pd.DataFrame(jv.describe(panel.returns))


def _test(name: str, panel: Panel) -> Outcome:
    return rejections(panel.shared(_described)[f"{name}_pvalue"])


def _unit_root(panel: Panel) -> Outcome:
    return rejections(jv.describe((panel.returns - panel.design.mu).cumsum())["adf_pvalue"])


def _slopes(panel: Panel) -> dict[str, Outcome]:
    """With symmetric errors, or none of ARCH, every quantile's slope is zero."""
    ends = jv.qar.fit(panel.returns, 1, _TAUS).conf_int().to_numpy()
    lower, upper = ends.reshape(-1, len(_TAUS), 2, 2)[:, :, 1].T
    return {
        f" at {tau}": Outcome((low <= 0) & (high >= 0), np.isnan(low))
        for tau, low, high in zip(_TAUS, lower, upper, strict=True)
    }


def _constancy(panel: Panel) -> Outcome:
    returns = panel.returns.iloc[:, :_SERIES_BOOTSTRAPPED]
    return rejections(jv.qar.constancy_test(returns, n_boot=19)["pvalue"])


CHECKS = [
    Check("describe: ljung_box", partial(_test, "ljung_box")),
    Check("describe: arch_lm", partial(_test, "arch_lm"), applies=lambda design: design.iid),
    Check(
        "describe: jarque_bera",
        partial(_test, "jarque_bera"),
        applies=lambda design: str(design).startswith("normal/iid"),
    ),
    Check("describe: adf", _unit_root),
    coverage(
        "qar: conf_int of the slope",
        _slopes,
        applies=lambda design: design.iid or not design.errors.skew,
        quick=False,
    ),
    Check(
        "qar: constancy_test",
        _constancy,
        applies=lambda design: design.n_obs == 500,
        quick=False,
    ),
]
