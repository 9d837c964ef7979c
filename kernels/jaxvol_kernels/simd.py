"""The CPU engine: a recursion and its derivatives as one fused vector loop."""

from functools import partial

from jaxvol_kernels.engine import Batch, Order
from jaxvol_kernels.fused import FusedEngine, signature_of
from jaxvol_kernels.native.batch import run_batch
from jaxvol_kernels.native.kernel import Kernel
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Floats, Panel
from jaxvol_kernels.recursion import Recursion, Signature
from jaxvol_kernels.routines.arguments import Subroutine
from jaxvol_kernels.symbolic.program import build_program
from jaxvol_kernels.threads import locked_cache


class SimdEngine(FusedEngine):
    """Runs one series in each lane of a vector register, on up to `threads` threads."""

    name = "simd"
    capacity: int | None = None
    concurrent = True

    def __init__(self, threads: int | None = None, target: Target | None = None) -> None:
        self._threads = threads
        self._target = target or Target.host()

    def __reduce__(self) -> tuple[type["SimdEngine"], tuple[int | None]]:
        return SimdEngine, (self._threads,)

    def run(self, batch: Batch) -> None:
        def kernel(subroutine: Subroutine, recursion: Recursion, order: Order) -> Kernel:
            signature = signature_of(subroutine.params, subroutine.panel)
            return _compile(recursion, signature, order, self._target)

        run_batch(batch, kernel, self._threads)

    def _run(
        self, recursion: Recursion, params: Floats, panel: Panel, order: Order | None
    ) -> tuple[Floats, Floats]:
        kernel = _compile(recursion, signature_of(params, panel), order, self._target)
        return kernel.run(params, panel, self._threads)


def lanes_for(target: Target, order: Order | None) -> int:
    """Return the number of series in a tile."""
    # A step without derivatives is latency-bound; interleaving a second register hides the latency.
    registers = 2 if order == Order.VALUE else 1
    return min(max(registers * target.register_lanes, 4), 8)


@locked_cache
def _compile(
    recursion: Recursion, signature: Signature, order: Order | None, target: Target
) -> Kernel:
    key = recursion, signature, order
    return Kernel(partial(build_program, *key), lanes_for(target, order), target, key)
