"""The commonest primitives that only move elements, in NumPy.

JAX could evaluate them too, but compiles for each new shape, which would take most of a trace.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = Sequence[NDArray[Any]]


def _slice(args: Arrays, params: Mapping[str, Any]) -> NDArray[Any]:
    strides = params["strides"] or [1] * args[0].ndim
    return args[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _broadcast(args: Arrays, params: Mapping[str, Any]) -> NDArray[Any]:
    sizes = dict(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(len(params["shape"]))]
    return np.broadcast_to(args[0].reshape(shape), params["shape"])


def _reshape(args: Arrays, params: Mapping[str, Any]) -> NDArray[Any]:
    order = params["dimensions"] or range(args[0].ndim)
    return args[0].transpose(tuple(order)).reshape(params["new_sizes"])


IN_NUMPY: dict[str, Callable[[Arrays, Mapping[str, Any]], NDArray[Any]]] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda args, params: args[0].squeeze(tuple(params["dimensions"])),
    "transpose": lambda args, params: args[0].transpose(params["permutation"]),
    "concatenate": lambda args, params: np.concatenate(args, params["dimension"]),
    "stack": lambda args, params: np.stack(args, params["axis"]),
}
