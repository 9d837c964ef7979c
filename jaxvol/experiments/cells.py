"""One cell of a Monte Carlo grid: drawing its replicates, and estimating from them."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.stored_names import DRAWN_BY_PHILOX
from jaxvol.draws.philox import keys_from
from jaxvol.draws.rows import Streams
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.raw_rows import dataset_of
from jaxvol.experiments.designs import Design, rows_of
from jaxvol.experiments.results import BatchEstimator, Results, run_estimator
from jaxvol.forecasting.simulation import generator_at
from jaxvol_kernels import Engine, Panel

Stored = list[dict[str, Any]]


class Cell(NamedTuple):
    """One design at one length. `stream` tells its draws from those of other cells.

    `engine` draws the replicates, and they stay in its memory unless a function estimates.
    """

    design: Design
    length: int
    seed: int
    stream: tuple[int, ...]
    estimators: list[BatchEstimator | Estimator]
    kind: str
    engine: Engine

    @property
    def shared_engine(self) -> Engine | None:
        """The engine that sets how many chunks run at once, or None if the user's functions run."""
        fitting = [each.engine for each in self.estimators if isinstance(each, Estimator)]
        if not self.design._is_model or len(fitting) < len(self.estimators):
            return None
        return min([self.engine, *fitting], key=lambda engine: engine.concurrent)

    def run(self, chunk: slice) -> Stored:
        @cache
        def rows(inputs: tuple[str, ...]) -> Panel:
            return self._rows(chunk, inputs)

        @cache
        def batch() -> pd.DataFrame:
            numbers = pd.RangeIndex(chunk.start, chunk.stop)
            return pd.DataFrame(dataset_of(rows(())).values.T, columns=numbers, copy=False)

        def estimate(estimator: BatchEstimator | Estimator) -> Results:
            if not isinstance(estimator, Estimator):
                return run_estimator(estimator, batch(), self.kind)
            model, numbers = estimator.likelihood.model, np.arange(chunk.start, chunk.stop)
            fits = estimator.fit_with_errors(rows(model.input_names), self.kind)
            return Results.of_fits(numbers, model, *fits)

        mark = {} if callable(self.design.model) else {DRAWN_BY_PHILOX: np.array(True)}
        return [estimate(estimator).to_stored() | mark for estimator in self.estimators]

    def _rows(self, chunk: slice, inputs: tuple[str, ...]) -> Panel:
        if callable(self.design.model):
            numbers = range(chunk.start, chunk.stop)
            generators = [generator_at(self.seed, i, *self.stream) for i in numbers]
            return rows_of(self.design._call(generators, self.length))
        keys = keys_from([generator_at(self.seed, *self.stream)])
        streams, count = Streams(keys, chunk.stop, chunk.start), chunk.stop - chunk.start
        return self.design._simulate(streams, count, self.length, inputs, self.engine)
