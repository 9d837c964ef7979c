"""A compiled program, and the buffers that it runs on."""

import ctypes
from itertools import pairwise
from typing import Any

import numpy as np

from jaxvol_kernels.native.codegen import NUMBERS, POINTERS, generate
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Indices, Panel, address_of, packed_offsets, require_array
from jaxvol_kernels.symbolic.program import Program
from jaxvol_kernels.threads import interruptibly, spread, usable_threads

_SIGNATURE = ctypes.CFUNCTYPE(
    None, *[ctypes.c_void_p] * len(POINTERS), *[ctypes.c_int64] * len(NUMBERS)
)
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
        self._n_params, self._n_constants = len(program.params), len(program.constants)
        self._n_results = len(program.results)
        self._n_inputs = len(program.loops[-1].row) if program.loops else None
        self._n_recorded = len(program.loops[-1].recorded) if program.loops else 0

    def at(self, params: Floats, constants: Floats) -> Floats:
        """Return the results (point x result) of a program that has no loop."""
        assert self._n_inputs is None
        *_, results = tables = self._tables(np.arange(len(params)), params, constants)
        self._run(tables, self._all_tiles(len(params)), 1)
        return results

    def over(self, params: Floats, panel: Panel, threads: int | None) -> tuple[Floats, Floats]:
        """Return the results (series x result) and what was recorded (row x output)."""
        require_array("rows", panel.rows, np.float64, (None, self._n_inputs))
        panel.check_extents()
        lengths, offsets = np.ascontiguousarray(panel.lengths), np.ascontiguousarray(panel.offsets)
        seats, total = lengths.argsort(kind="stable"), int(np.add.reduce(lengths))
        *_, results = tables = self._tables(seats, params, panel.constants)
        paths = np.empty((total, self._n_recorded))
        recording = (paths, packed_offsets(lengths)) if self._n_recorded else ()

        threads = usable_threads(threads) if total >= 2 * _ROWS_A_JOB else 1
        shared = min(total // _ROWS_A_JOB, threads * _JOBS_A_THREAD) if threads > 1 else 1
        jobs = self._all_tiles(len(seats))
        if (n_jobs := max(shared, total // self._most_rows)) > 1:
            jobs = _jobs(
                np.maximum.reduceat(lengths[seats], range(0, len(seats), self._lanes)), n_jobs
            )
        self._run((*tables, panel.rows, offsets, lengths, *recording), jobs, threads)
        return results, paths

    def _tables(
        self, seats: Indices, params: Floats, constants: Floats
    ) -> tuple[Indices, Floats, Floats, Floats]:
        require_array("params", params, np.float64, (len(seats), self._n_params))
        require_array("constants", constants, np.float64, (len(seats), self._n_constants))
        results = np.empty((len(seats), self._n_results))
        return seats, np.ascontiguousarray(params), np.ascontiguousarray(constants), results

    def _all_tiles(self, count: int) -> list[tuple[int, int]]:
        return [(0, -(-count // self._lanes))] if count else []

    def _run(self, buffers: tuple[Any, ...], jobs: list[tuple[int, int]], threads: int) -> None:
        """`buffers` are the first of `POINTERS`: those that the program uses."""
        pointers = [*map(address_of, buffers), *[0] * (len(POINTERS) - len(buffers))]

        def run(tiles: tuple[int, int]) -> None:
            # Naming the buffers here keeps them alive if the caller is interrupted meanwhile.
            self._function(*pointers, len(buffers[0]) - 1, *tiles)

        spread(run, jobs, threads)


def _jobs(lengths_of_tiles: Indices, count: int) -> list[tuple[int, int]]:
    """Split the tiles into at most `count` ranges of about equal work."""
    work = np.cumsum(lengths_of_tiles)
    cuts = np.searchsorted(work, work[-1] * np.arange(1, count) / count)
    return list(pairwise(sorted({0, *cuts.tolist(), len(work)})))
