"""Running a routine over a batch of items on the host, with the kernels that it calls."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvol_kernels.engine import Batch, Engine, Order
from jaxvol_kernels.native.kernel import JOBS_PER_THREAD, MIN_ROWS_PER_JOB, Kernel, partition
from jaxvol_kernels.native.routine import compiled
from jaxvol_kernels.panel import Indices, address_of
from jaxvol_kernels.pointwise import Pointwise
from jaxvol_kernels.recursion import Recursion
from jaxvol_kernels.routines.arguments import Subroutine
from jaxvol_kernels.threads import interruptibly, parallel_map, usable_threads

_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_void_p, ctypes.POINTER(ctypes.c_int64), ctypes.c_int64
)
# A job's last items leave lanes idle, so it should have many times as many items as lanes.
_MIN_TILES_PER_JOB = 8

# For a subroutine on a recursion: its kernel, or a function that fills some items' results.
Evaluator = Callable[[Subroutine, Recursion, Order], Kernel | Callable[[Indices], object]]


class _Bindings:
    """The subroutines of one call, and what must outlive it."""

    def __init__(self, evaluator: Evaluator | None) -> None:
        self._evaluator = evaluator
        self._kept: list[object] = []
        self.kernels: list[Kernel] = []
        self.calls_python = False
        self.errors: list[BaseException] = []

    def __call__(self, subroutine: Subroutine) -> tuple[int, int, int]:
        source, panel = subroutine.source, subroutine.panel
        params, results = subroutine.params, subroutine.results
        if isinstance(source, Pointwise):
            source = source.kernel or _filling(source, subroutine)
        elif isinstance(source, tuple) and self._evaluator:
            source = self._evaluator(subroutine, *source)
        if not isinstance(source, Kernel):
            return self._callback(source), 0, len(panel)
        arrays = source.sizes.arrays(params, panel, results)
        context = (ctypes.c_int64 * (len(arrays) + 1))(*map(address_of, arrays), len(panel.rows))
        self._kept += arrays, context
        self.kernels.append(source)
        return source.subroutine, ctypes.addressof(context), source.lanes

    def _callback(self, fill: Callable[[Indices], object]) -> int:
        errors = self.errors

        def call(_: int, items: Any, count: int) -> int:
            try:
                fill(np.array(items[:count]))
            except BaseException as error:  # It cannot pass through native frames.
                errors.append(error)
                return 1
            return 0

        self._kept.append(callback := _CALLBACK(call))
        self.calls_python = True
        return ctypes.cast(callback, ctypes.c_void_p).value or 0


def _filling(function: Pointwise, subroutine: Subroutine) -> Callable[[Indices], None]:
    def fill(items: Indices) -> None:
        parts = function(subroutine.params[items], subroutine.panel.constants[items])
        subroutine.results[items] = np.hstack([part.reshape(len(items), -1) for part in parts])

    return fill


def through_totals(
    engine: Engine, subroutine: Subroutine, recursion: Recursion, order: Order
) -> Callable[[Indices], None]:
    """An `Evaluator` for an engine that has no kernel to link. It evaluates all items at once."""

    def fill(items: Indices) -> None:
        params, panel = subroutine.params[items], subroutine.panel.take(items)
        subroutine.results[items] = engine.totals(recursion, params, panel, order).packed()

    return fill


def run_batch(batch: Batch, evaluator: Evaluator | None, threads: int | None) -> None:
    bindings = _Bindings(evaluator)
    call, count = compiled(batch.routine, batch.work, bindings), len(batch.rows)
    total = int(np.add.reduce(batch.rows))
    max_rows = min((k.max_rows for k in bindings.kernels if k.sizes.inputs), default=total)
    if bindings.calls_python or total <= min(2 * MIN_ROWS_PER_JOB, max_rows):
        failed = count and parallel_map(lambda items: call(0, items), [count], 1)[0]
    else:
        threads = usable_threads(threads)
        lanes = max((kernel.lanes for kernel in bindings.kernels), default=1)
        wanted = max(total // max_rows, threads * JOBS_PER_THREAD if threads > 1 else 1)
        n_jobs = max(
            min(wanted, count // (lanes * _MIN_TILES_PER_JOB)), min(threads, -(-count // lanes))
        )
        jobs = partition(batch.rows, n_jobs)

        def job(items: tuple[int, int]) -> int:
            is_long = total > n_jobs * 4 * max_rows
            return interruptibly(lambda: call(*items)) if is_long else call(*items)

        try:
            failed = any(parallel_map(job, jobs, threads))
        except BaseException:
            batch.cancel()
            raise
    if bindings.errors:
        raise bindings.errors[0]
    if failed:
        raise ValueError("offsets and lengths must stay within the rows.")
