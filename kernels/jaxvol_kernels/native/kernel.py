"""A compiled program, and the buffers that it runs on."""

import ctypes
import json
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from jaxvol_kernels.fused import Sizes
from jaxvol_kernels.native import cache
from jaxvol_kernels.native.codegen import INTEGERS, POINTERS, generate
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Indices, Panel, address_of, packed_offsets, require_array
from jaxvol_kernels.source_keys import source_key
from jaxvol_kernels.symbolic.program import Program
from jaxvol_kernels.threads import interruptibly, parallel_map, usable_threads

_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_int64, *[ctypes.c_void_p] * len(POINTERS), *[ctypes.c_int64] * len(INTEGERS)
)
# Less work than this does not repay waking a thread.
MIN_ROWS_PER_JOB = 50_000
JOBS_PER_THREAD = 4
# Ctrl-C waits for a native call, so each is kept to about a tenth of a second.
_MAX_INSTRUCTIONS_PER_JOB = 200_000_000


class Kernel:
    """Machine code for a program. It checks every array before it passes a pointer."""

    def __init__(
        self,
        make_program: Callable[[], Program],
        lanes: int,
        target: Target,
        key: object = None,
        single: bool = False,
    ) -> None:
        """A `key`, which must determine the program, spares a later process from making it."""

        def build() -> bytes:
            program = make_program()
            source = generate(program, lanes, target.register_lanes == 8, single)
            header = json.dumps([*Sizes.of(program), source.count("\n")]).encode()
            return header + b"\n" + interruptibly(lambda: target.object_code(source))

        cache_key = None if key is None else source_key(key, lanes, target, single)
        header, _, code = cache.remembered(cache_key, build).partition(b"\n")
        *sizes, instructions = json.loads(header)
        library = target.link(code, "kernel", "subroutine")
        self._function = library.function("kernel", _SIGNATURE)
        self.subroutine = library.address("subroutine")
        self.sizes, self.lanes = Sizes(*sizes), lanes
        self.max_rows = max(_MAX_INSTRUCTIONS_PER_JOB * lanes // instructions, 1)

    def evaluate(self, params: Floats, constants: Floats) -> Floats:
        """Return the results (point x result) of a program that has no loop."""
        assert self.sizes.inputs is None
        count = len(params)
        require_array("params", params, np.float64, (count, self.sizes.params))
        require_array("constants", constants, np.float64, (count, self.sizes.constants))
        results = np.empty((count, self.sizes.results))
        arrays = np.arange(count), np.ascontiguousarray(params), np.ascontiguousarray(constants)
        if count:
            self._call((*arrays, results), 0, 0, -(-count // self.lanes))
        return results

    def run(
        self, params: Floats, panel: Panel, threads: int | None, out: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the results (series x result) and the steps' outputs (row x output).

        The outputs follow one another, or else go into `out`, which is laid out like the rows.
        """
        lengths, results = panel.lengths, np.empty((len(panel), self.sizes.results))
        sort_order, total = lengths.argsort(kind="stable"), int(np.add.reduce(lengths))
        buffers: tuple[Any, ...] = sort_order, *self.sizes.arrays(params, panel, results)
        if self.sizes.outputs:
            panel.check_extents()  # A series' output offset depends on the other lengths.
        if out is None:
            paths, offsets = np.empty((max(total, 0), self.sizes.outputs)), packed_offsets(lengths)
        else:
            require_array("out", out, np.float64, (len(panel.rows), self.sizes.outputs))
            if not (out.flags.c_contiguous and out.flags.writeable):
                raise ValueError("out must be C-contiguous and writable.")
            paths, offsets = out, np.ascontiguousarray(panel.offsets)
        buffers += paths, offsets

        threads = usable_threads(threads) if total >= 2 * MIN_ROWS_PER_JOB else 1
        wanted = min(total // MIN_ROWS_PER_JOB, threads * JOBS_PER_THREAD) if threads > 1 else 1
        if (n_jobs := max(wanted, total // self.max_rows)) > 1:
            starts = np.arange(0, len(sort_order), self.lanes)
            jobs = partition(np.maximum.reduceat(lengths[sort_order], starts), n_jobs)
        else:
            jobs = [(0, -(-len(panel) // self.lanes))] if len(panel) else []
        n_rows = len(panel.rows)
        if any(parallel_map(lambda tiles: self._call(buffers, n_rows, *tiles), jobs, threads)):
            panel.check_extents()  # A series was out of bounds, so this raises.
        return results, paths

    def _call(self, buffers: tuple[Any, ...], n_rows: int, first_tile: int, end_tile: int) -> int:
        """`buffers` are the first of `POINTERS`: those that the program uses."""
        pointers = [address_of(buffer) for buffer in buffers]
        pointers += [0] * (len(POINTERS) - len(buffers))
        return self._function(*pointers, n_rows, len(buffers[0]) - 1, first_tile, end_tile)


def partition(lengths: Indices, count: int) -> list[tuple[int, int]]:
    """Split items of these lengths into at most `count` ranges of about equal work."""
    work = np.cumsum(lengths)
    cuts = np.searchsorted(work, work[-1] * np.arange(1, count) / count)
    return list(pairwise(sorted({0, *cuts.tolist(), len(work)})))
