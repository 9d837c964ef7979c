"""Small JAX functions, with no loop over time, and their derivatives on batches of any size."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol_kernels.engine import UnsupportedOperationError
from jaxvol_kernels.forks import jax_on_cpu, require_xla
from jaxvol_kernels.native.kernel import Kernel
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats
from jaxvol_kernels.recursion import Scalars
from jaxvol_kernels.symbolic.autodiff import Autodiff
from jaxvol_kernels.symbolic.graph import Graph, Node
from jaxvol_kernels.symbolic.program import Program
from jaxvol_kernels.symbolic.tracing import flatten, trace

# XLA compiles for each batch size, so batches are padded to a power of two, and to at least this.
_MIN_XLA_BATCH = 64

Function = Callable[[Scalars, Scalars], Sequence[Any]]


class Expansion(NamedTuple):
    """Value (batch x output), Jacobian and Hessian. Those beyond the order are empty."""

    value: Floats
    jacobian: Floats
    hessian: Floats


class Pointwise:
    """Evaluates `function(params, constants) -> outputs` with derivatives up to `order`.

    It runs as a kernel. XLA is the last resort, since it would take longer to compile one, for
    every new batch size, than a whole fit takes. `key` is as in `Kernel`.
    """

    def __init__(
        self,
        function: Function,
        n_params: int,
        n_constants: int,
        order: int = 0,
        key: object = None,
    ) -> None:
        self.program = cache(partial(_program, function, n_params, n_constants, order))
        self.key = None if key is None else (key, n_params, n_constants, order)
        self.kernel: Kernel | None = None
        self._at_zero = np.zeros((1, n_params)), np.zeros((1, n_constants))
        target = Target.host()
        try:
            self.kernel = Kernel(self.program, target.register_lanes, target, self.key)
        except UnsupportedOperationError:
            self._on_xla = _XlaEvaluator(function, order)
            return
        # The results hold the values, and then the derivatives of each rank up to the order.
        shapes = [(n_params if rank <= order else 0,) * rank for rank in range(3)]
        outputs = self.kernel.sizes.results // sum(map(math.prod, shapes))
        ends = accumulate((outputs * math.prod(shape) for shape in shapes), initial=0)
        self._parts = [
            (slice(start, stop), (outputs, *shape))
            for (start, stop), shape in zip(pairwise(ends), shapes, strict=True)
        ]

    def __call__(self, params: Floats, constants: Floats) -> Expansion:
        if self.kernel is None:
            return self._on_xla(params, constants)
        results = self.kernel.evaluate(np.asarray(params, float), np.asarray(constants, float))
        count = len(results)
        return Expansion(*[results[:, part].reshape(count, *shape) for part, shape in self._parts])

    @cached_property
    def width(self) -> int:
        """How many numbers the parts of one point's expansion hold together."""
        if self.kernel is not None:
            return self.kernel.sizes.results
        return sum(math.prod(part.shape[1:]) for part in self(*self._at_zero))


def _program(function: Function, n_params: int, n_constants: int, order: int) -> Program:
    graph = Graph()
    params, constants = graph.variables(n_params), graph.variables(n_constants)
    outputs = flatten(trace(graph, function, params, constants))
    autodiff, zero = Autodiff(graph, params, order), graph.constant(0.0)
    sensitivities = [{(): output, **autodiff.sensitivity(output)} for output in outputs]
    results: list[Node] = []
    for rank in range(order + 1):
        keys = [tuple(sorted(key)) for key in product(range(n_params), repeat=rank)]
        results += [derivatives.get(key, zero) for derivatives in sensitivities for key in keys]
    return Program(params, constants, [], results)


class _XlaEvaluator:
    def __init__(self, function: Function, order: int) -> None:
        def stacked(params: jax.Array, constants: jax.Array) -> jax.Array:
            return jnp.asarray(function(tuple(params), tuple(constants)))

        ranks = [stacked, jax.jacfwd(stacked), jax.jacfwd(jax.jacfwd(stacked))][: order + 1]
        self._compiled = jax.jit(jax.vmap(lambda *args: [rank(*args) for rank in ranks]))

    def __call__(self, params: Floats, constants: Floats) -> Expansion:
        require_xla()
        count = len(params)
        padded_count = max(1 << (count - 1).bit_length(), _MIN_XLA_BATCH)
        padding = ((0, padded_count - count), (0, 0))
        with jax_on_cpu():
            results = self._compiled(np.pad(params, padding), np.pad(constants, padding))
            arrays = [np.array(result)[:count] for result in results]
        empty = [np.empty(arrays[0].shape + (0,) * rank) for rank in range(len(arrays), 3)]
        return Expansion(*arrays, *empty)
