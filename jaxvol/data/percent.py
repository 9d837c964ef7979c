"""Whether returns are in per cent or decimals."""

import numpy as np

from jaxvol.data.dataset import Dataset
from jaxvol.data.frequency import periods_per_year
from jaxvol.warnings import DataWarning, warn

# The median series' volatility a year. Few markets have 200%, and few have under 2%.
_DECIMAL_BELOW, _CLEARLY_DECIMAL, _CLEARLY_PERCENT = 2.0, 1.2, 3.5
_USUAL_PERIODS, _SERIES_EXAMINED, _ROWS_EXAMINED = 252.0, 200, 1_000


def in_percent(data: Dataset) -> bool:
    """Infer it from the median series' volatility, and warn if that allows either reading."""
    spread = np.linspace(0, len(data.names) - 1, min(len(data.names), _SERIES_EXAMINED))
    some, volatilities = data.take(np.argsort(data.names.map(str))[spread.astype(int)]), []
    periods = periods_per_year(some)
    for i, values in enumerate(some.values):
        if len(moves := values[np.isfinite(values) & (values != 0)][:_ROWS_EXAMINED]):
            # From the mean size, which a bad tick moves little.
            root = np.sqrt(_USUAL_PERIODS if periods is None else periods[i])
            volatilities.append(1.3 * np.abs(moves).mean() * root)
    volatility = np.nanmedian(volatilities or [0.0])
    percent = bool(volatility > _DECIMAL_BELOW)
    if _CLEARLY_DECIMAL < volatility < _CLEARLY_PERCENT:
        warn(
            f"The returns were taken as {'per cent' if percent else 'decimals'}, which gives a "
            f"volatility of {volatility if percent else 100 * volatility:.3g}% a year. Their size "
            "allows the other reading too: say which with percent=True or False (--units).",
            DataWarning,
        )
    return percent
