"""A compiled program, and the buffers that it runs on."""

import ctypes
from itertools import pairwise
from typing import Any

import numpy as np

from jaxvol_kernels.native.codegen import INTEGERS, POINTERS, generate
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Indices, Panel, address_of, packed_offsets, require_array
from jaxvol_kernels.symbolic.program import Program
from jaxvol_kernels.threads import interruptibly, parallel_map, usable_threads

_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_int64, *[ctypes.c_void_p] * len(POINTERS), *[ctypes.c_int64] * len(INTEGERS)
)
# Less work than this does not repay waking a thread.
_MIN_ROWS_PER_JOB = 50_000
_JOBS_PER_THREAD = 4
# Ctrl-C waits for a native call, so each is kept to about a tenth of a second.
_MAX_INSTRUCTIONS_PER_JOB = 200_000_000

# The first tile of a job, and the one after its last.
_TileRange = tuple[int, int]


class Kernel:
    """Machine code for a program. It checks every array before it passes a pointer."""

    def __init__(self, program: Program, lanes: int, target: Target) -> None:
        source = generate(program, lanes)
        self._function = interruptibly(lambda: target.load(source, _SIGNATURE))
        self._max_rows = max(_MAX_INSTRUCTIONS_PER_JOB * lanes // source.count("\n"), 1)
        self._lanes = lanes
        self._n_params, self._n_constants = len(program.params), len(program.constants)
        self._n_results = len(program.results)
        self._n_inputs = len(program.loops[-1].row) if program.loops else None
        self._n_outputs = len(program.loops[-1].outputs) if program.loops else 0

    def evaluate(self, params: Floats, constants: Floats) -> Floats:
        """Return the results (point x result) of a program that has no loop."""
        assert self._n_inputs is None
        *_, results = arrays = self._series_arrays(np.arange(len(params)), params, constants)
        self._launch(arrays, 0, self._all_tiles(len(params)), 1)
        return results

    def run(self, params: Floats, panel: Panel, threads: int | None) -> tuple[Floats, Floats]:
        """Return the results (series x result) and the steps' outputs (row x output)."""
        n_rows, lengths = len(panel.rows), np.ascontiguousarray(panel.lengths)
        require_array("rows", panel.rows, np.float64, (n_rows, self._n_inputs))
        sort_order, total = lengths.argsort(kind="stable"), sum(lengths.tolist())
        arrays = self._series_arrays(sort_order, params, panel.constants)
        buffers: tuple[Any, ...] = *arrays, panel.rows, np.ascontiguousarray(panel.offsets), lengths
        paths = np.empty((max(total, 0), self._n_outputs))
        if self._n_outputs:
            panel.check_extents()  # A series' output offset depends on the other lengths.
            buffers += paths, packed_offsets(lengths)

        threads = usable_threads(threads) if total >= 2 * _MIN_ROWS_PER_JOB else 1
        wanted = min(total // _MIN_ROWS_PER_JOB, threads * _JOBS_PER_THREAD) if threads > 1 else 1
        if (n_jobs := max(wanted, total // self._max_rows)) > 1:
            starts = np.arange(0, len(sort_order), self._lanes)
            jobs = _partition(np.maximum.reduceat(lengths[sort_order], starts), n_jobs)
        else:
            jobs = self._all_tiles(len(sort_order))
        if any(self._launch(buffers, n_rows, jobs, threads)):
            panel.check_extents()
        return arrays[-1], paths

    def _series_arrays(
        self, sort_order: Indices, params: Floats, constants: Floats
    ) -> tuple[Indices, Floats, Floats, Floats]:
        require_array("params", params, np.float64, (len(sort_order), self._n_params))
        require_array("constants", constants, np.float64, (len(sort_order), self._n_constants))
        results = np.empty((len(sort_order), self._n_results))
        return sort_order, np.ascontiguousarray(params), np.ascontiguousarray(constants), results

    def _all_tiles(self, count: int) -> list[_TileRange]:
        return [(0, -(-count // self._lanes))] if count else []

    def _launch(
        self, buffers: tuple[Any, ...], n_rows: int, jobs: list[_TileRange], threads: int
    ) -> list[int]:
        """`buffers` are the first of `POINTERS`: those that the program uses."""
        pointers = [*map(address_of, buffers), *[0] * (len(POINTERS) - len(buffers))]

        def run(tiles: _TileRange) -> int:
            # Naming the buffers here keeps them alive if the caller is interrupted meanwhile.
            return self._function(*pointers, n_rows, len(buffers[0]) - 1, *tiles)

        return parallel_map(run, jobs, threads)


def _partition(tile_lengths: Indices, count: int) -> list[_TileRange]:
    """Split the tiles into at most `count` ranges of about equal work."""
    work = np.cumsum(tile_lengths)
    cuts = np.searchsorted(work, work[-1] * np.arange(1, count) / count)
    return list(pairwise(sorted({0, *cuts.tolist(), len(work)})))
