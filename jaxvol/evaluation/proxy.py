"""A realised measure as the volatility proxy against which `compare` scores forecasts."""

from typing import Any

import numpy as np

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.typing import Floats
from jaxvol.data.data_flags import days_flag
from jaxvol.data.dataset import Dataset
from jaxvol.data.measure_checks import check_measure
from jaxvol.data.series_tables import lined_up
from jaxvol.evaluation.holdout import Holdout
from jaxvol.warnings import warn_of_series

_MIN_DAYS = 20
# Squared returns over the measure, beyond which it is in other units or not a variance.
_USUAL_RATIOS = (1 / 4, 4.0)


def proxy_sizes(proxy: Any, scale: bool, data: Dataset, holdout: Holdout) -> Floats:
    """Return series x test day: the root of the proxy, or NaN where it is missing.

    A loss ranks forecasts rightly only against an unbiased proxy (Patton, 2011), and a measure of
    the trading hours misses the night. So it is scaled to the variance of the returns before the
    test, as in Hansen and Lunde (2005).
    """
    values = lined_up("proxy", proxy, data.names, data)
    check_measure("proxy", values, data)
    values[~((values > 0) & (values < np.inf))] = np.nan
    days = holdout.before_test(data) & ~np.isnan(values)
    with np.errstate(all="ignore"):
        count = np.where(days.sum(axis=1) >= _MIN_DAYS, days.sum(axis=1), np.nan)
        centred = data.values - (data.values.sum(axis=1, where=days) / count)[:, None]
        ratios = (centred**2).sum(axis=1, where=days) / values.sum(axis=1, where=days)
    tested = data.after_first(0) & ~holdout.before_test(data)
    warn_of_flags(
        {"missing_measure": days_flag(tested & np.isnan(values), tested, data.dates)}, data.names
    )
    if scale:
        values *= ratios[:, None]
        message = (
            f"$count series ($names) have under {_MIN_DAYS} days of the proxy before the test, so "
            "it cannot be scaled and they are not ranked. Give more, or scale_proxy=False."
        )
        warn_of_series(data.names, np.isnan(count) & (data.lengths > holdout.test_size), message)
    else:
        message = (
            "For $count series ($names) the proxy is far from the size of the squared returns, "
            "which biases the ranking. Give it in their units, or leave scale_proxy on."
        )
        warn_of_series(
            data.names, (ratios < _USUAL_RATIOS[0]) | (ratios > _USUAL_RATIOS[1]), message
        )
    return np.sqrt(holdout.on_test_days(data, values))
