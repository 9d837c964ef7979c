"""Quantile autoregression (QAR) of Koenker and Xiao (2006): `jv.qar`."""

from jaxvol.qar.api import constancy_test, fit, simulate
from jaxvol.qar.result import QuantileFit

__all__ = ["QuantileFit", "constancy_test", "fit", "simulate"]
