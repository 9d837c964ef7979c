"""Compiling programs and routines for a device, and running them with a thread for each series."""

import itertools
import json
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxvol_kernels.engine import Batch, Order
from jaxvol_kernels.fused import FusedEngine, Sizes, signature_of
from jaxvol_kernels.gpu.device import Block, Device, DeviceArray, resident, timed
from jaxvol_kernels.gpu.devices import find_devices
from jaxvol_kernels.gpu.sources import CONTEXT, Callee, Header, program_source, routine_source
from jaxvol_kernels.native import cache
from jaxvol_kernels.native.batch import run_batch, through_totals
from jaxvol_kernels.panel import Floats, Indices, Panel, packed_offsets, require_array
from jaxvol_kernels.pointwise import Pointwise
from jaxvol_kernels.recursion import Recursion, Signature
from jaxvol_kernels.routines.instructions import Argument, Layout, Subroutine, members_of
from jaxvol_kernels.source_keys import source_key
from jaxvol_kernels.symbolic.program import Program, build_program
from jaxvol_kernels.threads import interruptibly, locked_cache

_cached_program = locked_cache(build_program)

# A chunk's rows are held as they came and standardised, beside draws, screening and the searches.
_BYTES_PER_ROW = 96
# Enough series to fill the largest card several times over.
_MAX_ROWS = 1 << 28
# Of the free memory, for the outputs or the stacks of one launch.
_SHARE_PER_LAUNCH = 0.25
# A card sets this much aside for every thread that it could run, so larger stacks lie elsewhere.
_MAX_LOCAL_WORDS = 1_536
# Under a watchdog: a thread's operations in a launch. A consumer card takes some 0.3 s for them.
_ALLOWANCE = 20_000_000

_turns = itertools.count()
_this_thread = threading.local()


class _RecursionSource(NamedTuple):
    """A recursion's program for the totals up to `order`, or with None for the paths."""

    recursion: Recursion
    signature: Signature
    order: Order | None
    single: bool

    def program(self) -> Program:
        return _cached_program(self.recursion, self.signature, self.order)


class _Kernel(NamedTuple):
    """What a device launches, and the sizes of the programs in it."""

    function: object
    sizes: list[Sizes]


@locked_cache
def _program_kernel(
    device: Device, recursion: Recursion, signature: Signature, order: Order | None
) -> _Kernel:
    def write(callees: list[Callee]) -> str:
        return program_source(callees[0].program, single=False)

    return _kernel(
        device, "program", (_RecursionSource(recursion, signature, order, False),), write
    )


@locked_cache
def _routine_kernel(
    device: Device,
    routine: Callable[..., int],
    layout: Layout,
    sources: tuple[_RecursionSource | Pointwise, ...],
    local_words: int,
) -> _Kernel:
    def write(callees: list[Callee]) -> str:
        return routine_source(routine, layout, callees, local_words)

    return _kernel(device, (routine, layout, local_words), sources, write)


def _kernel(
    device: Device,
    name: object,
    sources: tuple[_RecursionSource | Pointwise, ...],
    write: Callable[[list[Callee]], str],
) -> _Kernel:
    """Look for the code by what it is made from, so as to trace nothing, and then by its text."""

    def build() -> bytes:
        callees = [
            Callee(x.program(), isinstance(x, _RecursionSource) and x.single) for x in sources
        ]
        text = write(callees)
        code = cache.remembered(
            f"{device.compiler}\n{text}", lambda: interruptibly(lambda: device.compile(text))
        )
        return json.dumps([Sizes.of(callee.program) for callee in callees]).encode() + b"\n" + code

    with timed("compiling"):
        keys: list[Any] = [x.key if isinstance(x, Pointwise) else x for x in sources]
        key = None if None in keys else source_key(device.compiler, name, keys)
        header, _, code = cache.remembered(key, build).partition(b"\n")
        return _Kernel(device.load(code), [Sizes(*sizes) for sizes in json.loads(header)])


