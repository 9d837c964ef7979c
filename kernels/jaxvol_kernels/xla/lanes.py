"""What a device computes for a tile of series, one per lane, with forward-mode derivatives."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxvol_kernels.engine import Order
from jaxvol_kernels.recursion import PyTree, Recursion, Stage, masked_step, scan_stages, start_stage

_DIRECTIONS = "directions"
# Fewer lanes than this fill no vector, and do not repay the longer compilation.
_MIN_VECTOR_LANES = 8


class LoopShape(NamedTuple):
    """The static shape of a loop: its trip count, maximum rows per block, and unroll factor."""

    length: int
    block: int
    unroll: int


class Lane(NamedTuple):
    """One series, or with a leading axis on each field a tile of them."""

    params: Any
    constants: Any
    offset: Any
    length: Any

    def read(self, buffer: jax.Array, times: jax.Array) -> jax.Array:
        """Gather rows. Indices are clamped to the last row, which keeps masked steps finite."""
        return buffer.at[self.offset + jnp.minimum(times, self.length - 1)].get(mode="clip")


class _Accumulator(NamedTuple):
    """A running sum of terms, and of their `_outer_product`, whose tangent is the OPG matrix."""

    total: jax.Array
    opg: Any

    def plus(self, term: jax.Array) -> "_Accumulator":
        opg = None if self.opg is None else self.opg + _outer_product(len(self.opg), term)
        return _Accumulator(self.total + term, opg)


def tile_paths(
    recursion: Recursion, loop: LoopShape, buffer: jax.Array, lanes: Lane
) -> tuple[jax.Array, jax.Array]:
    """Return the outputs (lane x time x output) and the final states, flattened."""

    def paths(lane: Lane) -> tuple[jax.Array, jax.Array]:
        rows = lane.read(buffer, jnp.arange(loop.length))
        inputs = lane.params, lane.constants, rows, lane.length
        outputs, state = scan_stages(recursion, *inputs, need_state=True, unroll=loop.unroll)
        return outputs, ravel_pytree(state)[0]

    return jax.vmap(paths)(lanes)


def tile_totals(
    recursion: Recursion, order: Order, loop: LoopShape, buffer: jax.Array, lanes: Lane
) -> jax.Array:
    """Return one row per lane: the parts of `Totals` that `order` has, each raveled.

    The sums are in the scan's carry, so forward mode accumulates their derivatives there too.
    """
    (width, size), stages = lanes.params.shape, recursion.stages()
    sums = partial(_sums, stages, loop, buffer, size if order.parts.scores else 0)

    def of_lane(lane: Lane) -> jax.Array:
        return _derivatives(order, lambda params: sums(lane._replace(params=params)), lane.params)

    def of_tile(shift: jax.Array) -> _Accumulator:
        return jax.vmap(sums)(lanes._replace(params=lanes.params + shift))

    if width < _MIN_VECTOR_LANES or stages[-1].whole:
        return jax.vmap(of_lane)(lanes)
    # Lanes that are mapped first become the last, contiguous axis of every derivative.
    return _derivatives(order, of_tile, jnp.zeros(size, buffer.dtype)).T


def lane_total(recursion: Recursion, loop: LoopShape, buffer: jax.Array, lane: Lane) -> jax.Array:
    return _sums(recursion.stages(), loop, buffer, 0, lane).total


def _derivatives(
    order: Order, sums: Callable[[jax.Array], _Accumulator], at: jax.Array
) -> jax.Array:
    """Return the parts of `Totals` along the first axis. Any axis of lanes stays last."""

    def first_order(point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        primal, tangent = _value_and_jacfwd(sums, point, _DIRECTIONS)
        opg = jnp.moveaxis(tangent.opg, -1, 1) if order.parts.scores else None
        return primal.total, tangent.total, opg

    if order == Order.VALUE or not len(at):
        return sums(at).total[None]
    if order.parts.hessian:
        (value, gradient, opg), (_, hessian, _) = _value_and_jacfwd(first_order, at, None)
        hessian = (hessian + hessian.swapaxes(0, 1)) / 2
    else:
        (value, gradient, opg), hessian = first_order(at), None
    parts = [part for part in (value, gradient, hessian, opg) if part is not None]
    return jnp.concatenate([part.reshape(-1, *value.shape) for part in parts])


def _sums(
    stages: tuple[Stage, ...], loop: LoopShape, buffer: jax.Array, directions: int, lane: Lane
) -> _Accumulator:
    """Return a series' sums, which have `opg` if there are any `directions`."""
    *earlier, last = stages
    state, dtype = None, buffer.dtype
    for stage in earlier:
        context, state = start_stage(stage, lane.params, lane.constants, state, dtype)
        state, _ = _fold(stage, context, (state, None), loop, buffer, lane)
    context, state = start_stage(last, lane.params, lane.constants, state, dtype)
    if last.whole:
        times = jnp.arange(loop.length)
        terms = last.whole(context, state, lane.read(buffer, times))[0]
        terms = jnp.where(times < lane.length, terms, 0.0)
        opg = _outer_product(directions, terms).sum(axis=1) if directions else None
        return _Accumulator(terms.sum(), opg)
    zero = jnp.zeros((), dtype)
    opg = jnp.zeros(directions, dtype) if directions else None
    sums = _Accumulator(zero, opg)
    return _fold(last, context, (state, sums), loop, buffer, lane)[1]


def _fold(
    stage: Stage, context: PyTree, carry: PyTree, loop: LoopShape, buffer: jax.Array, lane: Lane
) -> PyTree:
    """Run a stage on the carry `(state, sums)`, adding its terms to `sums` unless that is None."""
    steps = loop.length if stage.limit is None else min(loop.length, stage.limit)
    blocks, end = max(math.ceil(steps / loop.block), 1), jnp.minimum(lane.length, steps)
    size = math.ceil(steps / blocks)

    def step(carry: PyTree, inputs: PyTree) -> tuple[PyTree, None]:
        state, sums = carry
        state, outputs = masked_step(stage, context, state, inputs)
        return (state, None if sums is None else sums.plus(outputs[0])), None

    # Rows are gathered by the block, because a gather in each step would cost more than the step.
    def block(index: int | jax.Array, carry: PyTree) -> PyTree:
        times = index * size + jnp.arange(size)
        inputs = lane.read(buffer, times), times < end
        return jax.lax.scan(step, carry, inputs, unroll=loop.unroll)[0]

    if blocks == 1:
        return block(0, carry)
    # A static trip count: a GPU would synchronise with the host at each test of a dynamic one.
    return jax.lax.fori_loop(0, blocks, block, carry)


def _value_and_jacfwd(function: Callable[..., PyTree], at: jax.Array, name: str | None) -> PyTree:
    """Return the function's value, and its derivatives along a new first axis called `name`."""
    pushforward = jax.vmap(
        lambda direction: jax.jvp(function, (at,), (direction,)), out_axes=(None, 0), axis_name=name
    )
    return pushforward(jnp.eye(len(at), dtype=at.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outer_product(directions: int, term: jax.Array) -> jax.Array:
    """Broadcast a term, with a JVP that is its tangent times its tangent in each direction.

    That brings a step's gradient, which exists only as tangents, to a sum inside the scan.
    """
    return jnp.broadcast_to(term, (directions, *term.shape))


@_outer_product.defjvp
def _outer_product_jvp(directions: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The outer JVP, for the Hessian, does not need the derivatives of the products.
    term, tangent = jax.lax.stop_gradient((*primals, *tangents))
    return _outer_product(directions, term), tangent * jax.lax.all_gather(tangent, _DIRECTIONS)
