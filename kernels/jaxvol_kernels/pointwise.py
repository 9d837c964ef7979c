"""Small JAX functions, with no loop over time, and their derivatives on batches of any size."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol_kernels.native.kernel import Kernel
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Panel
from jaxvol_kernels.recursion import Scalars
from jaxvol_kernels.symbolic.calculus import Calculus
from jaxvol_kernels.symbolic.graph import Graph, ancestors
from jaxvol_kernels.symbolic.operations import OPERATIONS
from jaxvol_kernels.symbolic.program import Program
from jaxvol_kernels.symbolic.tracing import UnsupportedOperationError, flatten, trace

Function = Callable[[Scalars, Scalars], Sequence[Any]]

_MOST_INTERPRETED = 100


class Expansion(NamedTuple):
    """Batch x output, then x parameter once and twice. Those beyond the order are empty."""

    value: Floats
    jacobian: Floats
    hessian: Floats


class Pointwise:
    """Evaluates `function(params, constants) -> outputs` with derivatives up to `order`.

    A short function runs in NumPy and a long one as a kernel. XLA is the last resort, since it
    would take longer to compile one, for every new batch size, than a whole fit takes.
    """

    def __init__(self, function: Function, n_params: int, n_constants: int, order: int = 0) -> None:
        self._evaluate: Callable[[Floats, Floats], Expansion]
        try:
            self._evaluate = _AsExpressions(function, n_params, n_constants, order)
        except UnsupportedOperationError:
            self._evaluate = _InXla(function, order)

    def __call__(self, params: Floats, constants: Floats) -> Expansion:
        return self._evaluate(params, constants)


class _AsExpressions:
    def __init__(self, function: Function, n_params: int, n_constants: int, order: int) -> None:
        graph = Graph()
        self._variables = [graph.variable() for _ in range(n_params + n_constants)]
        params, constants = tuple(self._variables[:n_params]), tuple(self._variables[n_params:])
        outputs = flatten(trace(graph, function, params, constants))
        calculus = Calculus(graph, params, order)
        # Each distinct expression is computed once, and the arrays are gathered from them.
        columns = {graph.constant(0.0): 0}
        self._places = [
            np.zeros((len(outputs), *[n_params if rank <= order else 0] * rank), dtype=np.int64)
            for rank in range(3)
        ]
        for row, output in enumerate(outputs):
            for key, node in {(): output, **calculus.sensitivity(output)}.items():
                for place in (key, key[::-1]):
                    self._places[len(key)][row, *place] = columns.setdefault(node, len(columns))
        self._outputs = list(columns)
        steps = ancestors(self._outputs, stop=set(self._variables))
        self._numbers = {node: np.float64(node.value) for node in steps if node.value is not None}
        self._steps = [node for node in steps if node.value is None]
        self._kernel = None
        if len(steps) > _MOST_INTERPRETED or any(node.tabular for node in steps):
            target = Target.host()
            program = Program(self._variables, [], self._outputs)
            self._kernel = Kernel(program, target.register_lanes, target)

    def __call__(self, params: Floats, constants: Floats) -> Expansion:
        arguments = np.concatenate([params, constants], axis=1, dtype=np.float64)
        if self._kernel:
            no_rows = Panel.packed(np.empty((0, 0)), np.zeros(len(params), dtype=np.int64))
            results = self._kernel(arguments, no_rows, threads=1)[0]
        else:
            results = self._interpret(arguments)
        return Expansion(*[results.take(places, axis=1) for places in self._places])

    def _interpret(self, arguments: Floats) -> Floats:
        values = self._numbers | dict(zip(self._variables, arguments.T, strict=True))
        with np.errstate(all="ignore"):
            for node in self._steps:
                values[node] = OPERATIONS[node.op].evaluate(*[values[arg] for arg in node.args])
        results = np.empty((len(arguments), len(self._outputs)))
        for column, node in enumerate(self._outputs):
            results[:, column] = values[node]
        return results


class _InXla:
    def __init__(self, function: Function, order: int) -> None:
        def stacked(params: jax.Array, constants: jax.Array) -> jax.Array:
            return jnp.asarray(function(tuple(params), tuple(constants)))

        ranks = [stacked, jax.jacfwd(stacked), jax.jacfwd(jax.jacfwd(stacked))][: order + 1]
        self._compiled = jax.jit(jax.vmap(lambda *args: [rank(*args) for rank in ranks]))

    def __call__(self, params: Floats, constants: Floats) -> Expansion:
        count = len(params)
        padding = ((0, (1 << max(count - 1, 63).bit_length()) - count), (0, 0))
        with jax.enable_x64(True):
            results = self._compiled(np.pad(params, padding), np.pad(constants, padding))
            arrays = [np.array(result)[:count] for result in results]
        empty = [np.empty((*arrays[0].shape, *[0] * rank)) for rank in range(len(arrays), 3)]
        return Expansion(*arrays, *empty)
