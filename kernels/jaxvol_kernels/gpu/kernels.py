"""Compiling kernels for a device, through the cache of machine code."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxvol_kernels.engine import Order
from jaxvol_kernels.gpu.device import Device, timed
from jaxvol_kernels.gpu.sources import Callee, program_source, routine_source
from jaxvol_kernels.native import cache
from jaxvol_kernels.pointwise import Pointwise
from jaxvol_kernels.recursion import Recursion, Signature
from jaxvol_kernels.routines.instructions import Layout
from jaxvol_kernels.sizes import Sizes
from jaxvol_kernels.source_keys import source_key
from jaxvol_kernels.symbolic.program import Program, build_program
from jaxvol_kernels.threads import interruptibly, locked_cache

_built = locked_cache(build_program)


class Totalled(NamedTuple):
    """A recursion's program for the totals up to `order`, or with None for the paths."""

    recursion: Recursion
    signature: Signature
    order: Order | None
    single: bool

    def program(self) -> Program:
        return _built(self.recursion, self.signature, self.order)


class Kernel(NamedTuple):
    """What a device launches, and the sizes of the programs in it."""

    function: object
    sizes: list[Sizes]


@locked_cache
def program_kernel(device: Device, source: Totalled) -> Kernel:
    def write(callees: list[Callee]) -> str:
        return program_source(callees[0].program, single=source.single)

    return _kernel(device, "program", (source,), write)


@locked_cache
def routine_kernel(
    device: Device,
    routine: Callable[..., int],
    layout: Layout,
    sources: tuple[Totalled | Pointwise, ...],
    local_words: int,
) -> Kernel:
    def write(callees: list[Callee]) -> str:
        return routine_source(routine, layout, callees, local_words)

    return _kernel(device, (routine, layout, local_words), sources, write)


def _kernel(
    device: Device,
    name: object,
    sources: tuple[Totalled | Pointwise, ...],
    write: Callable[[list[Callee]], str],
) -> Kernel:
    """Look for the code by what it is made from, so as to trace nothing, and then by its text."""

    def build() -> bytes:
        callees = [Callee(x.program(), isinstance(x, Totalled) and x.single) for x in sources]
        text = write(callees)
        code = cache.remembered(
            f"{device.compiler}\n{text}", lambda: interruptibly(lambda: device.compile(text))
        )
        return json.dumps([Sizes.of(callee.program) for callee in callees]).encode() + b"\n" + code

    with timed("compiling"):
        keys: list[Any] = [x.key if isinstance(x, Pointwise) else x for x in sources]
        key = None if None in keys else source_key(device.compiler, name, keys)
        header, _, code = cache.remembered(key, build).partition(b"\n")
        return Kernel(device.load(code), [Sizes(*sizes) for sizes in json.loads(header)])
