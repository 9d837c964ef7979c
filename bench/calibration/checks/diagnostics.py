"""`Fit.diagnostics` on correctly specified models, and its power against wrong ones."""

from functools import partial
from typing import Any

import pandas as pd
from scipy.signal import lfilter

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel, has_flag, power, rejections

_TRUE_MODEL = "garch+{dist}"
_ROWS = {
    "ljung_box": ["ljung_box"],
    "ljung_box_squared": ["ljung_box_squared"],
    "arch_lm": ["arch_lm"],
    "sign and size biases": ["sign_bias", "negative_size_bias", "positive_size_bias", "joint_bias"],
    "ks, chi_square": ["ks", "chi_square"],
    "bds": ["bds_2_1", "bds_2_2", "bds_3_1", "bds_3_2"],
}
# The AR and MA polynomials of an ARMA(2,2) whose roots are far from cancelling.
_AR, _MA = (1, -0.5, 0.3), (1, 0.4, 0.3)


def _table(panel: Panel, model: str) -> pd.DataFrame:
    return pd.DataFrame(panel.fit(model).diagnostics(bds=model == _TRUE_MODEL))


def _rejections(tests: list[str], model: str, panel: Panel, **truth: Any) -> dict[str, Outcome]:
    table = panel.variant(**truth).shared(_table, model)
    return {f", {test}" * (len(tests) > 1): rejections(table[f"{test}_pvalue"]) for test in tests}


def _after_arma(identified: bool, panel: Panel) -> Outcome:
    returns = lfilter(_MA, _AR, panel.returns, axis=0) if identified else panel.returns
    fit = jv.fit(returns, "arma(2,2)+garch", progress=False)
    pvalues = fit.diagnostics(bds=False)["ljung_box_pvalue"]
    return rejections(pvalues, has_flag(fit, "cancelling_roots"))


def _power(name: str, test: str, model: str, least: float, **truth: Any) -> Check:
    return power(
        f"diagnostics, power: {test}, {name}",
        partial(_rejections, [test], model, **truth),
        least,
        applies=lambda design: str(design).endswith("/0.9/2500"),
        quick=False,
    )


CHECKS = [
    *(
        Check(f"diagnostics: {name}", partial(_rejections, tests, _TRUE_MODEL))
        for name, tests in _ROWS.items()
    ),
    Check(
        "diagnostics: normality",
        partial(_rejections, ["jarque_bera", "shapiro_wilk"], _TRUE_MODEL),
        applies=lambda design: design.errors.name == "normal",
    ),
    Check("diagnostics: ljung_box after ARMA(2,2)", partial(_after_arma, True), quick=False),
    Check(
        "diagnostics: the same on white noise",
        partial(_after_arma, False),
        applies=lambda design: str(design).endswith("/0.98/1000"),
        quick=False,
    ),
    _power("ar(1) of 0.1 left out", "ljung_box", "garch", 0.8, ar=0.1),
    _power("GARCH left out", "ljung_box_squared", "constvar", 0.9),
    _power("GARCH left out", "arch_lm", "constvar", 0.9),
]