class GpuEngine(FusedEngine):
    """Raises `NoDeviceError` if there is nothing to run on.

    Each calling thread keeps to one of the devices, which are handed out in turn.
    """

    name = "gpu"
    concurrent = False
    starts_in_float32 = True
    tile = 32

    def __init__(self, devices: tuple[Device, ...] | None = None) -> None:
        self.devices = devices or find_devices()
        self.n_devices = len(self.devices)

    def __reduce__(self) -> tuple[type["GpuEngine"], tuple[()]]:
        return GpuEngine, ()

    @cached_property
    def _memory(self) -> int:
        """What was free when first asked, which is the first use of a card."""
        return min(device.free_memory() for device in self.devices)

    @property
    def capacity(self) -> int:
        return min(max(self._memory // _BYTES_PER_ROW, 1), _MAX_ROWS)

    @property
    def device(self) -> Device:
        """The device of the calling thread."""
        if not hasattr(_this_thread, "turn"):
            _this_thread.turn = next(_turns)
        return self.devices[_this_thread.turn % len(self.devices)]

    def empty(self, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
        return DeviceArray(self.device, shape, dtype)

    def missing(self, shape: tuple[int, ...]) -> Any:
        array = DeviceArray(self.device, shape)
        array.fill_with_nan()
        return array

    def place(self, array: Any) -> Any:
        return resident(array, self.device)

    def _run(
        self, recursion: Recursion, params: Floats, panel: Panel, order: Order | None
    ) -> tuple[Floats, Floats]:
        kernel = _program_kernel(self.device, recursion, signature_of(params, panel), order)
        sizes, rows = kernel.sizes[0], int(panel.lengths.sum())
        words = rows * sizes.outputs + len(panel) * sizes.results
        if len(panel) > 1 and words > self._words_per_launch:
            halves = slice(len(panel) // 2), slice(len(panel) // 2, None)
            parts = [self._run(recursion, params[x], panel.take(x), order) for x in halves]
            return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])
        panel.check_extents()  # Where a series' outputs go depends on the other lengths.
        paths = self.empty((rows, sizes.outputs))
        results = self._run_program(kernel, params, panel, paths, packed_offsets(panel.lengths), 1)
        return np.asarray(results), np.asarray(paths)

    def write_paths(self, recursion: Recursion, params: Floats, panel: Panel, out: Any) -> Any:
        kernel = _program_kernel(self.device, recursion, signature_of(params, panel), None)
        require_array("out", out, np.float64, (len(panel.rows), kernel.sizes[0].outputs))
        if not isinstance(out, DeviceArray):
            raise TypeError("out must come from the engine's empty.")
        return self._run_program(kernel, params, panel, out, panel.offsets, panel.stride)

    def _run_program(
        self,
        kernel: _Kernel,
        params: Floats,
        panel: Panel,
        paths: Any,
        starts: Indices,
        stride: int,
    ) -> Any:
        block, results = Block(self.device), self.empty((len(panel), kernel.sizes[0].results))
        kernel.sizes[0].check(params, panel, results)
        rows = self.place(panel.rows)
        arrays = params, panel.constants, results, rows, panel.offsets, panel.lengths, paths, starts
        words = [*map(block.address_of, arrays), len(rows), panel.stride, stride]
        self._launch("recursion", kernel, block, Header(), words, len(panel), len(panel))
        return results

    def run(self, batch: Batch) -> None:
        subroutines = [x for x in members_of(batch.work) if isinstance(x, Subroutine)]
        if not all(map(_is_renderable, subroutines)):
            self._run_on_host(batch)
            return
        if not (count := len(batch.rows)):
            return
        device, sources = self.device, [self._source_of(x) for x in subroutines]
        block, distinct = Block(device), tuple(dict.fromkeys(sources))

        def bind(subroutine: Subroutine) -> tuple[int, int, int]:
            source, panel = self._source_of(subroutine), subroutine.panel
            arrays: list[Any] = [subroutine.params, panel.constants, subroutine.results]
            if isinstance(source, _RecursionSource):
                arrays += self.place(panel.rows), panel.offsets, panel.lengths
            context = dict(zip(CONTEXT, map(block.address_of, arrays), strict=False))
            context |= {"n_rows": len(panel.rows), "stride": panel.stride}
            return distinct.index(source), block.add([context.get(x, 0) for x in CONTEXT]), 1

        argument = Argument(batch.work, block.address_of, bind)
        local_words = batch.scratch if batch.scratch <= _MAX_LOCAL_WORDS else 0
        kernel = _routine_kernel(device, batch.routine, argument.layout, distinct, local_words)
        for subroutine, source in zip(subroutines, sources, strict=True):
            sizes = kernel.sizes[distinct.index(source)]
            sizes.check(subroutine.params, subroutine.panel, subroutine.results)

        global_words = batch.scratch - local_words
        at_once = min(max(self._words_per_launch // max(global_words, 1), 1), count)
        stacks = self.empty((at_once, global_words))
        header = Header(stacks=stacks.address, stack_size=batch.scratch)
        if batch.resumable and device.max_threads:
            header = header._replace(allowance=_ALLOWANCE)
        name = batch.routine.__name__.lstrip("_")
        self._launch(name, kernel, block, header, argument.words, count, at_once)

    def _launch(
        self,
        name: str,
        kernel: _Kernel,
        block: Block,
        header: Header,
        words: list[int],
        count: int,
        at_once: int,
    ) -> None:
        """Run `count` items, up to `at_once` in a launch, which is repeated while any is paused."""
        device, address = self.device, block.upload(header, words)
        at_once, first = min(at_once, device.max_threads or count), 0
        while first < count:
            with timed("kernels"), timed(f"kernel: {name}"):
                device.launch(kernel.function, address, min(at_once, count - first))
            outcome = block.read_header()
            if outcome.overflowed:
                raise RuntimeError(
                    f"{name} needs more than its {header.stack_size} words of stack."
                )
            if outcome.failed:
                raise ValueError("offsets and lengths must stay within the rows.")
            if not outcome.paused:
                first += at_once
            if first < count:
                block.write_header(header._replace(first=first))

    @property
    def _words_per_launch(self) -> int:
        return int(_SHARE_PER_LAUNCH * self._memory / 8)

    def _source_of(self, subroutine: Subroutine) -> _RecursionSource | Pointwise:
        if isinstance(subroutine.source, Pointwise):
            return subroutine.source
        recursion, order = subroutine.source
        signature = signature_of(subroutine.params, subroutine.panel)
        return _RecursionSource(recursion, signature, order, subroutine.in_float32)

    def _run_on_host(self, batch: Batch) -> None:
        """Run a routine that calls Python. Its recursions still run on the device."""
        copies: dict[DeviceArray, Floats] = {}

        def fetched(value: Any) -> Any:
            if isinstance(value, DeviceArray):
                if value not in copies:
                    copies[value] = np.asarray(value)
                return copies[value]
            if isinstance(value, Subroutine):
                return replace(value, params=fetched(value.params), results=fetched(value.results))
            return type(value)(*map(fetched, value)) if isinstance(value, tuple) else value

        run_batch(batch._replace(work=fetched(batch.work)), partial(through_totals, self), 1)
        for array, copy in copies.items():
            array.assign(copy)


def _is_renderable(subroutine: Subroutine) -> bool:
    source = subroutine.source
    return isinstance(source, tuple) or (isinstance(source, Pointwise) and bool(source.kernel))
