"""Quantile autoregression: `jv.qar`."""

from jaxvol.api.quantile_fit import QuantileFit
from jaxvol.api.quantile_regression import constancy_test, fit, simulate

__all__ = ["QuantileFit", "constancy_test", "fit", "simulate"]
