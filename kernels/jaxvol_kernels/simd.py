"""The CPU engine: a recursion and its derivatives as one fused vector loop."""

from functools import partial
from typing import Any

from jaxvol_kernels.engine import Batch, HostMemory, Order
from jaxvol_kernels.fused import FusedEngine, signature_of
from jaxvol_kernels.native.batch import run_batch
from jaxvol_kernels.native.kernel import Kernel
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Panel
from jaxvol_kernels.recursion import Recursion, Signature
from jaxvol_kernels.routines.instructions import Subroutine
from jaxvol_kernels.symbolic.program import build_program
from jaxvol_kernels.threads import locked_cache


class SimdEngine(HostMemory, FusedEngine):
    """Runs one series in each lane of a vector register, on up to `threads` threads."""

    name = "simd"
    capacity: int | None = None
    concurrent = True

    def __init__(self, threads: int | None = None, single: bool = False) -> None:
        """If `single`, all totals are computed in float32 where they can be."""
        self._threads, self._single, self._target = threads, single, Target.host()

    def __reduce__(self) -> tuple[type["SimdEngine"], tuple[int | None, bool]]:
        return SimdEngine, (self._threads, self._single)

    @property
    def starts_in_float32(self) -> bool:
        # Narrower vectors have no masked loads, with which the loops in float32 read their rows.
        return not self._single and self._target.register_lanes >= 4

    def run(self, batch: Batch) -> None:
        def kernel(subroutine: Subroutine, recursion: Recursion, order: Order) -> Kernel:
            signature = signature_of(subroutine.params, subroutine.panel)
            single = subroutine.in_float32 or self._single
            return _compile(recursion, signature, order, self._target, single)

        run_batch(batch, kernel, self._threads)

    def write_paths(self, recursion: Recursion, params: Floats, panel: Panel, out: Any) -> Any:
        kernel = _compile(recursion, signature_of(params, panel), None, self._target, False)
        return kernel.run(params, panel, self._threads, out)[0]

    def _run(
        self, recursion: Recursion, params: Floats, panel: Panel, order: Order | None
    ) -> tuple[Floats, Floats]:
        single = self._single and order is not None
        kernel = _compile(recursion, signature_of(params, panel), order, self._target, single)
        return kernel.run(params, panel, self._threads)


def lanes_for(target: Target, order: Order | None) -> int:
    """Return the number of series in a tile."""
    # A step without derivatives is latency-bound; interleaving a second register hides the latency.
    registers = 2 if order == Order.VALUE else 1
    return min(max(registers * target.register_lanes, 4), 8)


@locked_cache
def _compile(
    recursion: Recursion, signature: Signature, order: Order | None, target: Target, single: bool
) -> Kernel:
    key = recursion, signature, order
    lanes = 2 * target.register_lanes if single else lanes_for(target, order)
    return Kernel(partial(build_program, *key), lanes, target, key, single)
