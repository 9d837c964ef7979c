"""The CPU engine: a recursion and its derivatives as one fused vector loop."""

from functools import lru_cache

import numpy as np

from jaxvol_kernels.callback import differentiable_callback
from jaxvol_kernels.engine import Order, Paths, Totals, TraceableTotal
from jaxvol_kernels.native.kernel import Kernel
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Indices, Panel
from jaxvol_kernels.recursion import Recursion
from jaxvol_kernels.symbolic.program import Signature, build_program
from jaxvol_kernels.threads import locked_cache


class SimdEngine:
    """Compiles once for each recursion; the number and lengths of series are run-time values."""

    name = "simd"
    capacity: int | None = None

    def __init__(self, threads: int | None = None, target: Target | None = None) -> None:
        self._threads = threads
        self._target = target or Target.host()

    def __reduce__(self) -> tuple[type["SimdEngine"], tuple[int | None]]:
        return SimdEngine, (self._threads,)

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        results, _ = self._run(recursion, params, panel, order)
        count, size = params.shape
        *_, has_hessian, has_opg = order.parts
        hessian, opg = 1 + size, 1 + size + has_hessian * size * size
        empty = results[:, :0]
        return Totals(
            results[:, 0],
            results[:, 1:hessian],
            results[:, hessian:opg].reshape(count, size, size) if has_hessian else empty,
            results[:, opg:].reshape(count, size, size) if has_opg else empty,
        )

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        state, outputs = self._run(recursion, params, panel, None)
        return Paths(outputs, state)

    def traceable(self, recursion: Recursion, panel: Panel) -> TraceableTotal:
        def evaluate(params: Floats, series: Indices) -> tuple[Floats, Floats]:
            return self.totals(recursion, params, panel.take(series), Order.GRADIENT)[:2]

        return differentiable_callback(evaluate)

    def _run(
        self, recursion: Recursion, params: Floats, panel: Panel, order: Order | None
    ) -> tuple[Floats, Floats]:
        signature = np.shape(params)[-1], panel.constants.shape[1], panel.rows.shape[1]
        kernel = _compile(recursion, signature, order, self._target)
        return kernel.run(params, panel, self._threads)


@lru_cache(maxsize=512)
def require_support(recursion: Recursion, signature: Signature) -> None:
    """Raise `UnsupportedOperationError` if this engine cannot run the recursion."""
    build_program(recursion, signature, Order.GRADIENT)


def lanes_for(target: Target, order: Order | None) -> int:
    """Return the number of series in a tile."""
    # A step without derivatives is latency-bound; interleaving a second register hides the latency.
    registers = 2 if order == Order.VALUE else 1
    return min(max(registers * target.register_lanes, 4), 8)


@locked_cache
def _compile(
    recursion: Recursion, signature: tuple[int, int, int], order: Order | None, target: Target
) -> Kernel:
    program = build_program(recursion, Signature(*signature), order)
    return Kernel(program, lanes_for(target, order), target)
