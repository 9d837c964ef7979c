"""One cell of a Monte Carlo grid: drawing and estimating its replicates, and checking saved ones.

Earlier releases drew the replicates of models from NumPy's generator. Their chunks are sound
replicates of the same design, independent of any drawn now, but cannot be drawn again.
"""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.stored_names import DRAWN_BY_PHILOX
from jaxvol.breaks import cusum, icss
from jaxvol.draws.rows import Streams, keys_from
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.prepare import dataset_of
from jaxvol.experiments.designs import Design, rows_of
from jaxvol.experiments.results import BatchEstimator, Results, run_estimator
from jaxvol.forecasting.simulation import generator_at
from jaxvol.qar import fit as fit_quantiles
from jaxvol.warnings import DataWarning, warn
from jaxvol_kernels import Engine, Panel

# Another processor rounds differently, which moves where an optimiser stops.
_RTOL, _ATOL = 1e-6, 1e-9
_OPTIONS_OF_KL = ("lags", "pvalue", "n_boot")
_OLD_DRAWS = "The checkpoint has replicates that an earlier jaxvol drew with another generator."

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


class Resumption:
    """What one run learns of its checkpoint. Each cell is known by a name."""

    def __init__(self) -> None:
        self._has_random_cell = False
        self._unchecked: set[Hashable] = set()
        self._old_replicates: dict[Hashable, set[int]] = {}

    def check(
        self, name: Hashable, cell: Cell, chunk: slice, saved: Stored, whole: bool
    ) -> bool | None:
        """Compute a saved replicate again, and say whether it agrees, or None if it cannot be."""
        if _has_old_draws(cell, saved):
            self._unchecked.add(name)
            return None
        self._unchecked.discard(name)
        usable = sum(Results.from_stored(each).succeeded for each in saved)
        number = chunk.start + int(np.argmax(usable))
        suspects = list(range(len(saved)))
        # An estimator may also depend on the other replicates of its batch.
        for items in [chunk] if whole else [slice(number, number + 1), chunk]:
            recomputed = cell.run(items)
            if not (suspects := [i for i in suspects if not _agree(saved[i], recomputed[i])]):
                return True
        again = cell.run(chunk)
        if any(_agree(recomputed[i], again[i]) for i in suspects):
            return False
        self._has_random_cell = True
        return True

    def note(self, name: Hashable, cell: Cell, chunk: slice, results: Stored) -> None:
        """Take note of a chunk that goes into the study."""
        if not callable(cell.design.model):
            old = self._old_replicates.setdefault(name, set())
            if _has_old_draws(cell, results):
                old.update(range(chunk.start, chunk.stop))

    def warn(self, common_draws: bool) -> None:
        if self._has_random_cell:
            warn(
                "An estimator or design gives other results each time that it runs, so the "
                "checkpoint could not be checked against it. Seed it, or start afresh if it has "
                "changed.",
                DataWarning,
            )
        if self._unchecked:
            warn(
                f"{_OLD_DRAWS} They are kept, but cannot be computed again to check your own "
                "model or estimator. Start afresh if that has changed.",
                DataWarning,
            )
        if common_draws and len(set(map(frozenset, self._old_replicates.values()))) > 1:
            warn(
                f"{_OLD_DRAWS} Each cell's statistics are valid, but some replicates do not share "
                "their draws across cells. For common draws throughout, start afresh.",
                DataWarning,
            )


def has_mended_default(call: Callable[..., Any]) -> bool:
    """Early releases took other standard errors for quantile fits, and another CUSUM test."""
    function, given = getattr(call, "func", call), getattr(call, "keywords", {})
    names_its_test = given.keys() & {"method", *_OPTIONS_OF_KL}
    return function is fit_quantiles or (function is cusum and not names_its_test)


def with_implied_method(estimator: Any) -> Any:
    """Leave out `method="kl"` where an option of that test implied it in earlier releases."""
    if not isinstance(estimator, partial) or estimator.func not in (cusum, icss):
        return estimator
    given = dict(estimator.keywords)
    if given.pop("method", None) != "kl" or not given.keys() & _OPTIONS_OF_KL:
        return estimator
    return partial(estimator.func, *estimator.args, **given)


def _has_old_draws(cell: Cell, saved: Stored) -> bool:
    return not callable(cell.design.model) and DRAWN_BY_PHILOX not in saved[0]


def _agree(saved: dict[str, Any], recomputed: dict[str, Any]) -> bool:
    """Compare the replicates that were `recomputed`, without any quantity that is new."""
    old = Results.from_stored(saved)
    new = Results.from_stored(recomputed).with_quantities(old.quantities)
    rows = pd.Index(old.replicates).get_indexer(pd.Index(new.replicates))
    return all(
        np.allclose(a[rows], b, _RTOL, _ATOL, equal_nan=True)
        for a, b in ((old.values, new.values), (old.errors, new.errors))
    )
