"""A host callback with a custom JVP, for a batched NumPy function that returns its gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.engine import TraceableTotal
from jaxvol_kernels.panel import Floats, Indices
from jaxvol_kernels.recursion import PyTree


def differentiable_callback(
    evaluate: Callable[[Floats, Indices], tuple[Floats, Floats]],
) -> TraceableTotal:
    """Wrap `evaluate(params, series) -> (values, gradients)` as a function of one series.

    Doubles cross as pairs of 32-bit words: the callback may run on a thread where JAX's 64-bit
    mode is off, and would there round them to single precision.
    """

    def on_host(words: NDArray[np.uint32], series: NDArray[np.int32]) -> NDArray[np.uint32]:
        params = np.ascontiguousarray(words).view(np.float64).reshape(-1, words.shape[-2])
        both = np.column_stack(evaluate(params, np.asarray(series, dtype=np.int64).ravel()))
        return np.ascontiguousarray(both).view(np.uint32).reshape(*series.shape, -1, 2)

    def value_and_gradient(params: jax.Array, series: jax.Array) -> jax.Array:
        words = jax.pure_callback(
            on_host,
            jax.ShapeDtypeStruct((1 + len(params), 2), jnp.uint32),
            jax.lax.bitcast_convert_type(params, jnp.uint32),
            series.astype(jnp.int32),
            vmap_method="broadcast_all",
        )
        return jax.lax.bitcast_convert_type(words, jnp.float64)

    @jax.custom_jvp
    def total(params: jax.Array, series: jax.Array) -> jax.Array:
        return value_and_gradient(params, series)[0]

    @total.defjvp
    def total_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        both = value_and_gradient(*primals)
        return both[0], both[1:] @ tangents[0]

    return total
