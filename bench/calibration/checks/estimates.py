"""The intervals and p-values of a fit's parameters."""

from functools import partial

import numpy as np

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel, coverage, rejections

_MODELS = {"Gaussian QML": "garch", "true distribution": "garch+{dist}"}


def _covered(model: str, panel: Panel) -> dict[str, Outcome]:
    design, intervals = panel.design, panel.fit(model).conf_int()
    truth = {"mu": design.mu, "nu": design.errors.nu}
    if not design.iid:
        truth |= {"omega": design.omega, "alpha[1]": design.alpha, "beta[1]": design.beta}
    lower, upper = (intervals[end].unstack() for end in ("lower", "upper"))
    return {
        f" {name}": Outcome((lower[name] <= true) & (true <= upper[name]), lower[name].isna())
        for name, true in truth.items()
        if name in lower
    }


def _zero(model: str, name: str, panel: Panel) -> Outcome:
    return rejections(panel.fit(model).pvalues()[name])


def _any_confident(model: str, name: str, panel: Panel) -> Outcome:
    """A withheld p-value counts as no rejection, since the parameter has no true value."""
    return Outcome(panel.fit(model).pvalues()[name] <= 0.05)


def _one_day_dummy(panel: Panel) -> Outcome:
    x = np.arange(panel.design.n_obs) == 100
    fit = jv.fit(panel.returns, f"garch+{panel.design.errors.term}", x=x.astype(float))
    return rejections(fit.pvalues()["x0"])


CHECKS = [
    *(coverage(f"conf_int: {name}", partial(_covered, model)) for name, model in _MODELS.items()),
    Check("pvalues: ar[1]", partial(_zero, "ar(1)+garch", "ar[1]"), quick=False),
    Check("pvalues: ar[1] under ged", partial(_zero, "ar(1)+garch+ged", "ar[1]"), quick=False),
    Check("pvalues: gamma[1]", partial(_zero, "gjr", "gamma[1]"), quick=False),
    Check("pvalues: a one-day dummy", _one_day_dummy, quick=False),
    Check(
        "pvalues: beta[1] without ARCH",
        partial(_any_confident, "garch+t", "beta[1]"),
        applies=lambda design: design.iid,
    ),
    Check(
        "pvalues: ar[1] of arma(1,1) on white noise",
        partial(_any_confident, "arma(1,1)+garch", "ar[1]"),
        applies=lambda design: design.n_obs == 1_000,
        quick=False,
    ),
]
