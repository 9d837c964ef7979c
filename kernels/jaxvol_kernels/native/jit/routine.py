"""Calling compiled Python loops, for small arrays on which NumPy's call overhead would dominate."""

import ctypes
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from jaxvol_kernels.native.builder import float_bits
from jaxvol_kernels.native.jit import scalar_code as ir
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import address_of
from jaxvol_kernels.threads import locked_cache

_IR_TYPES = {np.dtype(np.float64): ir.FLOAT, np.dtype(np.int64): ir.INTEGER}


def compiled(function: Callable[..., int], first: tuple[Any, ...]) -> Callable[[int, int], int]:
    """Return `function(first, a, b)` as a function of the two integers, which releases the GIL.

    `first` is a named tuple of numbers, of arrays, and of more such tuples. Its types are checked,
    but the function must keep its indices in range. `scalar_code` defines the subset.
    """
    words: list[int] = []
    native = _compile(function, _layout(first, words))
    block = (ctypes.c_int64 * len(words))(*words)

    def call(a: int, b: int, keep_alive: object = first) -> int:
        return native(block, a, b)

    return call


def _layout(struct: Any, words: list[int]) -> tuple[Any, ...]:
    """Return a named tuple's class and its members' types, and add what they pass to `words`."""
    layout = [type(struct)]
    for value in struct:
        if isinstance(value, np.ndarray):
            flags, dtype = value.flags, _IR_TYPES.get(value.dtype)
            if not (dtype and flags.c_contiguous and flags.aligned and value.ndim):
                raise TypeError("Compiled code takes C-contiguous arrays of float64 or int64.")
            words += address_of(value), *value.shape
            member: Any = dtype, value.ndim
        elif isinstance(value, tuple):
            member = _layout(value, words)
        else:
            member = ir.FLOAT if isinstance(value, float) else ir.INTEGER, 0
            words.append(float_bits(value) if isinstance(value, float) else int(value))
        layout.append(member)
    return tuple(layout)


def _as_value(layout: tuple[Any, ...]) -> ir.Value:
    dtype, *members = layout
    if isinstance(dtype, type):
        return dict(zip(dtype._fields, map(_as_value, members), strict=True))  # type: ignore[attr-defined]
    return ir.Array(dtype, "", ("",) * members[0]) if members[0] else ir.ScalarValue(dtype, "")


@locked_cache
def _compile(function: Callable[..., int], layout: tuple[Any, ...]) -> Callable[..., int]:
    module = ir.Module()
    first = ir.renamed(_as_value(layout), (f"%word{number}" for number in count()))
    arguments = [first, ir.ScalarValue(ir.INTEGER, "%a"), ir.ScalarValue(ir.INTEGER, "%b")]
    dtype, name = module.specialise(function, arguments)
    if dtype != ir.INTEGER:
        raise TypeError(f"{function.__name__} must return an integer.")
    lines = [*module.lines, "define i64 @kernel(ptr %block, i64 %a, i64 %b) nounwind {"]
    for number, word in enumerate(ir.abi_words(first)):
        lines.append(f"%at{number} = getelementptr i64, ptr %block, i64 {number}")
        lines.append(f"{word.name} = load {word.dtype}, ptr %at{number}")
    passed = ", ".join(str(word) for argument in arguments for word in ir.abi_words(argument))
    lines += [f"%result = call i64 {name}({passed})", "ret i64 %result", "}"]
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    return Target.host().load("\n".join(lines), signature, promote_allocas=True)
