"""The definition of a recursion, and its reference semantics as a `lax.scan`."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

Scalars = tuple[jax.Array, ...]
PyTree = Any


class Signature(NamedTuple):
    """The numbers of parameters and constants per series, and of inputs per row."""

    params: int
    constants: int
    inputs: int


class Stage(NamedTuple):
    """One pass over a series. Contexts and states are pytrees of arrays.

    Attributes:
        start: `(params, constants, previous) -> (context, state)`. `previous` is the final state
            of the stage before, or None. The context holds the loop-invariant values.
        step: `(context, state, row) -> (state, outputs)`, with a tuple of scalar outputs.
        limit: The pass reads no more rows than this.
        whole: `(context, state, rows) -> outputs`, each over all time: a vectorised equivalent of
            `step`, such as a convolution. Only the last stage may have it; only `xla` uses it.
        compact: An equivalent for the total alone, whose state is small enough to fuse.
        lag: If not 0, a row is followed by the one so many steps earlier, and by 1 if there is
            such a row or else 0. Only a compact stage may have it.
    """

    start: Callable[[Scalars, Scalars, PyTree], tuple[PyTree, PyTree]]
    step: Callable[[PyTree, PyTree, Scalars], tuple[PyTree, Scalars]]
    limit: int | None = None
    whole: Callable[[PyTree, PyTree, jax.Array], Scalars] | None = None
    compact: "Stage | None" = None
    lag: int = 0


class Recursion(Hashable, Protocol):
    """Passes over a series. Its total is the sum over time of the last stage's first output.

    Derivatives are taken in `params`, never in `constants`. A recursion must be hashable: equal
    recursions share compiled code. It may set `batched = False` to have `xla` run each series
    alone, without padding lanes, which suits a few series with a costly step.
    """

    def stages(self) -> tuple[Stage, ...]: ...


def scan(
    recursion: Recursion, params: jax.Array, constants: jax.Array, rows: jax.Array, length: Any
) -> jax.Array:
    """Return the outputs (time x output) on one series, with zeros from row `length` on."""
    return scan_stages(recursion, params, constants, rows, length, need_state=False)[0]


def scan_stages(
    recursion: Recursion,
    params: jax.Array,
    constants: jax.Array,
    rows: jax.Array,
    length: ArrayLike,
    *,
    need_state: bool,
    unroll: int = 1,
) -> tuple[jax.Array, PyTree]:
    """Return what `scan` does, and the final state, which may be None unless `need_state`."""
    valid = jnp.arange(len(rows)) < length
    state = None
    for stage in recursion.stages():
        context, state = start_stage(stage, params, constants, state, rows.dtype)
        if stage.whole and not need_state:
            outputs = jnp.stack(stage.whole(context, state, rows), axis=1)
            return jnp.where(valid[:, None], outputs, 0.0), None
        inputs = (rows[: stage.limit], valid[: stage.limit])
        step = partial(masked_step, stage, context)
        state, outputs = jax.lax.scan(step, state, inputs, unroll=unroll)
    return outputs, state


def start_stage(
    stage: Stage, params: jax.Array, constants: jax.Array, previous: PyTree, dtype: DTypeLike
) -> tuple[PyTree, PyTree]:
    """Return a stage's context, and its first state as arrays."""
    context, state = stage.start(tuple(params), tuple(constants), previous)
    return context, jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), state)


def masked_step(
    stage: Stage, context: PyTree, state: PyTree, inputs: Scalars
) -> tuple[PyTree, jax.Array]:
    """Take a step on `(row, valid)`. On padding it keeps the state and outputs zeros."""
    row, valid = inputs
    stepped, outputs = stage.step(context, state, tuple(row))
    state = jax.tree.map(lambda new, old: jnp.where(valid, new, old), stepped, state)
    return state, jnp.where(valid, jnp.asarray(outputs, row.dtype), 0.0)
