"""Realised measures of variance, and the HAR models of them: `jv.realised`."""

from jaxvol.realised.intraday import from_intraday
from jaxvol.realised.range_estimators import from_ohlc

__all__ = ["from_intraday", "from_ohlc"]
