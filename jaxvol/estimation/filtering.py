"""Filtering at known parameters: means and variances over time, and the state at the end."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask, Scalars
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.likelihood import Constants, Likelihood
from jaxvol.estimation.prepare import pack, prepare
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params
from jaxvol.models.variances.base import Presample
from jaxvol_kernels import Engine, Panel, Stage
from jaxvol_kernels.panel import packed_offsets

# What to output at each observation, from the model, its parameters, the prior state and the row.
OutputFn = Callable[[Model, Params, State, Scalars], Scalars]


class Filtered(NamedTuple):
    """What filtering some rows finds, one row per series. It is NaN where parameters are.

    Attributes:
        state: The flattened state after the last row.
        loglik: The sum of the rows' log-likelihoods.
        averages: The means of the variance's regressors over the rows that were fitted.
    """

    state: Floats
    loglik: Floats
    averages: Floats


class FilteredPaths(NamedTuple):
    """Series x time, with NaN wherever the likelihood has no term."""

    mean: Floats
    volatility: Floats


def mean_and_volatility(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    mean, variance, _ = model.predict(params, state, row[1:])
    return mean, jnp.sqrt(variance)


class OutputBuffer(NamedTuple):
    """A function, and its outputs: output x series x time, with NaN where there is no term."""

    output_fn: OutputFn
    found: Floats

    @classmethod
    def empty(cls, output_fn: OutputFn, model: Model, data: Dataset) -> "OutputBuffer":
        return cls(output_fn, np.full((_n_outputs(output_fn, model), *data.shape), np.nan))

    def during(self, rows: slice) -> "OutputBuffer":
        return self._replace(found=self.found[:, :, rows])

    def fill(self, series: Indices, scored: Mask, outputs: Floats) -> None:
        for path, values in zip(self.found, outputs.T, strict=True):
            block = np.full(scored.shape, np.nan)
            block[scored] = values
            path[series] = block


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


@dataclass(frozen=True)
class _WithOutputs:
    """A filter whose outputs are the log-likelihood, and then those of `output_fn`."""

    recursion: Likelihood | Resumed
    output_fn: OutputFn | None

    def stages(self) -> tuple[Stage, ...]:
        *presample_stages, main = self.recursion.stages()

        def step(params: Params, state: State, row: Scalars) -> tuple[State, Scalars]:
            following, day = main.step(params, state, row)
            output_fn, model = self.output_fn, self.recursion.model
            found = output_fn(model, params, state, row) if output_fn else ()
            return following, (day[0], *found)

        return *presample_stages, Stage(main.start, step)


@lru_cache(maxsize=256)
def _n_outputs(output_fn: OutputFn, model: Model) -> int:
    def outputs(x: jax.Array, state: State) -> Scalars:
        params = model.prepared(dict.fromkeys(model.param_names, x))
        return output_fn(model, params, state, (x,) * (1 + model.n_inputs))

    with jax.enable_x64(True):
        return len(jax.eval_shape(outputs, np.float64(1), _state_shape(model)))


def unflatten(model: Model, flat: Any) -> State:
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
        return model.initial(params, (x,) * model.mean.hold_back, Presample(x, "backcast"))

    with jax.enable_x64(True):
        return jax.eval_shape(initial, np.float64(1))


def filter_from_start(
    likelihood: Likelihood,
    data: Dataset,
    params: Floats,
    engine: Engine,
    buffer: OutputBuffer | None = None,
) -> Filtered:
    """Filter the rows that were fitted, filling in `buffer` if there is one."""
    model, count = likelihood.model, len(params)
    size = sum(leaf.size for leaf in jax.tree.leaves(_state_shape(model)))
    shapes = (count, size), (count,), (count, len(model.variance_regressors))
    filtered = Filtered(*(np.full(shape, np.nan) for shape in shapes))
    recursion = _WithOutputs(likelihood, buffer and buffer.output_fn)
    for chunk in data.chunks():
        sample = prepare(data.take(chunk), model, engine, standardise=False)
        known = np.flatnonzero(~np.isnan(params[chunk][sample.usable]).any(axis=1))
        if not len(known):
            continue
        series, panel = chunk.start + sample.usable[known], sample.panel.take(known)
        outputs, filtered.state[series] = engine.paths(recursion, params[series], panel)
        filtered.averages[series] = Constants.of(model, panel.constants).averages
        filtered.loglik[series] = _sums(outputs[:, 0], panel)
        if buffer:
            buffer.fill(series, data.take(series).after_first(model.mean.hold_back), outputs[:, 1:])
    return filtered


def filter_onward(
    model: Model,
    data: Dataset,
    params: Floats,
    engine: Engine,
    before: Filtered,
    buffer: OutputBuffer | None = None,
) -> Filtered:
    """Filter further rows from where `before` ended, filling in `buffer` if there is one."""
    after = Filtered(before.state.copy(), before.loglik.copy(), before.averages)
    recursion = _WithOutputs(Resumed(model), buffer and buffer.output_fn)
    for chunk in data.chunks():
        series = chunk.start + np.flatnonzero(~np.isnan(params[chunk]).any(axis=1))
        if not len(series):
            continue
        rows = data.take(series)
        panel = replace(pack(rows), constants=before.state[series])
        outputs, after.state[series] = engine.paths(recursion, params[series], panel)
        after.loglik[series] += _sums(outputs[:, 0], panel)
        if buffer:
            buffer.fill(series, rows.after_first(0), outputs[:, 1:])
    return after


def _sums(terms: Floats, panel: Panel) -> Floats:
    sums, filled = np.zeros(len(panel)), panel.lengths > 0
    with np.errstate(invalid="ignore"):
        sums[filled] = np.add.reduceat(terms, packed_offsets(panel.lengths)[filled])
    return sums
