"""Tables: long constant vectors, whose sums stay loops instead of being unrolled.

An array that is computed from a table has one axis of the table's size, and repeats a single node
along it. Any use that this form cannot represent has the tables of one size unrolled. Of two nested
sums, as in the quadrature of a density that holds a sum itself, the longer stays a loop.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.symbolic.graph import Node, ancestors, substitute
from jaxvol_kernels.symbolic.primitives import REDUCTIONS

Nodes = NDArray[np.object_]

MIN_SIZE = 12


class MustUnrollError(Exception):
    """These arrays use tables other than in sums of elementwise terms. The shortest must go."""

    def __init__(self, arrays: Sequence[Nodes]) -> None:
        self.size = min(_sizes(arrays))


def _size(node: Node) -> int:
    while not node.entries:
        node = next(arg for arg in node.args if arg.per_entry)
    return len(node.entries)


def _sizes(arrays: Sequence[Nodes]) -> set[int]:
    nodes: set[Node] = {node for array in arrays for node in array.ravel().tolist()}
    return {_size(node) for node in nodes if node.per_entry}


def require_none(arrays: Sequence[Nodes]) -> None:
    if _sizes(arrays):
        raise MustUnrollError(arrays)


def require_one_size(arrays: Sequence[Nodes]) -> None:
    if len(_sizes(arrays)) > 1:
        raise MustUnrollError(arrays)


def axis_of(array: Nodes) -> int:
    """Return the axis along which an array runs through its table."""
    sizes = _sizes([array])
    if len(sizes) > 1 or array.shape.count(min(sizes)) != 1:
        raise MustUnrollError([array])
    return int(array.shape.index(min(sizes)))


def checked(array: Nodes) -> Nodes:
    """Return the array, unless it uses a table in a way that repeated nodes cannot represent."""
    if _sizes([array]) and (array != array.take([0], axis_of(array))).any():
        raise MustUnrollError([array])
    return array


def are_left_alone(primitive: str, params: Mapping[str, Any], args: Sequence[Nodes]) -> bool:
    """Return whether a primitive keeps the table's axis whole, and acts on the others only."""
    first = args[0]
    if not _sizes([first]) or _sizes(args[1:]):
        return False
    axis = axis_of(first)
    if primitive in REDUCTIONS:
        return axis not in params["axes"]
    if primitive == "dot_general":
        (contracted, _), (batched, _) = params["dimension_numbers"]
        return axis not in contracted and not batched
    if primitive == "slice":
        span = params["limit_indices"][axis] - params["start_indices"][axis]
        return bool(span == first.shape[axis]) and not params["strides"]
    return primitive in ("broadcast_in_dim", "squeeze", "transpose")


def unrolled(vector: Nodes) -> Nodes:
    """Return a vector with a node for each entry of any table that it uses."""
    if not _sizes([vector]):
        return vector
    term = vector[0]
    shared = {node: node for node in ancestors([term]) if not node.per_entry}
    used = [node for node in ancestors([term], shared) if node.entries]

    def entry(index: int) -> Node:
        values = {table: term.graph.constant(table.entries[index]) for table in used}
        return substitute([term], shared | values, term.graph)[0]

    return np.array([entry(index) for index in range(len(vector))], dtype=object)
