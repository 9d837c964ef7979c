"""Tools for anyone's losses, intervals and forecasts: `jv.risk`."""

from jaxvol.api.backtesting import coverage, kupiec_range
from jaxvol.api.losses import diebold_mariano, model_confidence_set
from jaxvol.api.tails import Tail, fit_tail

__all__ = [
    "Tail",
    "coverage",
    "diebold_mariano",
    "fit_tail",
    "kupiec_range",
    "model_confidence_set",
]
