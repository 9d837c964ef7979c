"""A compiled program, and the buffers that it runs on."""

from itertools import pairwise

import numpy as np

from jaxvol_kernels.native.codegen import generate
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Indices, Panel, packed_offsets, require_array
from jaxvol_kernels.symbolic.program import Program
from jaxvol_kernels.threads import interruptibly, spread

# Less work than this does not repay waking a thread.
_ROWS_A_JOB = 50_000
_JOBS_A_THREAD = 4
# Ctrl-C waits for a native call, so each is kept to about a tenth of a second.
_INSTRUCTIONS_A_JOB = 200_000_000


class Kernel:
    """Machine code for a program. It checks every array before it passes a pointer."""

    def __init__(self, program: Program, lanes: int, target: Target) -> None:
        source = generate(program, lanes)
        self._function = interruptibly(lambda: target.load(source))
        self._most_rows = _INSTRUCTIONS_A_JOB * lanes // source.count("\n")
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
        results = np.empty((count, self._n_results))
        paths = np.empty((panel.lengths.sum(), self._n_recorded))
        if count == 0:
            return results, paths

        # Like lengths share a tile, and the longest series fills the last tile's spare lanes.
        tiles = -(-count // lanes)
        by_length = np.argsort(panel.lengths, kind="stable")
        seated = by_length[np.minimum(np.arange(tiles * lanes), count - 1)]
        lengths = panel.lengths[seated]
        tiled_results = np.empty((tiles, self._n_results, lanes))
        buffers = (
            panel.rows,
            panel.offsets[seated],
            lengths,
            np.ascontiguousarray(arguments[seated.reshape(tiles, lanes)].transpose(0, 2, 1)),
            tiled_results,
            paths,
            packed_offsets(panel.lengths)[seated],
        )
        pointers = [buffer.ctypes.data for buffer in buffers]

        def run(job: tuple[int, int], buffers: object = buffers) -> None:
            # Holding the buffers keeps them alive if the caller is interrupted meanwhile.
            self._function(*pointers, *job)

        spread(run, _jobs(lengths[lanes - 1 :: lanes] * lanes, threads, self._most_rows), threads)
        results[by_length] = tiled_results.transpose(0, 2, 1).reshape(tiles * lanes, -1)[:count]
        return results, paths


def _jobs(rows_of_tiles: Indices, threads: int, most_rows: int) -> list[tuple[int, int]]:
    """Split the tiles into ranges of about equal work."""
    work = np.cumsum(rows_of_tiles)
    count = min(work[-1] // _ROWS_A_JOB, threads * _JOBS_A_THREAD) if threads > 1 else 1
    count = max(count, min(work[-1] // most_rows, len(work)))
    if count <= 1:
        return [(0, len(work))]
    cuts = np.searchsorted(work, work[-1] * np.arange(1, count) / count)
    return list(pairwise(sorted({0, *cuts.tolist(), len(work)})))
