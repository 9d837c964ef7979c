"""A fitted covariance model without labels, and the forecasts that it makes from its margins."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.data_flags import data_flags
from jaxvol.estimation.batched_formulas import columns
from jaxvol.estimation.filtering import flat_state
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.predictive import ForecastSettings, Predictive
from jaxvol.multivariate.estimation import SecondStage
from jaxvol.multivariate.exclusions import Reasons, unusable, warn_of_calendars
from jaxvol.multivariate.recursion import CorrelationFilter, Dynamics, News
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.shrinkage import unit_diagonal
from jaxvol.multivariate.targets import Scaling, Target
from jaxvol.parallel.chunks import slices
from jaxvol.warnings import printable, some_of, warn_of_series


class NoForecastError(ValueError):
    """Some series, or too many, cannot be used."""


class Universe(NamedTuple):
    """The series that the correlations cover, and what was estimated of them by moments.

    Attributes:
        members: Their rows among the margins, in the order of every array of the second stage.
        reasons: Why each other series of the margins is no member.
        targets: C, and for an asymmetric model N.
    """

    members: Indices
    reasons: Reasons
    scaling: Scaling
    targets: tuple[Target, ...]

    def filter(self, residuals: Floats, dynamics: Dynamics) -> CorrelationFilter:
        z = self.scaling.apply(residuals)
        news = [News(dynamics.a, self.targets[0].shocks(z), self.targets[0].matrix)]
        news += [News(dynamics.g, n.shocks(np.minimum(z, 0.0)), n.matrix) for n in self.targets[1:]]
        return CorrelationFilter(tuple(news), dynamics.b)


class JointForecast(NamedTuple):
    """The mean and covariance of the summed returns of some members."""

    mean: Floats
    covariance: Floats


@dataclass(frozen=True)
class CovarianceState:
    """Both stages of a fit. `series` are always rows of the margins, and `places` of members."""

    margins: FittedState
    settings: Settings
    universe: Universe
    second_stage: SecondStage

    @property
    def dynamics(self) -> Dynamics:
        return self.second_stage.dynamics

    @property
    def n_rows(self) -> int:
        return len(self.margins.data.dates)

    @cached_property
    def reasons(self) -> Reasons:
        """Why each series has no forecast from the last row."""
        now = unusable(self.margins, self.settings.min_obs)
        return np.where(now == "", self.universe.reasons, now)

    @cached_property
    def residuals(self) -> Floats:
        """The members' standardised residuals, with their outliers."""
        return std_residuals(self.margins, self.universe.members)

    @cached_property
    def filter(self) -> CorrelationFilter:
        return self.universe.filter(self.residuals, self.dynamics)

    def outlook(self, settings: ForecastSettings, n_rows: int) -> tuple[Indices, Floats]:
        """Return the rows of the margins that have a forecast, and their covariance."""
        series = self.usable_after(n_rows)
        if not len(series):
            raise ValueError("No series has a forecast from that date. Choose a later one.")
        covariance = self.forecast(series, settings, n_rows).covariance
        if (lost := ~np.isfinite(covariance.diagonal())).any():
            message = (
                "$count series ($names) have no finite variance that far ahead, and are left out. "
                "Use a shorter horizon, or other margins."
            )
            warn_of_series(self.margins.data.names[series], lost, message)
            series, covariance = series[~lost], covariance[np.ix_(~lost, ~lost)]
        return series, covariance

    def places(self, series: Indices) -> Indices:
        """Return where rows of the margins lie among the members, or -1."""
        places = np.full(len(self.universe.reasons), -1)
        places[self.universe.members] = np.arange(len(self.universe.members))
        return places[series]

    def require_forecasts(self, series: Indices) -> None:
        """Raise unless each of these rows of the margins has a forecast from the last row."""
        lacking = series[self.reasons[series] != ""]
        if len(lacking):
            names = list(self.margins.data.names[lacking])
            raise NoForecastError(
                f"There is no forecast for {some_of(names)}. {printable(names[0])} is excluded as "
                f"{self.reasons[lacking[0]]}"
            )

    def usable_after(self, n_rows: int) -> Indices:
        """Return the rows of the margins that have a forecast after so many rows."""
        if n_rows == self.n_rows:
            return np.flatnonzero(self.reasons == "")
        members = np.sort(self.universe.members)
        data = self.margins.data.take(members).during(slice(n_rows))
        started = ~np.isnan(self.residuals[self.places(members), :n_rows]).all(axis=1)
        return members[started & ~data_flags(data)["ended"].raised]

    def forecast(self, series: Indices, settings: ForecastSettings, n_rows: int) -> JointForecast:
        """Forecast from the end of so many rows. A margin without a forecast gives NaN.

        The correlation k steps ahead is (1 - p^(k-1)) C + p^(k-1) R, as in Engle and Sheppard
        (2001), where p is the persistence.
        """
        places, margins = self.places(series), self.margins.take(series)
        margins = margins if n_rows == self.n_rows else _as_of(margins, n_rows)
        if settings.horizon > 1:
            warn_of_calendars(margins)
        mean, loadings = _forecast_margins(margins, settings)
        # In the members' order, so that not even rounding depends on the order of the columns.
        order = np.argsort(places)
        correlations, loadings = self.filter.take(places[order]), loadings[order]
        weights = self.dynamics.persistence ** np.arange(settings.horizon)
        # The parts of each step's loading that go with R and with C.
        near, far = loadings * np.sqrt(weights), loadings * np.sqrt(1 - weights)
        covariance = correlations.correlation(n_rows)
        if settings.horizon == 1:
            for rows in row_chunks(*covariance.shape):
                covariance[rows] *= near[rows] * near.T
        else:
            covariance *= near @ near.T
            covariance += correlations.long_run * (far @ far.T)
        back = np.argsort(order)
        # With the mode "clip", NumPy writes straight into `out`, and makes no third matrix.
        covariance.take(back, axis=0).take(back, axis=1, out=covariance, mode="clip")
        return JointForecast(mean, covariance)


