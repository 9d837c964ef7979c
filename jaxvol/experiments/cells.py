"""One cell of a Monte Carlo grid: drawing its replicates, and checking saved ones."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.experiments.designs import Design
from jaxvol.experiments.results import SUCCESSES, BatchEstimator, Results, run_estimator
from jaxvol.forecasting.simulation import generator_at
from jaxvol.models.model import Model
from jaxvol.univariate.fitting import fit
from jaxvol.univariate.result import Fit

# Another processor rounds differently, which moves where an optimiser stops.
_RTOL, _ATOL = 1e-6, 1e-9

Stored = list[dict[str, Any]]


class Cell(NamedTuple):
    """One design at one length. `stream` tells its draws from those of other cells."""

    design: Design
    length: int
    seed: int
    stream: tuple[int, ...]
    estimators: list[BatchEstimator | Model]
    kind: str
    threads: int | None
    engine: str = "auto"

    def run(self, chunk: slice) -> Stored:
        numbers = pd.RangeIndex(chunk.start, chunk.stop)
        generators = [generator_at(self.seed, i, *self.stream) for i in numbers]
        values, drawn = self.design._draw(
            generators, self.length, not self.stream, self.threads, self.engine
        )
        batch = pd.DataFrame(values.T, columns=numbers, copy=False)

        def fitter(batch: pd.DataFrame, model: Model) -> Fit:
            inputs = {name: drawn[name].T for name in drawn.keys() & set(model.input_names)}
            options: dict[str, Any] = {"threads": self.threads, "engine": self.engine}
            return fit(batch, model, inputs=inputs, progress=False, **options)

        calls = (f if callable(f) else partial(fitter, model=f) for f in self.estimators)
        return [run_estimator(call, batch, self.kind).to_stored() for call in calls]

    def reproduces(self, chunk: slice, saved: Stored, whole: bool, unchecked: list["Cell"]) -> bool:
        """Compute a saved replicate again. A cell that is random itself goes into `unchecked`."""
        usable = sum(Results.from_stored(each).status.isin(SUCCESSES).to_numpy() for each in saved)
        number = chunk.start + int(np.argmax(usable))
        suspects = list(range(len(saved)))
        # An estimator may also depend on the other replicates of its batch.
        for items in [chunk] if whole else [slice(number, number + 1), chunk]:
            found = self.run(items)
            if not (suspects := [i for i in suspects if not _agree(saved[i], found[i])]):
                return True
        again = self.run(chunk)
        if any(_agree(found[i], again[i]) for i in suspects):
            return False
        unchecked.append(self)
        return True


def _agree(saved: dict[str, Any], found: dict[str, Any]) -> bool:
    """Compare the replicates that were `found`. Quantities that a release adds do not count."""
    old, new = Results.from_stored(saved), Results.from_stored(found)
    rows, columns = new.values.index, old.values.columns
    return all(
        np.allclose(a.loc[rows], b.reindex(columns=columns), _RTOL, _ATOL, equal_nan=True)
        for a, b in ((old.values, new.values), (old.errors, new.errors))
    )
