"""Forecasting each series by its own best model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.forecast import Forecast, forecast_in_groups
from jaxvol.forecasting.predictive import ForecastSettings


def forecast_by_best(
    fits: Mapping[str, FittedState], best: Any, settings: ForecastSettings
) -> Forecast:
    """`best` holds a key of `fits` for each series. One that has None is forecast as NaN."""
    states = list(fits.values())
    winners, groups = pd.Index(list(fits)).get_indexer(pd.Index(np.ravel(best))), []
    for winner in np.unique(winners).tolist():
        series = np.flatnonzero(winners == winner)
        fitted = states[max(winner, 0)].take(series)
        if winner < 0:
            unknown = np.full_like(fitted.estimates.params, np.nan)
            fitted = replace(fitted, estimates=fitted.estimates._replace(params=unknown))
            fitted = fitted.refiltered(fitted.latest.data)
        groups.append((series, fitted))
    return forecast_in_groups(states[0].all_returns or states[0].data, groups, settings)
