"""Tracing a JAX function and scalarising its jaxpr: an array becomes a NumPy array of nodes.

A long constant vector becomes a *table*, whose sums stay loops instead of being unrolled. An array
that is computed from a table has one axis of the table's size, and repeats a single node along it.
Any use that this form cannot represent has the tables of one size unrolled. Of two nested sums, as
in the quadrature of a density that holds a sum itself, the longer stays a loop.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from numpy.typing import ArrayLike, NDArray

from jaxvol_kernels.engine import UnsupportedOperationError
from jaxvol_kernels.forks import jax_on_cpu, require_xla
from jaxvol_kernels.recursion import PyTree
from jaxvol_kernels.symbolic import primitives
from jaxvol_kernels.symbolic.graph import Graph, Node, ancestors, substitute
from jaxvol_kernels.symbolic.primitives import with_true_quotients

Nodes = NDArray[np.object_]

_MIN_TABLE_SIZE = 12

# A `JaxprEqn`, whose annotations omit the shape and dtype of its operands.
_Equation = Any

# Other primitives that only move elements, each with its data operands. The rest are indices.
_DATA_MOVEMENT = {
    **dict.fromkeys(("rev", "dynamic_slice", "gather", "split", "unstack", "tile"), slice(1)),
    "pad": slice(None),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}


class _MustUnrollError(Exception):
    """These arrays use tables other than in sums of elementwise terms. The shortest is unrolled."""

    def __init__(self, arrays: Sequence[Nodes]) -> None:
        self.size = min(_table_sizes(arrays))


def _table_size(node: Node) -> int:
    while not node.entries:
        node = next(arg for arg in node.args if arg.per_entry)
    return len(node.entries)


def _table_sizes(arrays: Sequence[Nodes]) -> set[int]:
    nodes: set[Node] = {node for array in arrays for node in array.ravel().tolist()}
    return {_table_size(node) for node in nodes if node.per_entry}


def _require_no_tables(arrays: Sequence[Nodes]) -> None:
    if _table_sizes(arrays):
        raise _MustUnrollError(arrays)


def _require_one_table_size(arrays: Sequence[Nodes]) -> None:
    if len(_table_sizes(arrays)) > 1:
        raise _MustUnrollError(arrays)


def _table_axis(array: Nodes) -> int:
    """Return the axis along which an array runs through its table."""
    sizes = _table_sizes([array])
    if len(sizes) > 1 or array.shape.count(min(sizes)) != 1:
        raise _MustUnrollError([array])
    return int(array.shape.index(min(sizes)))


def _checked_tables(array: Nodes) -> Nodes:
    """Return the array, unless it uses a table in a way that repeated nodes cannot represent."""
    if _table_sizes([array]) and (array != array.take([0], _table_axis(array))).any():
        raise _MustUnrollError([array])
    return array


def _leaves_table_axis_alone(
    primitive: str, params: Mapping[str, Any], args: Sequence[Nodes]
) -> bool:
    """Return whether a primitive keeps the table's axis whole, and acts on the others only."""
    first = args[0]
    if not _table_sizes([first]) or _table_sizes(args[1:]):
        return False
    axis = _table_axis(first)
    if primitive in primitives.REDUCTIONS:
        return axis not in params["axes"]
    if primitive == "dot_general":
        (contracted, _), (batched, _) = params["dimension_numbers"]
        return axis not in contracted and not batched
    if primitive == "slice":
        span = params["limit_indices"][axis] - params["start_indices"][axis]
        return bool(span == first.shape[axis]) and not params["strides"]
    return primitive in ("broadcast_in_dim", "squeeze", "transpose")


def _unrolled_vector(vector: Nodes) -> Nodes:
    """Return a vector with a node for each entry of any table that it uses."""
    if not _table_sizes([vector]):
        return vector
    term = vector[0]
    shared = {node: node for node in ancestors([term]) if not node.per_entry}
    used = [node for node in ancestors([term], shared) if node.entries]

    def entry(index: int) -> Node:
        values = {table: term.graph.constant(table.entries[index]) for table in used}
        return substitute([term], shared | values, term.graph)[0]

    return np.array([entry(index) for index in range(len(vector))], dtype=object)


