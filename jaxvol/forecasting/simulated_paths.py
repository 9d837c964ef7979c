"""Monte Carlo paths from the end of each fitted series, and their sample quantiles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxvol._util.limits import require_path_steps
from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations
from jaxvol.parallel.chunks import CELLS_PER_CHUNK
from jaxvol_kernels import Panel


class SimulatedPaths(NamedTuple):
    """Series x path x step."""

    returns: Floats
    volatility: Floats
    means: Floats


@dataclass(frozen=True)
class PathSimulator:
    """Paths from the end of each series, drawn again on each use so that none need be kept.

    Every series uses the same seed, so that its forecast does not depend on its neighbours.
    With `streams`, one number for each series, their draws are independent.
    """

    innovations: Innovations
    regressors: Floats
    n_paths: int
    seed: int
    streams: tuple[int, ...] = ()

    @property
    def fitted(self) -> FittedState:
        return self.innovations.fitted

    def reduce(self, statistic: Callable[[SimulatedPaths], Floats], count: int = 1) -> Floats:
        """Return count x series x step, from a statistic that gives the same for some series."""
        shape = count, len(self.fitted.estimates.params), len(self.regressors)
        self.fitted.model._require_unchanged()
        require_path_steps(self.n_paths, len(self.regressors))
        results = np.full(shape, np.nan)
        with np.errstate(all="ignore"):
            for series in self._chunks():
                results[:, series] = statistic(self._paths(series))
        return results

    def _chunks(self) -> Iterator[Indices]:
        state, params = self.fitted.end.state, self.fitted.estimates.params
        usable = np.flatnonzero(np.isfinite(state).all(axis=1) & np.isfinite(params).all(axis=1))
        cells = self.n_paths * (4 * len(self.regressors) + state.shape[1] + params.shape[1])
        size = max(CELLS_PER_CHUNK // cells, 1)
        return (usable[first : first + size] for first in range(0, len(usable), size))

    def _paths(self, series: Indices) -> SimulatedPaths:
        rows = []
        for index in series:
            seed = (self.seed, self.streams[index]) if self.streams else self.seed
            rows.append(draw_rows(self.innovations, index, self.regressors, self.n_paths, seed))
        return follow(self.innovations, self.fitted, series, rows, self.n_paths)


def follow(
    innovations: Innovations, fitted: FittedState, series: Indices, rows: list[Floats], n_paths: int
) -> SimulatedPaths:
    """Run some series of `fitted` on from their ends, each over its own `draw_rows`."""
    each, horizon = np.repeat(series, n_paths), len(rows[0]) // n_paths
    panel = Panel.packed(np.vstack(rows), np.full(len(each), horizon), fitted.end.state[each])
    engine = fitted.estimator.engine
    outputs = engine.paths(innovations.recursion, fitted.estimates.params[each], panel).outputs
    return SimulatedPaths(*(x.reshape(len(series), n_paths, horizon) for x in outputs.T[:3]))


def draw_rows(
    innovations: Innovations,
    series: int,
    regressors: Floats,
    n_paths: int,
    seed: int | tuple[int, int],
) -> Floats:
    """Return the rows that drive a series' paths, path after path.

    Steps are drawn in turn, so a longer horizon extends a shorter.
    """
    rng, horizon = np.random.default_rng(seed), len(regressors)
    drawn = innovations.draw(series, rng, horizon * n_paths).reshape(horizon, n_paths, 1)
    auxiliary = innovations.fitted.model.draw_noises(rng.spawn(1)[0], horizon, n_paths)
    known = np.broadcast_to(regressors[:, None], (horizon, n_paths, regressors.shape[1]))
    rows = np.dstack([drawn, known, auxiliary]).transpose(1, 0, 2)
    return np.ascontiguousarray(rows).reshape(n_paths * horizon, -1)


def tail_of_sample(returns: Floats, level: float, shortfall: bool) -> Floats:
    """Return the quantile over the paths, which lie along axis 1, or the mean below it."""
    with np.errstate(all="ignore"):
        quantile = np.quantile(returns, level, axis=1)
        if not shortfall:
            return quantile
        below = returns <= np.expand_dims(quantile, 1)
        return np.sum(returns, axis=1, where=below) / below.sum(axis=1)
