"""Everything that a fitted covariance model knows, without labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.data_flags import data_flags
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.predictive import ForecastSettings
from jaxvol.multivariate.estimation import SecondStage
from jaxvol.multivariate.exclusions import Reasons, unusable, warn_of_calendars
from jaxvol.multivariate.filtering import CorrelationFilter, News
from jaxvol.multivariate.margins import as_of, forecast_margins, std_residuals
from jaxvol.multivariate.recursion import Dynamics
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.shrinkage import unit_diagonal
from jaxvol.multivariate.targets import Scaling, Target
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
        margins = margins if n_rows == self.n_rows else as_of(margins, n_rows)
        if settings.horizon > 1:
            warn_of_calendars(margins)
        mean, loadings = forecast_margins(margins, settings)
        # In the members' order, so that not even rounding depends on the order of the columns.
        order = np.argsort(places)
        correlations, loadings = self.filter.take(places[order]), loadings[order]
        weights = self.dynamics.persistence ** np.arange(settings.horizon)
        near, far = loadings * np.sqrt(weights), loadings * np.sqrt(1 - weights)
        covariance = correlations.correlation(n_rows)
        if settings.horizon == 1:
            for rows in row_chunks(*covariance.shape):
                covariance[rows] *= near[rows] * near.T
        else:
            covariance *= near @ near.T
            covariance += correlations.long_run * (far @ far.T)
        back = np.argsort(order)
        return JointForecast(
            mean, covariance.take(back, axis=0).take(back, axis=1, out=covariance, mode="clip")
        )


def minimum_variance(covariance: Floats) -> Floats:
    """Return the weights, which sum to one, of the portfolio with the least variance."""
    scale = np.sqrt(covariance.diagonal())
    weights = np.linalg.solve(unit_diagonal(covariance.copy()), 1 / scale) / scale
    return weights / weights.sum()