def trace(graph: Graph, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call `function` on pytrees of nodes. In the result every leaf is an array of nodes."""
    leaves = [np.asarray(leaf, dtype=object) for leaf in jax.tree.leaves(args)]
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.float64), args)
    with jax_on_cpu():
        jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*shapes)
        unrolled: set[int] = set()
        while True:
            try:
                outputs = _JaxprInterpreter(graph, order=2, unrolled=unrolled).run(jaxpr, leaves)
                _require_no_tables(outputs)
                break
            except _MustUnrollError as error:
                unrolled.add(error.size)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def flatten(tree: PyTree) -> list[Node]:
    """Return every node in a pytree of arrays of nodes."""
    return [node for leaf in jax.tree.leaves(tree) for node in np.ravel(leaf)]


def elementwise(function: Callable[..., Node], *operands: Any, memoise: bool = True) -> Nodes:
    """Apply `function` to each element. With `memoise`, equal elements share one result."""
    ufunc = np.frompyfunc(cache(function) if memoise else function, len(operands), 1)
    with np.errstate(all="ignore"):  # Folding constants may overflow, as silently as JAX would.
        return np.asarray(ufunc(*operands), dtype=object)


class _JaxprInterpreter:
    """Evaluates jaxprs on nodes, with derivatives that are exact up to `order`.

    A long constant vector becomes a table, unless its size is among those that are `unrolled`.
    """

    def __init__(self, graph: Graph, order: int, unrolled: set[int]) -> None:
        self._unrolled = unrolled
        self._graph = graph
        self._order = order

    def run(self, closed: ClosedJaxpr, args: Sequence[Nodes]) -> list[Nodes]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.constvars, map(self._constants, closed.consts), strict=True))
        values.update(zip(jaxpr.invars, args, strict=True))

        def read(atom: Any) -> Nodes:
            return self._constants(atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _suits_a_table(self, array: NDArray[Any]) -> bool:
        return (
            array.ndim == 1 and len(array) >= _MIN_TABLE_SIZE and len(array) not in self._unrolled
        )

    def _constants(self, array: ArrayLike) -> Nodes:
        if np.iscomplexobj(array):
            raise UnsupportedOperationError("arithmetic on complex numbers")
        values = np.asarray(array, dtype=np.float64)
        if self._suits_a_table(values):
            return np.full(len(values), self._graph.table(tuple(values.tolist())), dtype=object)
        with np.errstate(invalid="ignore"):
            return elementwise(self._graph.constant, values)

    def _apply(self, equation: _Equation, args: list[Nodes]) -> list[Nodes]:
        name, params = equation.primitive.name, equation.params
        if name == "bitcast_convert_type" or any(node.op == "bits" for node in flatten(args)):
            return [elementwise(partial(_bitwise_rule, equation), *args)]
        if name == "jit":
            return self.run(params["jaxpr"], args)
        if name == "custom_jvp_call":
            return self._custom_jvp(equation, args)
        if (dtype := _other_precision(equation)) is not None:
            if any(node.value is None for node in flatten(args)):
                _require_no_tables(args)
                raise UnsupportedOperationError(f"{name} in {dtype}")
            return [self._constants(result) for result in _bind(equation, args, {})]
        if (rule := _scalar_rule(equation)) is not None:
            truncates = name == "convert_element_type" and rule is primitives.truncate
            rule = with_true_quotients(name, rule, truncates=truncates)
            _require_one_table_size(args)
            return [_checked_tables(elementwise(rule, *args))]
        if not any(node.per_entry for node in flatten(args)):
            return list(map(self._as_table, self._rearrange(equation, args)))
        return self._on_tables(equation, args)

    def _as_table(self, array: Nodes) -> Nodes:
        """Constants that are put together in JAX, as by `linspace`, make a table too."""
        if self._suits_a_table(array) and all(node.value is not None for node in array):
            return self._constants([node.value for node in array])
        return array

    def _on_tables(self, equation: _Equation, args: list[Nodes]) -> list[Nodes]:
        """Apply a primitive that is not elementwise to arrays that use tables."""
        name, params, first = equation.primitive.name, equation.params, args[0]
        _require_one_table_size(args)
        if name == "reduce_sum" and _table_axis(first) in params["axes"]:
            axis = _table_axis(first)
            terms = first.take([0], axis)
            sums = elementwise(lambda x: self._graph.table_sum(x, first.shape[axis]), terms)
            return self._rearrange(equation, [sums])
        is_of_vectors = all(arg.ndim == 1 for arg in args)
        if name == "dot_general" and is_of_vectors and not equation.outvars[0].aval.ndim:
            term = _checked_tables(first * args[1])[0]
            return [np.asarray(self._graph.table_sum(term, len(first)), dtype=object)]
        if _leaves_table_axis_alone(name, params, args):
            return list(map(_checked_tables, self._rearrange(equation, args)))
        # The maximum is what `logsumexp` takes, beside a sum that can stay a loop.
        are_constants = all(x.value is not None or x.entries for x in flatten(args))
        if all(arg.ndim <= 1 for arg in args) and (are_constants or name == "reduce_max"):
            return self._apply(equation, list(map(_unrolled_vector, args)))
        raise _MustUnrollError(args)

    def _rearrange(self, equation: _Equation, args: list[Nodes]) -> list[Nodes]:
        """Apply a primitive that is not elementwise."""
        name, params = equation.primitive.name, equation.params
        if name in primitives.MOVEMENT:
            return [np.asarray(primitives.MOVEMENT[name](args, params), dtype=object)]
        if name in _DATA_MOVEMENT:
            return self._move_data(equation, args)
        if name in primitives.REDUCTIONS and args[0].size:
            return [_reduce(primitives.REDUCTIONS[name], args[0], params["axes"])]
        if name == "dot_general" and not params["dimension_numbers"][1][0]:
            return [np.tensordot(args[0], args[1], params["dimension_numbers"][0])]
        return [self._constants(result) for result in _bind(equation, args, {})]

    def _move_data(self, equation: _Equation, args: list[Nodes]) -> list[Nodes]:
        """Apply the primitive to the elements' indices, and gather the nodes by the result."""
        data_operands = _DATA_MOVEMENT[equation.primitive.name]
        moved = args[data_operands]
        pool = np.array([*flatten(moved), self._graph.constant(np.nan)], dtype=object)
        ends = np.cumsum([arg.size for arg in moved])
        indices = [
            np.arange(end - arg.size, end, dtype=np.float64).reshape(arg.shape)
            for end, arg in zip(ends, moved, strict=True)
        ]
        overrides = dict(zip(range(len(args))[data_operands], indices, strict=True))
        results = _bind(equation, args, overrides)
        # An index out of range gives NaN, which is the pool's last element.
        positions = [np.nan_to_num(result, nan=-1).astype(int) for result in results]
        return [np.asarray(pool[position], dtype=object) for position in positions]

    def _custom_jvp(self, equation: _Equation, args: list[Nodes]) -> list[Nodes]:
        """Honour `jax.custom_jvp`, through a surrogate that has the rule's derivatives."""
        values = self.run(equation.params["call_jaxpr"], args)
        if self._order == 0:
            return values
        avals = [atom.aval for atom in equation.invars]
        if any(aval.dtype != np.float64 for aval in avals):
            raise UnsupportedOperationError("custom_jvp with arguments that are not float64")
        lower = _JaxprInterpreter(self._graph, self._order - 1, self._unrolled)
        detached = [elementwise(primitives.ELEMENTWISE["stop_gradient"], arg) for arg in args]
        # Midpoint rule: the JVP there, along the displacement, is exact to second order.
        deltas = [elementwise(_displacement, *pair) for pair in zip(args, detached, strict=True)]
        midpoints = [
            elementwise(lambda x, delta: x + 0.5 * delta, *pair)
            for pair in zip(detached, deltas, strict=True)
        ]
        call = jaxpr_as_fun(_as_jaxpr(equation))
        jvp = jax.make_jaxpr(lambda x, dx: jax.jvp(call, x, dx)[1])(avals, avals)
        return [
            elementwise(lambda *pair: self._graph.apply("surrogate", *pair), value, tangent)
            for value, tangent in zip(values, lower.run(jvp, midpoints + deltas), strict=True)
        ]


def _other_precision(equation: _Equation) -> Any:
    """Return the type of any result that is complex or rounds otherwise than a double does."""
    dtypes = (atom.aval.dtype for atom in equation.outvars)
    return next((x for x in dtypes if jnp.issubdtype(x, jnp.inexact) and x != np.float64), None)


def _scalar_rule(equation: _Equation) -> Callable[..., Node] | None:
    name = equation.primitive.name
    kind = equation.outvars[0].aval.dtype.kind if equation.outvars else None
    if name == "integer_pow":
        return lambda x: primitives.integer_power(x, equation.params["y"])
    if name == "convert_element_type":
        if kind == "b":
            return lambda x: x.graph.apply("ne", x, 0.0)
        truncates = kind != "f" and equation.invars[0].aval.dtype.kind == "f"
        return primitives.truncate if truncates else primitives.ELEMENTWISE["copy"]
    if kind == "b" and name in primitives.LOGICAL:
        return primitives.LOGICAL[name]
    return None if name == "div" and kind != "f" else primitives.ELEMENTWISE.get(name)


def _bitwise_rule(equation: _Equation, x: Node, *rest: Node) -> Node:
    """Support one pattern only: a bitcast to int64, a constant mask, and a bitcast back."""
    name, result = equation.primitive.name, equation.outvars[0].aval.dtype
    if name == "bitcast_convert_type" and x.op == "bits" and result == np.float64:
        return x.args[0]
    if name == "bitcast_convert_type" and x.value is None and result == np.int64:
        return x.graph.apply("bits", x)
    mask = rest[0].value if name == "and" and x.op == "bits" else None
    if mask is not None and abs(mask) < 2**53:
        return x.graph.apply("bits", x.graph.apply("masked", x.args[0], rest[0]))
    raise UnsupportedOperationError("bitcast_convert_type")


def _displacement(node: Node, detached: Node) -> Node:
    return node - detached if node.value is None else node.graph.constant(0.0)


def _reduce(combine: Callable[..., Node], array: Nodes, axes: Sequence[int]) -> Nodes:
    for axis in sorted(axes, reverse=True):
        array = reduce(lambda a, b: elementwise(combine, a, b), np.moveaxis(array, axis, 0))
    return np.asarray(array, dtype=object)


def _bind(equation: _Equation, args: list[Nodes], overrides: dict[int, Any]) -> list[NDArray[Any]]:
    """Evaluate an equation in JAX. Operands that are not overridden must be constants."""
    require_xla()
    operands = dict(overrides)
    for position, (arg, atom) in enumerate(zip(args, equation.invars, strict=True)):
        if position not in operands:
            values = [node.value for node in flatten(arg)]
            if None in values:
                raise UnsupportedOperationError(equation.primitive.name)
            operands[position] = np.array(values).reshape(arg.shape).astype(atom.aval.dtype)
    results = equation.primitive.bind(*map(operands.get, range(len(args))), **equation.params)
    return [np.asarray(x) for x in (results if equation.primitive.multiple_results else [results])]


def _as_jaxpr(equation: _Equation) -> ClosedJaxpr:
    """Return a closed jaxpr of this one equation, with an input for each operand."""
    shell = jax.make_jaxpr(lambda *operands: ())(*(atom.aval for atom in equation.invars))
    only = equation.replace(invars=shell.jaxpr.invars)
    body = shell.jaxpr.replace(eqns=[only], outvars=equation.outvars)
    return ClosedJaxpr(body, ())
