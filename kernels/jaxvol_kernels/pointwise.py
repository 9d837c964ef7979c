"""Small JAX functions, with no loop over time, and their derivatives on batches of any size."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.native.kernel import Kernel
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats
from jaxvol_kernels.recursion import Scalars
from jaxvol_kernels.symbolic.autodiff import Autodiff
from jaxvol_kernels.symbolic.graph import Graph, Node, ancestors
from jaxvol_kernels.symbolic.operations import OPERATIONS
from jaxvol_kernels.symbolic.program import Program
from jaxvol_kernels.symbolic.tracing import UnsupportedOperationError, flatten, trace

Function = Callable[[Scalars, Scalars], Sequence[Any]]

_MAX_INTERPRETED_NODES = 100


class Expansion(NamedTuple):
    """Value (batch x output), Jacobian and Hessian. Those beyond the order are empty."""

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
            self._evaluate = _SymbolicEvaluator(function, n_params, n_constants, order)
        except UnsupportedOperationError:
            self._evaluate = _XlaEvaluator(function, order)

    def __call__(self, params: Floats, constants: Floats) -> Expansion:
        return self._evaluate(params, constants)


class _SymbolicEvaluator:
    def __init__(self, function: Function, n_params: int, n_constants: int, order: int) -> None:
        graph = Graph()
        params, constants = graph.variables(n_params), graph.variables(n_constants)
        outputs = flatten(trace(graph, function, params, constants))
        autodiff, zero = Autodiff(graph, params, order), graph.constant(0.0)
        sensitivities = [{(): output, **autodiff.sensitivity(output)} for output in outputs]
        results: list[Node] = []
        self._parts = []
        for rank in range(3):
            size, first = n_params if rank <= order else 0, len(results)
            keys = [tuple(sorted(key)) for key in product(range(size), repeat=rank)]
            results += [derivatives.get(key, zero) for derivatives in sensitivities for key in keys]
            self._parts.append((slice(first, len(results)), (len(outputs), *[size] * rank)))

        program, steps = Program(params, constants, [], results), ancestors(results)
        self._evaluate: Callable[[Floats, Floats], Floats]
        if len(steps) > _MAX_INTERPRETED_NODES or any(node.per_entry for node in steps):
            target = Target.host()
            self._evaluate = Kernel(program, target.register_lanes, target).evaluate
        else:
            self._evaluate = _NumpyInterpreter(program)

    def __call__(self, params: Floats, constants: Floats) -> Expansion:
        results = self._evaluate(np.asarray(params, np.float64), np.asarray(constants, np.float64))
        count = len(results)
        return Expansion(*[results[:, part].reshape(count, *shape) for part, shape in self._parts])


class _NumpyInterpreter:
    """Runs a program that has no loop, with one NumPy call for each operation."""

    def __init__(self, program: Program) -> None:
        nodes = ancestors(program.results)
        literals = [node for node in nodes if node.value is not None]
        steps = [node for node in nodes if node.args]
        in_order = [*program.params, *program.constants, *literals, *steps]
        slots = {node: slot for slot, node in enumerate(in_order)}
        self._literals = [np.float64(node.value) for node in literals]
        self._steps = [(OPERATIONS[n.op].in_numpy, [slots[arg] for arg in n.args]) for n in steps]
        self._constant_results = np.array([[node.value or 0.0 for node in program.results]])
        columns = enumerate(program.results)
        self._computed = [(column, slots[node]) for column, node in columns if node.value is None]

    @np.errstate(all="ignore")
    def __call__(self, params: Floats, constants: Floats) -> Floats:
        values = [*params.T, *constants.T, *self._literals]
        for evaluate, arguments in self._steps:
            values.append(evaluate(*map(values.__getitem__, arguments)))
        results = self._constant_results.repeat(len(params), axis=0)
        for column, slot in self._computed:
            results[:, column] = values[slot]
        return results


class _XlaEvaluator:
    def __init__(self, function: Function, order: int) -> None:
        def stacked(params: jax.Array, constants: jax.Array) -> jax.Array:
            return jnp.asarray(function(tuple(params), tuple(constants)))

        ranks = [stacked, jax.jacfwd(stacked), jax.jacfwd(jax.jacfwd(stacked))][: order + 1]
        self._compiled = jax.jit(jax.vmap(lambda *args: [rank(*args) for rank in ranks]))

    def __call__(self, params: Floats, constants: Floats) -> Expansion:
        require_xla()
        count = len(params)
        padding = ((0, (1 << max(count - 1, 63).bit_length()) - count), (0, 0))
        with jax.enable_x64(True):
            results = self._compiled(np.pad(params, padding), np.pad(constants, padding))
            arrays = [np.array(result)[:count] for result in results]
        empty = [np.empty((*arrays[0].shape, *[0] * rank)) for rank in range(len(arrays), 3)]
        return Expansion(*arrays, *empty)
