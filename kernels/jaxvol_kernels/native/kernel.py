"""A compiled program, and the buffers that it runs on."""

import ctypes
from itertools import pairwise

import numpy as np

from jaxvol_kernels.native.codegen import POINTERS, generate
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Indices, Panel, address_of, packed_offsets, require_array
from jaxvol_kernels.symbolic.program import Program
from jaxvol_kernels.threads import interruptibly, spread

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(POINTERS), *[ctypes.c_int64] * 2)
# Less work than this does not repay waking a thread.
_ROWS_A_JOB = 50_000
_JOBS_A_THREAD = 4
# Ctrl-C waits for a native call, so each is kept to about a tenth of a second.
_INSTRUCTIONS_A_JOB = 200_000_000


class Kernel:
    """Machine code for a program. It checks every array before it passes a pointer."""

    def __init__(self, program: Program, lanes: int, target: Target) -> None:
        source = generate(program, lanes)
        self._function = interruptibly(lambda: target.load(source, _SIGNATURE))
        self._most_rows = max(_INSTRUCTIONS_A_JOB * lanes // source.count("\n"), 1)
        self._lanes = lanes
        self._n_arguments, self._n_results = len(program.arguments), len(program.results)
        self._n_inputs = len(program.loops[-1].row) if program.loops else None
        self._n_recorded = len(program.loops[-1].recorded) if program.loops else 0

    def __call__(self, arguments: Floats, panel: Panel, threads: int) -> tuple[Floats, Floats]:
        """Return the results (series x result) and what was recorded (row x output)."""
        count, lanes = len(panel), self._lanes
        require_array("arguments", arguments, np.float64, (count, self._n_arguments))
        require_array("rows", panel.rows, np.float64, (None, self._n_inputs))
        panel.check_extents()
        total, tiles = int(panel.lengths.sum()), -(-count // lanes)
        results, paths = np.empty((count, self._n_results)), np.empty((total, self._n_recorded))
        if count == 0:
            return results, paths

        # Like lengths share a tile, and the longest series fills the last tile's spare lanes.
        by_length = panel.lengths.argsort(kind="stable")
        seated = by_length.take(np.arange(tiles * lanes), mode="clip")
        lengths, offsets = panel.lengths[seated], panel.offsets[seated]
        tiled_results = np.empty((tiles, self._n_results, lanes))
        buffers = (
            panel.rows,
            offsets,
            lengths,
            arguments.take(seated.reshape(tiles, lanes), axis=0).transpose(0, 2, 1).copy(),
            tiled_results,
            paths,
            packed_offsets(panel.lengths)[seated] if self._n_recorded else offsets,
        )
        pointers = [address_of(buffer) for buffer in buffers]

        def run(job: tuple[int, int], buffers: object = buffers) -> None:
            # Holding the buffers keeps them alive if the caller is interrupted meanwhile.
            self._function(*pointers, *job)

        shared = min(total // _ROWS_A_JOB, threads * _JOBS_A_THREAD) if threads > 1 else 1
        n_jobs = min(max(shared, total // self._most_rows), tiles)
        jobs = _jobs(lengths[lanes - 1 :: lanes], n_jobs) if n_jobs > 1 else [(0, tiles)]
        spread(run, jobs, threads)
        results[by_length] = tiled_results.transpose(0, 2, 1).reshape(tiles * lanes, -1)[:count]
        return results, paths


def _jobs(lengths_of_tiles: Indices, count: int) -> list[tuple[int, int]]:
    """Split the tiles into ranges of about equal work."""
    work = np.cumsum(lengths_of_tiles)
    cuts = np.searchsorted(work, work[-1] * np.arange(1, count) / count)
    return list(pairwise(sorted({0, *cuts.tolist(), len(work)})))
