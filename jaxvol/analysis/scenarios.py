"""Simulated futures of fitted series."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxvol.analysis.simulation import Driven
from jaxvol.estimation.dataset import CELLS_A_CHUNK
from jaxvol.estimation.record import Record
from jaxvol_kernels import Panel
from jaxvol_kernels.panel import Floats, Indices


class Futures(NamedTuple):
    """Series x path x step."""

    returns: Floats
    volatility: Floats
    shocks: Floats


@dataclass(frozen=True)
class Scenarios:
    """Paths from the end of each series, drawn again on each use so that none need be kept.

    Every series uses the same seed, so that its forecast does not depend on its neighbours.
    """

    record: Record
    regressors: Floats
    n_paths: int
    seed: int
    bootstrap: bool

    def reduce(self, statistic: Callable[[Futures], Floats], count: int = 1) -> Floats:
        """Return count x series x step, from a statistic that gives the same for some series."""
        shape = count, len(self.record.estimates.params), len(self.regressors)
        results = np.full(shape, np.nan)
        with np.errstate(all="ignore"):
            for series in self._chunks():
                results[:, series] = statistic(self._futures(series))
        return results

    def _chunks(self) -> Iterator[Indices]:
        state, params = self.record.end.state, self.record.estimates.params
        usable = np.flatnonzero(np.isfinite(state).all(axis=1) & np.isfinite(params).all(axis=1))
        cells = self.n_paths * (4 * len(self.regressors) + state.shape[1] + params.shape[1])
        size = max(CELLS_A_CHUNK // cells, 1)
        return (usable[first : first + size] for first in range(0, len(usable), size))

    def _futures(self, series: Indices) -> Futures:
        record, horizon = self.record, len(self.regressors)
        shocks = np.stack([self._shocks(index) for index in series])
        each = np.repeat(series, self.n_paths)
        rows = np.column_stack([shocks.ravel(), np.tile(self.regressors, (len(each), 1))])
        panel = Panel.packed(rows, np.full(len(each), horizon), record.end.state[each])
        engine = record.estimator.engine
        outputs = engine.paths(Driven(record.model), record.estimates.params[each], panel).outputs
        returns, volatility = outputs.T.reshape(2, *shocks.shape)
        return Futures(returns, volatility, shocks)

    def _shocks(self, series: int) -> Floats:
        """Return path x step. Steps are drawn in turn, so a longer horizon extends a shorter."""
        record, rng = self.record, np.random.default_rng(self.seed)
        size = len(self.regressors) * self.n_paths
        if self.bootstrap:
            pool = record.paths.residuals[series] / record.paths.volatility[series]
            pool = pool[np.isfinite(pool)]
            draws = rng.choice((pool - pool.mean()) / pool.std(), size)
        else:
            params = zip(record.model.param_names, record.estimates.params[series], strict=True)
            draws = record.model.dist.sample(dict(params), rng, size)
        return draws.reshape(-1, self.n_paths).T
