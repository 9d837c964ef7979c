"""What a device computes for a tile of series, each a lane that reads the buffer by offset."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxvol_kernels.engine import Order
from jaxvol_kernels.recursion import Recursion, Stage, begin, masked_step, scan_with_state

_DIRECTIONS = "directions"
# Fewer lanes than this fill no vector, and do not repay the longer compilation.
_MIN_VECTOR_LANES = 8


class Loop(NamedTuple):
    """How many steps every lane takes, and the most in a block of rows and in a turn of a loop."""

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
        """Return rows. Past the end the last repeats, which keeps idle steps finite."""
        return buffer.at[self.offset + jnp.minimum(times, self.length - 1)].get(mode="clip")


class _Sums(NamedTuple):
    """The sum of the terms so far, what rounding has added to it, and the sum of their `_crossed`.

    A plain float32 sum would hide a search's gains, so there it is Kahan's, with an `excess`.
    """

    total: jax.Array
    excess: Any
    crossed: Any

    def plus(self, term: jax.Array) -> "_Sums":
        total, excess, crossed = self
        if crossed is not None:
            crossed += _crossed(len(crossed), term)
        if excess is None:
            return _Sums(total + term, None, crossed)
        term -= excess
        following = total + term
        return _Sums(following, (following - total) - term, crossed)


def tile_paths(
    recursion: Recursion, loop: Loop, buffer: jax.Array, lanes: Lane
) -> tuple[jax.Array, jax.Array]:
    """Return the outputs (lane x time x output) and the last states."""

    def paths(lane: Lane) -> tuple[jax.Array, jax.Array]:
        rows = lane.read(buffer, jnp.arange(loop.length))
        return scan_with_state(
            recursion, lane.params, lane.constants, rows, lane.length, loop.unroll
        )

    return jax.vmap(paths)(lanes)


def tile_totals(
    recursion: Recursion, order: Order, loop: Loop, buffer: jax.Array, lanes: Lane
) -> jax.Array:
    """Return one row a lane: the parts of `Totals` that `order` has, each raveled.

    The sums ride in the scan's carry, so forward mode puts their derivatives there too.
    """
    (width, size), stages = lanes.params.shape, recursion.stages()
    sums = partial(_sums, stages, loop, buffer, size * order.parts[3])

    def of_lane(lane: Lane) -> jax.Array:
        return _expand(order, lambda params: sums(lane._replace(params=params)), lane.params)

    def of_tile(shift: jax.Array) -> _Sums:
        return jax.vmap(sums)(lanes._replace(params=lanes.params + shift))

    if width < _MIN_VECTOR_LANES or stages[-1].whole:
        return jax.vmap(of_lane)(lanes)
    # Lanes that are mapped first become the last, contiguous axis of every derivative.
    return _expand(order, of_tile, jnp.zeros(size, buffer.dtype)).T


def lane_total(recursion: Recursion, loop: Loop, buffer: jax.Array, lane: Lane) -> jax.Array:
    return _sums(recursion.stages(), loop, buffer, 0, lane).total


def _expand(order: Order, sums: Callable[[jax.Array], _Sums], at: jax.Array) -> jax.Array:
    """Return the parts of `Totals` along the first axis. Any axis of lanes stays last."""
    *_, has_hessian, has_scores = order.parts

    def slopes(point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        found, along = _along_axes(sums, point, _DIRECTIONS)
        scores = jnp.moveaxis(along.crossed, -1, 1) if has_scores else None
        return found.total, along.total, scores

    if order == Order.VALUE or not len(at):
        return sums(at).total[None]
    if has_hessian:
        (value, gradient, scores), (_, hessian, _) = _along_axes(slopes, at)
        hessian = (hessian + hessian.swapaxes(0, 1)) / 2
    else:
        (value, gradient, scores), hessian = slopes(at), None
    parts = [part for part in (value, gradient, hessian, scores) if part is not None]
    return jnp.concatenate([part.reshape(-1, *value.shape) for part in parts])


def _sums(
    stages: tuple[Stage, ...], loop: Loop, buffer: jax.Array, directions: int, lane: Lane
) -> _Sums:
    """Return a series' sums, which have `crossed` if there are any `directions`."""
    *surveys, last = stages
    state, dtype = None, buffer.dtype
    for stage in surveys:
        context, state = begin(stage, lane.params, lane.constants, state, dtype)
        state, _ = _fold(stage, context, state, None, loop, buffer, lane)
    context, state = begin(last, lane.params, lane.constants, state, dtype)
    if last.whole:
        times = jnp.arange(loop.length)
        terms = last.whole(context, state, lane.read(buffer, times))[0]
        terms = jnp.where(times < lane.length, terms, 0.0)
        crossed = _crossed(directions, terms).sum(axis=1) if directions else None
        return _Sums(terms.sum(), None, crossed)
    zero = jnp.zeros((), dtype)
    crossed = jnp.zeros(directions, dtype) if directions else None
    sums = _Sums(zero, zero if dtype == jnp.float32 else None, crossed)
    return _fold(last, context, state, sums, loop, buffer, lane)[1]


def _fold(
    stage: Stage,
    context: Any,
    state: Any,
    sums: _Sums | None,
    loop: Loop,
    buffer: jax.Array,
    lane: Lane,
) -> tuple[Any, Any]:
    """Return the stage's last state and, if there are `sums`, those with its terms added."""
    steps = loop.length if stage.limit is None else min(loop.length, stage.limit)
    blocks, end = max(math.ceil(steps / loop.block), 1), jnp.minimum(lane.length, steps)
    size = math.ceil(steps / blocks)

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        state, sums = carry
        state, outputs = masked_step(stage, context, state, inputs)
        return (state, None if sums is None else sums.plus(outputs[0])), None

    # Rows are fetched by the block, because a fetch in each step would cost more than the step.
    def block(index: Any, carry: Any) -> Any:
        times = index * size + jnp.arange(size)
        inputs = lane.read(buffer, times), times < end
        return jax.lax.scan(step, carry, inputs, unroll=loop.unroll)[0]

    if blocks == 1:
        return block(0, (state, sums))
    # A fixed count of steps: a GPU would wait for the host at each test of a variable one.
    return jax.lax.fori_loop(0, blocks, block, (state, sums))


def _along_axes(function: Callable[[jax.Array], Any], at: jax.Array, name: Any = None) -> Any:
    """Return the function's value, and its derivatives along a new first axis called `name`."""
    along = jax.vmap(
        lambda axis: jax.jvp(function, (at,), (axis,)), out_axes=(None, 0), axis_name=name
    )
    return along(jnp.eye(len(at), dtype=at.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _crossed(directions: int, term: jax.Array) -> jax.Array:
    """Copies of a term, whose tangents are its tangent times that in each of the directions.

    That brings a step's gradient, which exists only as tangents, to a sum inside the scan.
    """
    return jnp.broadcast_to(term, (directions, *term.shape))


@_crossed.defjvp
def _crossed_jvp(directions: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The Hessian's pass has no use for the products' own derivatives.
    term, tangent = jax.lax.stop_gradient((*primals, *tangents))
    return _crossed(directions, term), tangent * jax.lax.all_gather(tangent, _DIRECTIONS)
