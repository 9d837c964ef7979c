"""Realised measures of variance, and the HAR models of them: `jv.realised`."""

from jaxvol.realised.har_fit import HARFit, HARForecast, har
from jaxvol.realised.har_rolling import RollingHAR, rolling_har
from jaxvol.realised.intraday import from_intraday
from jaxvol.realised.range_estimators import from_ohlc

__all__ = [
    "HARFit",
    "HARForecast",
    "RollingHAR",
    "from_intraday",
    "from_ohlc",
    "har",
    "rolling_har",
]
