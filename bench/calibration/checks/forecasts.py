"""The true probability that a return falls beyond a forecast VaR, or inside an interval."""

from functools import partial
from typing import Any

import numpy as np

from bench.calibration.check import Check, Outcome, Panel, coverage

_TRUE_MODEL = "garch+{dist}"
_LEVEL, _LIMITS = 0.01, (0.006, 0.016)
_DAYS, _SERIES_SIMULATED, _CONTINUATIONS = 10, 100, 2_000


def _below(panel: Panel, values: Any) -> Any:
    return panel.design.errors.cdf((values[1].to_numpy() - panel.next_mean) / panel.next_volatility)


def _hits(model: str, method: str, panel: Panel) -> Outcome:
    return Outcome(_below(panel, panel.fit(model).forecast().value_at_risk(_LEVEL, method)))


def _inside(panel: Panel) -> Outcome:
    lower, upper = panel.fit(_TRUE_MODEL).forecast().interval()
    return Outcome(_below(panel, upper) - _below(panel, lower))


def _ten_day_hits(panel: Panel) -> Outcome:
    design, series = panel.design, list(range(min(panel.replicates, _SERIES_SIMULATED)))
    var = panel.fit(_TRUE_MODEL)[series].forecast(_DAYS).cumulative.value_at_risk(_LEVEL)[_DAYS]
    variance, total = panel.next_volatility[series] ** 2, _DAYS * design.mu
    shape = _DAYS, _CONTINUATIONS, len(series)
    for z in design.errors.draw(np.random.default_rng(panel.seed), shape):
        residual = np.sqrt(variance) * z
        variance, total = design.next_variance(variance, residual), total + residual
    return Outcome(np.mean(total < var.to_numpy(), axis=0))


def _var(name: str, run: Any, **options: Any) -> Check:
    return Check(f"1% VaR: {name}", run, _LEVEL, _LIMITS, **options)


CHECKS = [
    _var("true distribution", partial(_hits, _TRUE_MODEL, "model")),
    _var("true distribution, ten days", _ten_day_hits, quick=False),
    _var("normal distribution", partial(_hits, "garch", "model"), quick=False),
    _var("Gaussian QML, empirical", partial(_hits, "garch", "empirical")),
    _var("Gaussian QML, evt", partial(_hits, "garch", "evt"), quick=False),
    coverage("forecast interval", _inside),
]
