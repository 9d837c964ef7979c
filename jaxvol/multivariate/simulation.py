"""Joint paths from the last date: of the standardised residuals, and through the margins."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.data.inputs import of_series
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import ResampledInnovations
from jaxvol.forecasting.simulated_paths import (
    SimulatedPaths,
    as_panel,
    as_rows,
    cap_volatility,
    follow,
)
from jaxvol.multivariate.recursion import CorrelationFilter
from jaxvol.multivariate.state import CovarianceState
from jaxvol.parallel.chunks import CELLS_PER_CHUNK

_NEGLIGIBLE_WEIGHT = 1e-7
# Enough for a median, by which explosive margins are capped.
_MIN_PATHS_PER_CHUNK = 16


class ResidualSampler(NamedTuple):
    """Draws from the recursion without a matrix for each path.

    Q is the first day's, the intercept, and the path's own outer products, each with a weight. So a
    normal vector of covariance Q is the sum of one for each term. The first two are
    `basis @ basis.T` and `basis @ diag(ratios) @ basis.T`.
    """

    correlations: CorrelationFilter
    nu: float
    basis: Floats
    ratios: Floats

    @classmethod
    def of(cls, correlations: CorrelationFilter, nu: float, day: int) -> "ResidualSampler":
        root = np.linalg.cholesky(correlations.q(day))
        whitening = np.linalg.inv(root)
        ratios, axes = np.linalg.eigh(whitening @ correlations.intercept @ whitening.T)
        return cls(correlations, nu, root @ axes, np.maximum(ratios, 0))

    def draw(self, horizon: int, n_paths: int, rng: np.random.Generator) -> Floats:
        """Return path x step x series."""
        news, b = self.correlations
        memory = self.correlations.memory(_NEGLIGIBLE_WEIGHT)
        shocks = np.empty((len(news), n_paths, horizon, len(self.ratios)))
        squares = self.basis**2
        diagonal, intercept = squares.sum(axis=1), squares @ self.ratios
        spectrum = np.ones(len(self.ratios))
        for step in range(horizon):
            x = rng.standard_normal((n_paths, len(spectrum))) @ (self.basis * np.sqrt(spectrum)).T
            lags = np.arange(min(step, memory))[::-1]
            for (coefficient, _, _), past in zip(news, shocks, strict=True):
                if coefficient and step:
                    scales = np.sqrt(coefficient * b**lags)
                    mix = rng.standard_normal((n_paths, 1, len(lags))) * scales
                    x += (mix @ past[:, step - len(lags) : step])[:, 0]
            if np.isfinite(self.nu):
                x *= np.sqrt((self.nu - 2) / rng.chisquare(self.nu, (n_paths, 1)))
            shocks[0, :, step] = z = x / np.sqrt(diagonal)
            diagonal = intercept + b * diagonal + news[0].coefficient * z**2
            if len(news) > 1:
                shocks[1, :, step] = n = np.minimum(z, 0)
                diagonal += news[1].coefficient * n**2
            spectrum = self.ratios + b * spectrum
        return shocks[0]


def path_chunks(n_paths: int, horizon: int, n_series: int) -> Iterator[slice]:
    size = max(CELLS_PER_CHUNK // (4 * horizon * n_series), _MIN_PATHS_PER_CHUNK)
    return (slice(first, min(first + size, n_paths)) for first in range(0, n_paths, size))


def through_margins(
    margins: FittedState, series: Indices, z: Floats, regressors: Floats, rng: np.random.Generator
) -> SimulatedPaths:
    """Run some margins on from their ends, over standardised residuals (path x step x series)."""
    model = margins.model
    each = zip(series, z.T, strict=True)
    rows = as_panel([as_rows(model, drawn, of_series(regressors, i), rng) for i, drawn in each])
    with np.errstate(all="ignore"):
        paths = follow(ResampledInnovations(margins), margins, series, rows)
        cap_volatility(model, paths, rows)
    # The residuals of a zero-inflated series stand for its days without trade too.
    for i in np.flatnonzero(margins.zero_inflated[series]):
        p = margins.trade_probability_of(series[i])[-1]
        paths.returns[i] = p * paths.means[i] + np.sqrt(p) * (paths.returns[i] - paths.means[i])
        paths.means[i] *= p
        paths.volatility[i] *= np.sqrt(p)
    return paths


def simulate_members(
    state: CovarianceState,
    series: Indices,
    regressors: Floats,
    n_paths: int,
    rng: np.random.Generator,
) -> Floats:
    """Return the returns and the volatilities, each with a row for each path and step."""
    places, horizon = state.places(series), len(regressors)
    order = np.argsort(places)
    sampler = ResidualSampler.of(state.filter.take(places[order]), state.dynamics.nu, state.n_rows)
    result = np.empty((2, n_paths, horizon, len(series)))
    for some in path_chunks(n_paths, horizon, len(series)):
        z = sampler.draw(horizon, some.stop - some.start, rng)
        paths = through_margins(state.margins, series[order], z, regressors, rng)
        result[0, some][:, :, order] = paths.returns.T
        result[1, some][:, :, order] = paths.volatility.T
    return result.reshape(2, -1, len(series))
