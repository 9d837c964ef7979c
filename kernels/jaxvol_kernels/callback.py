"""Calling batched NumPy functions from JAX.

Numbers cross as 32-bit words: a callback may run on a thread where JAX's 64-bit mode is off, and
would there round doubles to single precision.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.engine import TraceableTotal
from jaxvol_kernels.panel import Floats, Indices
from jaxvol_kernels.recursion import PyTree


def to_words(values: jax.Array) -> jax.Array:
    """Return floats with a last axis of words: one for a float32, and two for a float64."""
    words = jax.lax.bitcast_convert_type(values, jnp.uint32)
    return words.reshape(*values.shape, values.dtype.itemsize // 4)


def from_words(words: jax.Array) -> jax.Array:
    if words.shape[-1] == 1:
        return jax.lax.bitcast_convert_type(words[..., 0], jnp.float32)
    return jax.lax.bitcast_convert_type(words, jnp.float64)


def on_host_to_words(values: NDArray[Any]) -> NDArray[np.uint32]:
    return np.ascontiguousarray(values)[..., None].view(np.uint32)


def on_host_from_words(words: NDArray[np.uint32]) -> NDArray[Any]:
    return np.ascontiguousarray(words).view(f"f{4 * words.shape[-1]}")[..., 0]


def differentiable_callback(
    evaluate: Callable[[Floats, Indices], tuple[Floats, Floats]],
) -> TraceableTotal:
    """Wrap `evaluate(params, series) -> (values, gradients)` as a function of one series."""

    def on_host(words: NDArray[np.uint32], series: NDArray[np.int32]) -> NDArray[np.uint32]:
        params = on_host_from_words(words).reshape(-1, words.shape[-2])
        both = np.column_stack(evaluate(params, np.asarray(series, dtype=np.int64).ravel()))
        return on_host_to_words(both).reshape(*series.shape, -1, 2)

    def value_and_gradient(params: jax.Array, series: jax.Array) -> jax.Array:
        words = jax.pure_callback(
            on_host,
            jax.ShapeDtypeStruct((1 + len(params), 2), jnp.uint32),
            to_words(params),
            series.astype(jnp.int32),
            vmap_method="broadcast_all",
        )
        return from_words(words)

    @jax.custom_jvp
    def total(params: jax.Array, series: jax.Array) -> jax.Array:
        return value_and_gradient(params, series)[0]

    @total.defjvp
    def total_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        both = value_and_gradient(*primals)
        return both[0], both[1:] @ tangents[0]

    return total
