"""Running programs and routines on a device, with one thread for each series."""

import itertools
import threading
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxvol_kernels.engine import Batch, Order
from jaxvol_kernels.fused import FusedEngine, signature_of
from jaxvol_kernels.gpu.device import Device, timed
from jaxvol_kernels.gpu.devices import find_devices
from jaxvol_kernels.gpu.kernels import Kernel, Totalled, program_kernel, routine_kernel
from jaxvol_kernels.gpu.memory import Block, DeviceArray, resident
from jaxvol_kernels.gpu.program_code import CONTEXT
from jaxvol_kernels.gpu.sources import Header
from jaxvol_kernels.native.batch import run_batch, through_totals
from jaxvol_kernels.panel import Floats, Indices, Panel, packed_offsets, require_array
from jaxvol_kernels.pointwise import Pointwise
from jaxvol_kernels.recursion import Recursion
from jaxvol_kernels.routines.arguments import Argument, Subroutine, members_of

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
        source = Totalled(recursion, signature_of(params, panel), order, False)
        kernel = program_kernel(self.device, source)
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
        source = Totalled(recursion, signature_of(params, panel), None, False)
        kernel = program_kernel(self.device, source)
        require_array("out", out, np.float64, (len(panel.rows), kernel.sizes[0].outputs))
        if not isinstance(out, DeviceArray):
            raise TypeError("out must come from the engine's empty.")
        return self._run_program(kernel, params, panel, out, panel.offsets, panel.stride)

    def _run_program(
        self, kernel: Kernel, params: Floats, panel: Panel, paths: Any, starts: Indices, stride: int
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
            if isinstance(source, Totalled):
                arrays += self.place(panel.rows), panel.offsets, panel.lengths
            context = dict(zip(CONTEXT, map(block.address_of, arrays), strict=False))
            context |= {"n_rows": len(panel.rows), "stride": panel.stride}
            return distinct.index(source), block.add([context.get(x, 0) for x in CONTEXT]), 1

        argument = Argument(batch.work, block.address_of, bind)
        local_words = batch.scratch if batch.scratch <= _MAX_LOCAL_WORDS else 0
        kernel = routine_kernel(device, batch.routine, argument.layout, distinct, local_words)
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
        kernel: Kernel,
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
            first += 0 if outcome.paused else at_once
            if first < count:
                block.write_header(header._replace(first=first))

    @property
    def _words_per_launch(self) -> int:
        return int(_SHARE_PER_LAUNCH * self._memory / 8)

    def _source_of(self, subroutine: Subroutine) -> Totalled | Pointwise:
        if isinstance(subroutine.source, Pointwise):
            return subroutine.source
        recursion, order = subroutine.source
        signature = signature_of(subroutine.params, subroutine.panel)
        return Totalled(recursion, signature, order, subroutine.in_float32)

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
