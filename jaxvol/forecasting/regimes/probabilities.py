"""Predicted and filtered (Hamilton, 1989) and smoothed (Kim, 1994) regime probabilities."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Scalars
from jaxvol.data.zeros import without_zeros
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.filter import ByPath, marginal
from jaxvol.models.regimes.model import RegimeModel, as_regime_model
from jaxvol.parallel.chunks import slices
from jaxvol_kernels import Panel, Stage

KINDS = ("smoothed", "filtered", "predicted")


def regime_probabilities(fitted: FittedState, kind: str) -> Floats:
    """Return series x regime x time."""
    model, (count, length) = as_regime_model(fitted.model), fitted.data.shape
    k, paths = model.variance.k, len(model.filter.paths)
    found = np.full((count, k, length), np.nan)
    for chunk in slices(count, paths * length):
        part = fitted.take(chunk)
        probabilities = part.outputs(_predicted if kind == "predicted" else _filtered)
        probabilities[:, np.isnan(without_zeros(part.data, part.zero_inflated).values)] = np.nan
        if kind == "smoothed":
            found[chunk] = _smoothed(part, probabilities)
        else:
            by_regime = probabilities.reshape(k, -1, *probabilities.shape[1:])
            found[chunk] = by_regime.sum(axis=1).swapaxes(0, 1)
    return np.clip(found, 0, 1)


def _predicted(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    return tuple(as_regime_model(model).components(params, state, row[1:]).probabilities.values())


def _filtered(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    model = as_regime_model(model)
    return tuple(model.weigh(params, model.components(params, state, row[1:]), row[0])[1].values())


@dataclass(frozen=True)
class _Backwards:
    """Kim's smoother, on rows of filtered probabilities in reverse time."""

    model: RegimeModel

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, ByPath]:
        return self.model.named(values), dict.fromkeys(self.model.filter.paths, 0.0)

    def _step(self, params: Params, later: ByPath, row: Scalars) -> tuple[ByPath, Any]:
        filtered = dict(zip(self.model.filter.paths, row, strict=True))
        smoothed = self.model.filter.smoothed(params, filtered, later)
        is_last = sum(later.values()) == 0
        probabilities = {p: jnp.where(is_last, filtered[p], smoothed[p]) for p in filtered}
        return probabilities, tuple(marginal(probabilities, slice(1)).values())


def _smoothed(fitted: FittedState, probabilities: Floats) -> Floats:
    model, backwards = as_regime_model(fitted.model), probabilities.transpose(1, 2, 0)[:, ::-1]
    scored = ~np.isnan(backwards).any(axis=2)
    found = np.full((*scored.shape, model.variance.k), np.nan)
    if scored.any():
        panel = Panel.packed(np.ascontiguousarray(backwards[scored]), scored.sum(axis=1))
        engine = fitted.estimator.engine
        found[scored] = engine.paths(_Backwards(model), fitted.estimates.params, panel).outputs
    return found[:, ::-1].swapaxes(1, 2)