def minimum_variance(covariance: Floats) -> Floats:
    """Return the weights, which sum to one, of the portfolio with the least variance."""
    scale = np.sqrt(covariance.diagonal())
    weights = np.linalg.solve(unit_diagonal(covariance.copy()), 1 / scale) / scale
    return weights / weights.sum()


class _MarginForecast(NamedTuple):
    """What a covariance needs of the margins' forecasts.

    Attributes:
        mean: The mean of each series' summed returns.
        loadings: Series x step: the effect on that sum of each step's standardised residual.
    """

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


def _forecast_margins(margins: FittedState, settings: ForecastSettings) -> _MarginForecast:
    moments, model = Predictive.of(margins, settings).moments, margins.model
    responses = model.mean.impulse_response(
        columns(model, margins.estimates.params), settings.horizon
    )
    # A step's residual moves that return and, through the ARMA terms, all the later ones.
    reach = np.hstack([np.broadcast_to(each, (len(moments.mean), 1)) for each in responses])
    with np.errstate(all="ignore"):
        loadings = reach.cumsum(axis=1)[:, ::-1] * np.sqrt(moments.residual_variance)
        loadings *= np.sqrt(moments.total_variance[:, -1] / np.sum(loadings**2, axis=1))[:, None]
    return _MarginForecast(moments.mean.sum(axis=1), loadings)


def _as_of(margins: FittedState, n_rows: int) -> FittedState:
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


def mean_correlations(state: CovarianceState, places: Indices) -> Floats:
    """Return each day's mean correlation over the pairs of these members that have returns."""
    places = np.sort(places)
    present = ~np.isnan(state.residuals[places])
    counts = present.sum(axis=0)
    sums = state.filter.take(places).variances(present.astype(float)) - counts
    return sums / np.where(counts > 1, counts * (counts - 1), np.nan)
