"""A realised measure as the volatility proxy against which `compare` scores forecasts."""

from typing import Any

import numpy as np

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.typing import Floats, Mask
from jaxvol.data.data_flags import days_flag
from jaxvol.data.dataset import Dataset
from jaxvol.data.measure_checks import check_measure, screen_measure
from jaxvol.data.series_tables import lined_up
from jaxvol.evaluation.holdout import Holdout
from jaxvol.warnings import DataWarning, warn, warn_of_series

_MIN_DAYS = 20
# Squared returns over the measure, beyond which it is in other units or not a variance.
_USUAL_RATIOS = (1 / 4, 4.0)
# A day with more than this share of a sum, and this many times the mean, would set the scale alone.
_MAX_SHARE, _MAX_MULTIPLE = 0.2, 30.0
# The elasticity of the returns' variance in the proxy is 1 for a variance, and 2 for a volatility.
_MAX_ELASTICITY, _BLOCK = 1.4, 20


def proxy_sizes(proxy: Any, scale: bool, data: Dataset, holdout: Holdout) -> Floats:
    """Return series x test day: the root of the proxy, or NaN where it is missing.

    A loss ranks forecasts rightly only against an unbiased proxy (Patton, 2011), and a measure of
    the trading hours misses the night. So it is scaled to the variance of the returns before the
    test, as in Hansen and Lunde (2005).
    """
    values = lined_up("proxy", proxy, data.names, data)
    check_measure("proxy", values)
    values[~((values > 0) & (values < np.inf))] = np.nan
    earlier = holdout.before_test(data)
    tested, screened = data.after_first(0) & ~earlier, screen_measure(values, data.values)
    missing = days_flag(tested & np.isnan(values), tested, data.dates)
    warn_of_flags({"missing_measure": missing} | screened.flags(data), data.names)
    _warn_of_volatility(values, data.values)
    ratios = _ratios(values, data.values, earlier & ~np.isnan(values))
    if scale:
        values *= ratios[:, None]
        doubtful = np.isnan(ratios) & (data.lengths > holdout.test_size)
        message = (
            f"$count series ($names) have under {_MIN_DAYS} days of the proxy before the test, so "
            "it cannot be scaled and they are not ranked. Give more, or scale_proxy=False."
        )
    else:
        doubtful = (ratios < _USUAL_RATIOS[0]) | (ratios > _USUAL_RATIOS[1])
        message = (
            "For $count series ($names) the proxy is far from the size of the squared returns, "
            "which biases the ranking. Give it in their units, or leave scale_proxy on."
        )
    warn_of_series(data.names, doubtful, message)
    return np.sqrt(holdout.on_test_days(data, values))


def _ratios(proxy: Floats, returns: Floats, days: Mask) -> Floats:
    """Return the variance of each series' returns on those days, over its mean proxy."""

    def means(values: Floats) -> Floats:
        count = days.sum(axis=1, keepdims=True)
        total = values.sum(axis=1, where=days, keepdims=True)
        return np.asarray(total / np.where(count >= _MIN_DAYS, count, np.nan))

    with np.errstate(all="ignore"):
        for sizes in (proxy, returns**2):
            limit = np.maximum(_MAX_SHARE * days.sum(axis=1, keepdims=True), _MAX_MULTIPLE)
            days = days & ~(sizes > limit * means(sizes))
        return (means((returns - means(returns)) ** 2) / means(proxy))[:, 0]


def _warn_of_volatility(proxy: Floats, returns: Floats) -> None:
    """Regress the log variance of blocks of returns on that of the proxy, within each series."""
    whole = proxy.shape[1] // _BLOCK * _BLOCK
    with np.errstate(all="ignore"):
        blocks = (a[:, :whole].reshape(len(a), -1, _BLOCK) for a in (proxy, returns**2))
        x, y = (np.log(each.mean(axis=2)) for each in blocks)
        known = np.isfinite(x + y)
        counts = known.sum(axis=1, keepdims=True)
        x, y = ((a - a.sum(axis=1, where=known, keepdims=True) / counts)[known] for a in (x, y))
        slope = x @ y / (x @ x)
        error = np.sqrt(((y - slope * x) ** 2).sum() / max(len(x) - len(known) - 1, 0) / (x @ x))
    if slope - 2 * error > _MAX_ELASTICITY:
        warn(
            f"The returns' variance grows as the proxy to the power {slope:.1f}, so it seems to be "
            "a volatility, which would rank the models wrongly. Give its square.",
            DataWarning,
        )
