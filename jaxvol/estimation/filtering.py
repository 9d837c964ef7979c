"""Filtering at known parameters: means and variances over time, and the state at the end.

A filter that can explode is kept within bounds, and its Lyapunov exponent is estimated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxvol._util.typing import Floats, Indices, Mask, Scalars
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.likelihood import Constants, Likelihood
from jaxvol.estimation.prepare import pack, prepare, raw_panel
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params, Scalar
from jaxvol_kernels import Engine, Panel, Stage

# What to output at each observation, from the model, its parameters, the prior state and the row.
OutputFn = Callable[[Model, Params, State, Scalars], Scalars]


class Filtered(NamedTuple):
    """What filtering some rows finds, one row per series. It is NaN where parameters are.

    Attributes:
        state: The flattened state after the last row.
        loglik: The sum of the rows' log-likelihoods.
        averages: As in `Constants`, over the rows that were fitted.
        monitor: The flattened `Monitor` of a bounded filter, or else no columns.
    """

    state: Floats
    loglik: Floats
    averages: Floats
    monitor: Floats

    def carry_on(self, series: Indices, end: Floats) -> None:
        """Take in the final states of a `_Filter` on some series."""
        self.state[series], self.monitor[series] = np.hsplit(end[:, :-1], [self.state.shape[1]])
        with np.errstate(invalid="ignore"):
            self.loglik[series] += end[:, -1]


class FilteredPaths(NamedTuple):
    """Series x time, with NaN wherever the likelihood has no term."""

    mean: Floats
    volatility: Floats


def mean_and_volatility(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    mean, variance, _ = model.predict(params, state, row[1:])
    return mean, jnp.sqrt(variance)


def return_density(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    """The log density of the return alone, without that of a measurement equation."""
    mean, variance, variance_state = model.predict(params, state, row[1:])
    params = model.with_shape(params, variance_state)
    return (model.log_likelihood_term(params, row[0], mean, variance).loglik,)


def period_shape(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    """The period's values of the model's `shape_names`."""
    params = model.with_shape(params, model.predict(params, state, row[1:]).variance_state)
    return tuple(params[name] for name in model.shape_names)


def flat_state(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    # A state may be empty, and the first output tells which days have one.
    return jnp.zeros(()), *ravel_pytree(state)[0]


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
class _Filter:
    """A filter whose outputs are those of `output_fn`.

    Its state is the model's, its monitor's and the log-likelihood so far. When it is `Resumed`, the
    constants hold the first two.
    The state stands still on a return that is `skipped`: None, "zeros" or "all".
    """

    recursion: Likelihood | Resumed
    output_fn: OutputFn | None
    skipped: str | None = None

    def stages(self) -> tuple[Stage, ...]:
        return *self.recursion.stages()[:-1], Stage(self._start, self._step)

    def _start(self, values: Scalars, constants: Scalars, sums: Any) -> tuple[Params, Any]:
        model = self.recursion.model
        params, state = self.recursion.stages()[-1].start(values, constants, sums)
        if not may_explode(model):
            return params, (state, (), 0.0)
        if isinstance(self.recursion, Resumed):
            return params, (state, Monitor.unflatten(constants[-Monitor.width(model) :]), 0.0)
        averages = Constants.split(model, constants).averages
        return params, (state, BoundedFilter(model).initial(params, state, averages), 0.0)

    def _step(self, params: Params, carried: Any, row: Scalars) -> tuple[Any, Scalars]:
        model, (state, monitor, loglik) = self.recursion.model, carried
        if self.skipped == "all":
            return carried, ()
        if may_explode(model):
            stepped, monitor, day = BoundedFilter(model).step(params, state, monitor, row)
        else:
            stepped, day = model.step(params, state, *row)
        after = stepped, monitor, loglik + day[0]
        if self.skipped == "zeros":
            after = jax.tree.map(partial(jnp.where, row[0] == 0), carried, after)
        return after, tuple(self.output_fn(model, params, state, row)) if self.output_fn else ()


@lru_cache(maxsize=256)
def _n_outputs(output_fn: OutputFn, model: Model) -> int:
    def outputs(params: Params) -> Scalars:
        state = jax.tree.map(lambda leaf: jnp.ones(leaf.shape), model.state_shape)
        return output_fn(model, params, state, tuple(jnp.ones(1 + model.n_inputs)))

    return len(model.trace(outputs))


def unflatten(model: Model, flat: Any) -> State:
    shapes, structure = jax.tree.flatten(model.state_shape)
    ends = np.cumsum([shape.size for shape in shapes])
    leaves = [
        jnp.stack(flat[end - shape.size : end]).reshape(shape.shape)
        if shape.ndim
        else flat[end - 1]
        for shape, end in zip(shapes, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, leaves)


def filter_from_start(
    likelihood: Likelihood,
    data: Dataset,
    params: Floats,
    engine: Engine,
    buffer: OutputBuffer | None = None,
    zero_inflated: Mask | None = None,
    raw: Panel | None = None,
) -> Filtered:
    """Filter the rows that were fitted, filling in `buffer` if there is one.

    The zeros of the `zero_inflated` series are skipped, though they have outputs. `raw` has the
    same series as `data`, in rows that the engine may hold already.
    """
    model, count, presample = likelihood.model, len(params), likelihood.model.mean.hold_back
    size = sum(leaf.size for leaf in jax.tree.leaves(model.state_shape))
    widths = (size,), (), (model.n_averages,), (Monitor.width(model),)
    filtered = Filtered(*(np.full((count, *width), np.nan) for width in widths))
    zero_inflated = np.zeros(count, dtype=bool) if zero_inflated is None else zero_inflated
    ordinary = _Filter(likelihood, buffer and buffer.output_fn)
    for chunk in data.chunks():
        rows = raw_panel(data.take(chunk)) if raw is None else raw.take(chunk)
        known = ~np.isnan(params[chunk]).any(axis=1)
        for skips in np.unique(zero_inflated[chunk][known]).tolist():
            chosen, zeros = (
                np.flatnonzero(known & (zero_inflated[chunk] == skips)),
                "skip" if skips else "keep",
            )
            sample = prepare(rows.take(chosen), model, engine, zeros=zeros, standardise=False)
            if not len(order := sample.usable.argsort()):
                continue
            series, panel = chunk.start + chosen[sample.usable[order]], sample.panel.take(order)
            filtered.averages[series] = Constants.of(model, panel.constants).averages
            filtered.loglik[series] = 0.0
            # The trades alone give a thin series' initial state, from which all its rows are run.
            first = _Filter(likelihood, None, "all") if skips else ordinary
            outputs, end = engine.paths(first, params[series], panel)
            filtered.carry_on(series, end)
            if skips:
                scored = data.take(series).without_first(presample)
                _resume(model, scored, series, params, engine, filtered, buffer, skips=True)
            elif buffer:
                buffer.fill(series, data.take(series).after_first(presample), outputs)
    return filtered


def filter_onward(
    model: Model,
    data: Dataset,
    params: Floats,
    engine: Engine,
    before: Filtered,
    buffer: OutputBuffer | None,
    zero_inflated: Mask,
) -> Filtered:
    """Filter further rows from where `before` ended. See `filter_from_start`."""
    after = Filtered(*(field.copy() for field in before))
    for chunk in data.chunks():
        known = ~np.isnan(params[chunk]).any(axis=1)
        for skips in np.unique(zero_inflated[chunk][known]).tolist():
            series = chunk.start + np.flatnonzero(known & (zero_inflated[chunk] == skips))
            _resume(model, data.take(series), series, params, engine, after, buffer, skips=skips)
    return after


def _resume(
    model: Model,
    rows: Dataset,
    series: Indices,
    params: Floats,
    engine: Engine,
    filtered: Filtered,
    buffer: OutputBuffer | None,
    *,
    skips: bool,
) -> None:
    """Carry some series of `filtered` over their `rows`, in place."""
    recursion = _Filter(Resumed(model), buffer and buffer.output_fn, "zeros" if skips else None)
    carried = np.hstack([filtered.state[series], filtered.monitor[series]])
    panel = replace(pack(rows), constants=carried)
    outputs, end = engine.paths(recursion, params[series], panel)
    filtered.carry_on(series, end)
    if buffer:
        buffer.fill(series, rows.after_first(0), outputs)


# Bounds on a filter that can explode, and the Lyapunov exponent that tells whether it may.
#
# A non-invertible filter amplifies its own errors (Wintenberger, 2013). One that is invertible in a
# sample may still do so on later returns, so its volatility is kept near the recent residuals.

# Multiples of the exponential average of the absolute residuals.
_VOLATILITY_RANGE = (1 / 6, 12.0)
_DECAY = 0.97
_TINY = 1e-150


def may_explode(model: Model) -> bool:
    """Return whether the variance feeds back on itself, through z or through the mean."""
    extras = model.extras
    through_z = (extras.exponential and not model.input_names) or extras.may_be_noninvertible
    return "to_level" in extras.own and (through_z or model.mean.in_mean == "var")


def paths_may_explode(model: Model) -> bool:
    """Return whether a simulated variance may, which a filter that reads inputs does not."""
    return may_explode(model) or model.extras.exponential


class Monitor(NamedTuple):
    """What a bounded filter carries beside the model's state.

    Attributes:
        clipped: How many times a bound has acted.
        log_growth: The sum of the logs of the factors by which an error in the state grew.
        size: The exponential average of the absolute residuals.
        shift: What the variance's regressors add to omega at their means.
        error: The direction of that error.
    """

    clipped: Scalar
    log_growth: Scalar
    size: Scalar
    shift: Scalar
    error: Scalars

    @classmethod
    def width(cls, model: Model) -> int:
        if not may_explode(model):
            return 0
        return len(cls._fields) - 1 + len(jax.tree.leaves(model.state_shape.variance))

    @classmethod
    def unflatten(cls, flat: Any) -> "Monitor":
        clipped, log_growth, size, shift, *error = flat
        return cls(clipped, log_growth, size, shift, tuple(error))


@dataclass(frozen=True)
class BoundedFilter:
    """The steps of a model for which `may_explode` holds."""

    model: Model

    def initial(self, params: Params, state: State, averages: Scalars) -> Monitor:
        model = self.model
        of_variance = averages[len(averages) - len(model.variance_regressors) :]
        regressors = (0.0,) * len(model.mean.regressors) + tuple(of_variance)
        first = model.predict(params, state, regressors).variance
        error = (jnp.ones(()),) * len(jax.tree.leaves(state.variance))
        return Monitor(0.0, 0.0, jnp.sqrt(first), model.omega_shift(params, averages), error)

    def step(
        self, params: Params, state: State, monitor: Monitor, row: Scalars
    ) -> tuple[State, Monitor, Any]:
        model, (entries, structure) = self.model, jax.tree.flatten(state.variance)

        def advance(levels: Scalars) -> tuple[Scalars, Any]:
            before = state._replace(variance=jax.tree.unflatten(structure, levels))
            following, day = model.step(params, before, *row)
            return tuple(jax.tree.leaves(following.variance)), (following.mean, day)

        levels, error, (history, day) = jax.jvp(
            advance, (tuple(entries),), (monitor.error,), has_aux=True
        )
        growth = sum(map(jnp.abs, error), jnp.asarray(_TINY))
        latest = jnp.abs(row[0] - day.mean)
        if model.mean.in_mean:  # The residual then explodes with the variance.
            latest = jnp.minimum(latest, jnp.abs(row[0]))
        size = _DECAY * monitor.size + (1 - _DECAY) * latest
        size = jnp.where(row[0] == 0, monitor.size, size)
        lowest, highest = (
            model.extras.to_level(params, (factor * size) ** 2) - monitor.shift
            for factor in _VOLATILITY_RANGE
        )
        level = jnp.minimum(jnp.maximum(levels[0], lowest), highest)
        clipped = monitor.clipped + jnp.where(level == levels[0], 0.0, 1.0)
        log_growth, error = monitor.log_growth + jnp.log(growth), tuple(x / growth for x in error)
        following = State(history, jax.tree.unflatten(structure, (level, *levels[1:])))
        return following, Monitor(clipped, log_growth, size, monitor.shift, error), day


def instability(monitors: Floats) -> tuple[Floats, Floats]:
    """Return how often each series' filter was bounded, and its errors' total log growth."""
    monitor = Monitor.unflatten(monitors.T)
    return np.asarray(monitor.clipped), np.asarray(monitor.log_growth)
