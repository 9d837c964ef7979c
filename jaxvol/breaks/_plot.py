"""`jv.breaks.plot`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.breaks._tests import cusum_path, icss
from jaxvol.data.dataset import Dataset
from jaxvol.plotting import time_series
from jaxvol.plotting.canvas import one_series, titled
from jaxvol.plotting.scale import Scale
from jaxvol.warnings import muted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATH_OPTIONS = ("demean", "lags", "engine", "threads")


def plot(
    data: Any,
    method: str | None = None,
    *,
    series: Any = None,
    percent: bool | None = None,
    **options: Any,
) -> "Figure":
    """Draw one series' returns and CUSUM path, with the breaks that `icss` finds.

    Args:
        data, method, options: As in `icss`.
        series: The name of the series to draw, if there are several.
        percent: As in `Fit.plot`.
    """
    method = "score" if method is None else method
    dataset = Dataset.of(data)
    scale = Scale(dataset, percent)
    position = one_series(dataset.names, series)
    name, values = dataset.names[position], dataset.values[position]
    # Without its dates, a break's location is its row, even where dates repeat.
    rows = icss(values, method, **options)["location"].to_numpy(dtype=np.int64)
    with muted():  # `icss` has given the same warnings.
        path = cusum_path(values, method, **{k: options[k] for k in _PATH_OPTIONS if k in options})
    if path.isna().all():
        raise ValueError(f"{name!r} could not be tested, so there is nothing to draw.")
    returns = pd.Series(values, dataset.dates)
    subject = f"variance breaks by {method}"
    if method == "kl" and options.get("pvalue") != "simulated" and not options.get("n_boot"):
        subject += " (a screen: it over-rejects on persistent volatility)"
    segment = np.searchsorted(np.sort(rows), np.arange(len(values)))
    return time_series.cusum(
        returns, path.ffill().to_numpy(), segment, titled(name, subject), scale
    )
