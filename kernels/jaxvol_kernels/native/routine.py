"""Calling compiled Python loops, for small arrays on which NumPy's call overhead would dominate."""

import ctypes
import struct
from collections.abc import Callable
from typing import Any

from jaxvol_kernels.native import cache
from jaxvol_kernels.native.scalar_code import routine_ir
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import address_of
from jaxvol_kernels.routines.arguments import Argument, Subroutine
from jaxvol_kernels.routines.instructions import Layout
from jaxvol_kernels.routines.lowering import lower
from jaxvol_kernels.source_keys import source_key
from jaxvol_kernels.threads import interruptibly, locked_cache

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


def compiled(
    function: Callable[..., int],
    first: tuple[Any, ...],
    bind: Callable[[Subroutine], tuple[int, int, int]] | None = None,
) -> Callable[[int, int], int]:
    """Return `function(first, a, b)` as a function of the two integers, which releases the GIL.

    `first` is a named tuple of numbers, of arrays, and of more such tuples. Its types are checked,
    but the function must keep its indices in range. `routines.lowering` defines the subset.
    """
    argument = Argument(first, address_of, bind)
    native = _compile(function, argument.layout)
    block = struct.pack(f"{len(argument.words)}q", *argument.words)

    def call(a: int, b: int, keep_alive: object = (first, bind)) -> int:
        return native(block, a, b)

    return call


@locked_cache
def _compile(function: Callable[..., int], layout: Layout) -> Callable[..., int]:
    target = Target.host()

    def build() -> bytes:
        source = routine_ir(lower(function, layout))
        return interruptibly(lambda: target.object_code(source, optimise=True))

    code = cache.remembered(source_key(function, layout, target), build)
    return target.link(code, "kernel").function("kernel", _SIGNATURE)
