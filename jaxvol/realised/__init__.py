"""Realised measures of variance, and the HAR models of them: `jv.realised`."""

from jaxvol.realised.har_fitting import har
from jaxvol.realised.har_forecast import HARForecast
from jaxvol.realised.har_result import HARFit
from jaxvol.realised.har_rolling import RollingHAR, rolling_har

__all__ = ["HARFit", "HARForecast", "RollingHAR", "har", "rolling_har"]
