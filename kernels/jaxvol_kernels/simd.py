"""The CPU engine: a recursion and its derivatives as one fused vector loop."""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol_kernels.callback import differentiable_callback
from jaxvol_kernels.engine import Order, Paths, Totals
from jaxvol_kernels.native.codegen import generate
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Indices, Panel, packed_offsets, require_array
from jaxvol_kernels.recursion import Recursion
from jaxvol_kernels.symbolic.program import Signature, build_program
from jaxvol_kernels.threads import available_cores, spread

# Less work than this does not repay waking a thread.
_ROWS_A_JOB = 50_000
_JOBS_A_THREAD = 4


class _Kernel(NamedTuple):
    function: Any
    lanes: int
    n_results: int
    n_recorded: int


class SimdEngine:
    """Compiles once for each recursion; the number and lengths of series are run-time values."""

    name = "simd"

    def __init__(self, threads: int | None = None, target: Target | None = None) -> None:
        self._threads = threads or available_cores()
        self._target = target or Target.host()

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        results, _ = self._run(recursion, params, panel, order)
        count, size = params.shape
        triangle = _triangle_places(size)
        hessian = 1 + size + triangle
        scores = hessian + size * (size + 1) // 2
        empty = np.empty((count, 0))
        return Totals(
            results[:, 0],
            results[:, 1 : 1 + size],
            results.take(hessian, axis=1) if order >= Order.HESSIAN else empty,
            results.take(scores, axis=1) if order >= Order.SCORES else empty,
        )

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        state, outputs = self._run(recursion, params, panel, None)
        return Paths(outputs, state)

    def traceable(
        self, recursion: Recursion, panel: Panel
    ) -> Callable[[jax.Array, jax.Array], jax.Array]:
        def evaluate(params: Floats, series: Indices) -> tuple[Floats, Floats]:
            return self.totals(recursion, params, panel.take(series), Order.GRADIENT)[:2]

        return differentiable_callback(evaluate)

    def _run(
        self, recursion: Recursion, params: Floats, panel: Panel, order: Order | None
    ) -> tuple[Floats, Floats]:
        require_array("params", params, np.float64, (len(panel), None))
        panel.check_extents()
        signature = Signature(params.shape[1], panel.constants.shape[1], panel.rows.shape[1])
        kernel = _compile(recursion, signature, order, self._target)
        count, lanes = len(panel), kernel.lanes
        results = np.empty((count, kernel.n_results))
        paths = np.empty((panel.lengths.sum(), kernel.n_recorded))
        if count == 0:
            return results, paths

        # Like lengths share a tile, and the longest series fills the last tile's spare lanes.
        tiles = -(-count // lanes)
        by_length = np.argsort(panel.lengths, kind="stable")
        seated = by_length[np.minimum(np.arange(tiles * lanes), count - 1)]
        lengths = panel.lengths[seated]
        arguments = np.hstack([params, panel.constants])[seated.reshape(tiles, lanes)]
        tiled_results = np.empty((tiles, kernel.n_results, lanes))
        buffers = (
            panel.rows,
            panel.offsets[seated],
            lengths,
            np.ascontiguousarray(arguments.transpose(0, 2, 1)),
            tiled_results,
            paths,
            packed_offsets(panel.lengths)[seated],
        )
        pointers = [buffer.ctypes.data for buffer in buffers]

        def run(job: tuple[int, int], buffers: object = buffers) -> None:
            # Holding the buffers keeps them alive if the caller is interrupted meanwhile.
            kernel.function(*pointers, *job)

        spread(run, self._jobs(lengths[lanes - 1 :: lanes] * lanes), self._threads)
        results[by_length] = tiled_results.transpose(0, 2, 1).reshape(tiles * lanes, -1)[:count]
        return results, paths

    def _jobs(self, rows_of_tiles: Indices) -> list[tuple[int, int]]:
        """Split the tiles into ranges of about equal work."""
        work = np.cumsum(rows_of_tiles)
        count = min(work[-1] // _ROWS_A_JOB, self._threads * _JOBS_A_THREAD)
        if self._threads == 1 or count <= 1:
            return [(0, len(work))]
        cuts = np.searchsorted(work, work[-1] * np.arange(1, count) / count)
        return list(pairwise(sorted({0, *cuts.tolist(), len(work)})))


@lru_cache(maxsize=512)
def require_support(recursion: Recursion, signature: Signature) -> None:
    """Raise `UnsupportedOperationError` if this engine cannot run the recursion."""
    build_program(recursion, signature, None)


def lanes_for(target: Target, order: Order | None) -> int:
    """Return the number of series in a tile."""
    # A step without derivatives mostly waits on the one before; a second register fills the wait.
    registers = 2 if order == Order.VALUE else 1
    return min(max(registers * target.register_lanes, 4), 8)


@lru_cache(maxsize=512)
def _compile(
    recursion: Recursion, signature: Signature, order: Order | None, target: Target
) -> _Kernel:
    program = build_program(recursion, signature, order)
    lanes = lanes_for(target, order)
    function = target.load(generate(program, lanes))
    return _Kernel(function, lanes, len(program.results), len(program.loops[-1].recorded))


@cache
def _triangle_places(size: int) -> Indices:
    """Return where each element of a symmetric matrix lies in its packed upper triangle."""
    places = np.zeros((size, size), dtype=np.int64)
    rows, columns = np.triu_indices(size)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places
