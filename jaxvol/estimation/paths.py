"""Filtering at known parameters: residuals and variances over time, and the state at the end."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.likelihood import Constants, Likelihood
from jaxvol.estimation.sample import pack, prepare
from jaxvol.models.model import Day, Model, State
from jaxvol.models.parameters import Params
from jaxvol.models.variances.base import Presample
from jaxvol_kernels import Engine, Panel, Scalars, Stage
from jaxvol_kernels.panel import Flags, Floats


class Filtered(NamedTuple):
    """What filtering some rows finds, one row a series. It is NaN where parameters are.

    Attributes:
        state: The flattened state after the last row.
        loglik: The sum of the rows' log-likelihoods.
        averages: The means of the variance's regressors over the rows that were fitted.
    """

    state: Floats
    loglik: Floats
    averages: Floats


class Paths(NamedTuple):
    """Series x time, with NaN wherever the likelihood has no term."""

    residuals: Floats
    volatility: Floats


@dataclass(frozen=True)
class Resumed:
    """A model's steps from a known state, which the constants hold flattened."""

    model: Model

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.start, self.step),)

    def start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, State]:
        return self.model.prepared(self.model.named(values)), unflatten(self.model, constants)

    def step(self, params: Params, state: State, row: Scalars) -> tuple[State, Any]:
        return self.model.step(params, state, *row)


def unflatten(model: Model, flat: Sequence[Any]) -> State:
    shapes, structure = jax.tree.flatten(_state_shape(model))
    ends = np.cumsum([shape.size for shape in shapes])
    leaves = [
        jnp.stack(flat[end - shape.size : end]).reshape(shape.shape)
        if shape.ndim
        else flat[end - 1]
        for shape, end in zip(shapes, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, leaves)


@lru_cache(maxsize=256)
def _state_shape(model: Model) -> State:
    def initial(x: jax.Array) -> State:
        params = model.prepared(dict.fromkeys(model.param_names, x))
        return model.initial(params, (x,) * model.mean.held_back, Presample(x, "backcast"))

    with jax.enable_x64(True):
        return jax.eval_shape(initial, np.float64(1))


def filter_from_start(
    likelihood: Likelihood,
    data: Dataset,
    params: Floats,
    engine: Engine,
    paths: Paths | None = None,
) -> Filtered:
    """Filter the rows that were fitted, filling in `paths` if they are wanted."""
    model, count = likelihood.model, len(params)
    size = sum(leaf.size for leaf in jax.tree.leaves(_state_shape(model)))
    shapes = (count, size), (count,), (count, len(model.variance_regressors))
    filtered = Filtered(*(np.full(shape, np.nan) for shape in shapes))
    for chunk in data.chunks():
        sample = prepare(data.values[chunk], data.regressors, model, engine, standardise=False)
        known = np.flatnonzero(~np.isnan(params[chunk][sample.usable]).any(axis=1))
        if not len(known):
            continue
        series, panel = chunk.start + sample.usable[known], sample.panel.take(known)
        outputs, filtered.state[series] = engine.paths(likelihood, params[series], panel)
        filtered.averages[series] = Constants.split(model, panel.constants.T).averages.T
        filtered.loglik[series] = _sums(Day(*outputs.T).loglik, panel)
        if paths:
            scored = ~np.isnan(data.values[series])
            if model.mean.held_back:
                scored &= scored.cumsum(axis=1) > model.mean.held_back
            _spread(Day(*outputs.T), series, scored, paths)
    return filtered


def filter_onward(
    model: Model,
    data: Dataset,
    params: Floats,
    engine: Engine,
    before: Filtered,
    paths: Paths | None = None,
) -> Filtered:
    """Filter further rows from where `before` ended, filling in `paths` if they are wanted."""
    after = Filtered(before.state.copy(), before.loglik.copy(), before.averages)
    for chunk in data.chunks():
        series = np.arange(chunk.start, chunk.stop)
        rows = pack(data.values[chunk], data.regressors)
        panel = Panel(rows.rows, rows.offsets, rows.lengths, before.state[chunk])
        outputs, after.state[chunk] = engine.paths(Resumed(model), params[chunk], panel)
        after.loglik[chunk] += _sums(Day(*outputs.T).loglik, panel)
        if paths:
            _spread(Day(*outputs.T), series, ~np.isnan(data.values[chunk]), paths)
    return after


def _sums(terms: Floats, panel: Panel) -> Floats:
    owners = np.repeat(np.arange(len(panel)), panel.lengths)
    return np.bincount(owners, terms, len(panel)).astype(np.float64)


def _spread(days: Day, series: Any, scored: Flags, paths: Paths) -> None:
    with np.errstate(invalid="ignore"):
        for path, values in zip(paths, (days.residual, np.sqrt(days.variance)), strict=True):
            block = np.full(scored.shape, np.nan)
            block[scored] = values
            path[series] = block
