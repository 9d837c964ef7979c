"""What the second stage reads from the univariate fits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.batched_formulas import columns
from jaxvol.estimation.filtering import flat_state
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.predictive import ForecastSettings, Predictive
from jaxvol.parallel.chunks import slices


class MarginForecast(NamedTuple):
    """The mean of each series' summed returns, and series x step: each step's part in its sd."""

    mean: Floats
    loadings: Floats


def std_residuals(margins: FittedState, series: Indices) -> Floats:
    """Return series x time. A day without trade counts, since the covariance is that of returns."""
    (mean, volatility), z = margins.paths, margins.data.values[series]
    for rows in row_chunks(*z.shape):
        with np.errstate(all="ignore"):
            z[rows] = (z[rows] - mean[series[rows]]) / volatility[series[rows]]
        z[rows][np.isinf(z[rows])] = np.nan
    return z


def forecast_margins(margins: FittedState, settings: ForecastSettings) -> MarginForecast:
    moments, model = Predictive.of(margins, settings).moments, margins.model
    responses = model.mean.impulse_response(
        columns(model, margins.estimates.params), settings.horizon
    )
    # A step's residual moves that return and, through the ARMA terms, all the later ones.
    reach = np.hstack([np.broadcast_to(each, (len(moments.mean), 1)) for each in responses])
    with np.errstate(all="ignore"):
        loadings = reach.cumsum(axis=1)[:, ::-1] * np.sqrt(moments.residual_variance)
        loadings *= np.sqrt(moments.total_variance[:, -1] / np.sum(loadings**2, axis=1))[:, None]
    return MarginForecast(moments.mean.sum(axis=1), loadings)


def as_of(margins: FittedState, n_rows: int) -> FittedState:
    """Return the margins as they stood after so many rows, with the same parameters."""
    state = margins.end.state.copy()
    for some in slices(len(state), len(margins.data.dates) * (1 + state.shape[1])):
        marks, *states = margins.take(some).outputs(flat_state)[:, :, n_rows:]
        # A state stands still until the series' next return.
        going_on = np.flatnonzero((marks == 0).any(axis=1))
        following = (marks == 0).argmax(axis=1)[going_on]
        for column, values in enumerate(states):
            state[some.start + going_on, column] = values[going_on, following]
    data, end = margins.data.during(slice(n_rows)), margins.end._replace(state=state)
    return replace(margins, in_sample=data, later=(), _carried=end, _screening=None, raw=None)
