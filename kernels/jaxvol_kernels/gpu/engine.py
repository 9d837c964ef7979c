"""Running programs and routines with one thread for each series, across several devices."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxvol_kernels.engine import Batch, Order
from jaxvol_kernels.fused import FusedEngine, signature_of
from jaxvol_kernels.gpu import devices as runtime
from jaxvol_kernels.gpu.sources import STACK_OVERFLOW, Callee, program_source, routine_source
from jaxvol_kernels.native.batch import run_batch, through_totals
from jaxvol_kernels.native.kernel import partition
from jaxvol_kernels.panel import Floats, Indices, Panel, packed_offsets
from jaxvol_kernels.pointwise import Pointwise
from jaxvol_kernels.recursion import Recursion
from jaxvol_kernels.routines.arguments import Layout, Subroutine, layout_of, members_of
from jaxvol_kernels.sizes import Sizes
from jaxvol_kernels.symbolic.program import build_program
from jaxvol_kernels.threads import locked_cache

# A chunk's rows are held twice, raw and standardised, beside the searches and any paths.
_BYTES_PER_ROW = 128
# The host keeps several arrays of a chunk's size.
_MAX_ROWS = 1 << 26
# Of a device's memory, for the outputs or the stacks of one launch.
_SHARE_PER_LAUNCH = 0.25

_program = locked_cache(build_program)


class GpuEngine(FusedEngine):
    """Raises `NoDeviceError` if there is nothing to run on. A `single` one computes in float32."""

    name = "gpu"
    concurrent = False

    def __init__(self, single: bool = False, devices: tuple[Any, ...] | None = None) -> None:
        self._single, self.devices = single, devices or runtime.find_devices()
        self._memory = min(map(runtime.memory_of, self.devices))
        self.capacity = min(max(self._memory // _BYTES_PER_ROW, 1), _MAX_ROWS)
        self.starts_in_float32 = not single

    def __reduce__(self) -> tuple[type["GpuEngine"], tuple[bool]]:
        return GpuEngine, (self._single,)

    def in_float32(self) -> "GpuEngine":
        return GpuEngine(True, self.devices)

    def _run(
        self, recursion: Recursion, params: Floats, panel: Panel, order: Order | None
    ) -> tuple[Floats, Floats]:
        key = recursion, signature_of(params, panel), order
        kernel, sizes = _program_kernel(*key, self._single and order is not None)
        results = np.empty((len(panel), sizes.results))
        sizes.arrays(params, panel, results)
        panel.check_extents()
        ends = np.append(0, panel.lengths.cumsum())
        paths = np.empty((ends[-1], sizes.outputs))

        def start(device: Any, first: int, stop: int) -> Callable[[], None]:
            part, own = panel.take(slice(first, stop)), paths[ends[first] : ends[stop]]
            found = [runtime.allocate(x.size, device) for x in (results[first:stop], own)]
            given = params[first:stop], part.constants, part.offsets, part.lengths
            at, constants, offsets, lengths = (runtime.upload(x, device) for x in given)
            arrays = [
                at,
                constants,
                found[0],
                runtime.resident(panel.rows, device),
                offsets,
                lengths,
            ]
            arrays += found[1], runtime.upload(packed_offsets(part.lengths), device)
            block = runtime.upload(np.array([0, *(array.ptr for array in arrays)]), device)
            runtime.launch(kernel, block, stop - first, device)

            def fetch(keep_alive: object = (arrays, block)) -> None:
                results[first:stop] = runtime.download(found[0], results[first:stop])
                own[:] = runtime.download(found[1], own)

            return fetch

        words = sizes.outputs * panel.lengths + (sizes.params + sizes.constants + sizes.results)
        self._spread(start, panel.lengths, words)
        return results, paths

    def run(self, batch: Batch) -> None:
        subroutines = [x for x in members_of(batch.work) if isinstance(x, Subroutine)]
        if not all(map(_is_renderable, subroutines)):
            return run_batch(batch, partial(through_totals, self), 1)
        for subroutine in subroutines:
            subroutine.panel.check_extents()
        words = np.full(len(batch.rows), batch.scratch)
        return self._spread(partial(self._start_routine, batch), batch.rows, words)

    def _start_routine(
        self, batch: Batch, device: Any, first: int, stop: int
    ) -> Callable[[], None]:
        copies: dict[int, tuple[Any, Any]] = {}
        callees: dict[tuple[Any, ...], int] = {}

        def address(array: Any) -> int:
            if id(array) not in copies:
                copies[id(array)] = array, runtime.upload(array, device)
            return copies[id(array)][1].ptr

        def bind(subroutine: Subroutine) -> tuple[int, int, int]:
            source, params, panel, results, single = vars(subroutine).values()
            key = (
                (source,)
                if isinstance(source, Pointwise)
                else (*source, signature_of(params, panel))
            )
            key += (single or self._single,)
            Sizes.of(_callee(key).program).arrays(params, panel, results)
            words = [*map(address, (params, panel.constants, results))]
            words += runtime.resident(panel.rows, device).ptr, address(panel.offsets)
            context = np.array([*words, address(panel.lengths), 0, 0])
            return callees.setdefault(key, len(callees)), address(context), 1

        failure, stacks = (
            np.zeros(1, np.int64),
            runtime.allocate((stop - first) * batch.scratch, device),
        )
        words = [first, stacks.ptr, batch.scratch, address(failure)]
        layout = layout_of(batch.work, words, address, bind)
        block = runtime.upload(np.array([word % 2**64 for word in words], np.uint64), device)
        runtime.launch(
            _routine_kernel(batch.routine, layout, tuple(callees)), block, stop - first, device
        )

        def fetch(keep_alive: object = (stacks, block)) -> None:
            if code := runtime.download(copies[id(failure)][1], failure)[0]:
                cause = "its stack overflowed" if code == STACK_OVERFLOW else "a subroutine failed"
                raise RuntimeError(f"{batch.routine.__name__} failed on {device}: {cause}.")
            for array in members_of(batch.work):
                if (
                    isinstance(array, np.ndarray)
                    and len(array) == len(batch.rows)
                    and array.flags.writeable
                ):
                    array[first:stop] = runtime.download(copies[id(array)][1], array)[first:stop]

        return fetch

    def _spread(
        self, start: Callable[[Any, int, int], Callable[[], None]], rows: Indices, words: Indices
    ) -> None:
        """Share the items out by their rows, in launches whose `words` fit in a device's memory."""
        if not len(rows):
            return
        shares = partition(rows + 1, len(self.devices))
        queues = [self._launches(words, *share) for share in shares]
        with runtime.LOCK:
            while True:
                ranges = zip(self.devices, (next(queue, None) for queue in queues), strict=False)
                # Every device is started before any is waited for.
                if not (started := [start(device, *items) for device, items in ranges if items]):
                    return
                for fetch in started:
                    fetch()

    def _launches(self, words: Indices, first: int, stop: int) -> Iterator[tuple[int, int]]:
        totals, room = np.append(0, words.cumsum()), _SHARE_PER_LAUNCH * self._memory / 8
        while first < stop:
            end = int(np.searchsorted(totals, totals[first] + room, side="right")) - 1
            yield first, (first := min(max(end, first + 1), stop))


def _is_renderable(subroutine: Subroutine) -> bool:
    source = subroutine.source
    return isinstance(source, tuple) or (isinstance(source, Pointwise) and bool(source.kernel))


def _callee(key: tuple[Any, ...]) -> Callee:
    *source, single = key
    if len(source) == 1:
        return Callee(source[0].program(), False)
    recursion, order, signature = source
    return Callee(_program(recursion, signature, order), single)


@locked_cache
def _program_kernel(*key: Any) -> tuple[Any, Sizes]:
    program = _program(*key[:-1])
    return runtime.kernel_of(program_source(program, single=key[-1])), Sizes.of(program)


@locked_cache
def _routine_kernel(routine: Callable[..., int], layout: Layout, keys: tuple[Any, ...]) -> Any:
    return runtime.kernel_of(routine_source(routine, layout, list(map(_callee, keys))))
