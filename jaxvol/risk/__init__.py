"""Backtests, extreme value theory and forecast comparison, for any data: `jv.risk`."""

from jaxvol.risk.backtests.api import coverage, kupiec_range
from jaxvol.risk.evt.tail import Tail, fit_tail
from jaxvol.risk.forecast_comparison import diebold_mariano, model_confidence_set

__all__ = [
    "Tail",
    "coverage",
    "diebold_mariano",
    "fit_tail",
    "kupiec_range",
    "model_confidence_set",
]
