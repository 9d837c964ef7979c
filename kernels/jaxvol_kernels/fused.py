"""What the engines that compile a recursion into one fused loop have in common."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from jaxvol_kernels.callback import differentiable_callback
from jaxvol_kernels.engine import Order, Paths, Totals, TraceableTotal
from jaxvol_kernels.native import cache
from jaxvol_kernels.panel import Floats, Indices, Panel, require_array
from jaxvol_kernels.recursion import Recursion, Signature
from jaxvol_kernels.source_keys import source_key
from jaxvol_kernels.symbolic.program import Program, build_program


class FusedEngine(ABC):
    """Compiles once for each recursion; the number and lengths of series are run-time values."""

    def require_support(self, recursion: Recursion, signature: Signature) -> None:
        require_support(recursion, signature)

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        results, _ = self._run(recursion, params, panel, order)
        return Totals.unpacked(results, params.shape[1], order)

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        state, outputs = self._run(recursion, params, panel, None)
        return Paths(outputs, state)

    def traceable(self, recursion: Recursion, panel: Panel) -> TraceableTotal:
        def evaluate(params: Floats, series: Indices) -> tuple[Floats, Floats]:
            return self.totals(recursion, params, panel.take(series), Order.GRADIENT)[:2]

        return differentiable_callback(evaluate)

    @abstractmethod
    def _run(
        self, recursion: Recursion, params: Floats, panel: Panel, order: Order | None
    ) -> tuple[Floats, Floats]:
        """Return series x result, and row x output."""


def signature_of(params: Floats, panel: Panel) -> Signature:
    return Signature(np.shape(params)[-1], panel.constants.shape[1], panel.rows.shape[1])


@lru_cache(maxsize=512)
def require_support(recursion: Recursion, signature: Signature) -> None:
    """Raise `UnsupportedOperationError` if the recursion has no form as scalar expressions."""

    def check() -> bytes:
        build_program(recursion, signature, Order.GRADIENT)
        return b"supported"

    cache.remembered(source_key("support", recursion, signature), check)


class Sizes(NamedTuple):
    """The widths of a program's arrays, against which every buffer is checked before a call.

    `inputs` is None for a program that has no loop.
    """

    params: int
    constants: int
    results: int
    inputs: int | None
    outputs: int

    @classmethod
    def of(cls, program: Program) -> Self:
        last = program.loops[-1] if program.loops else None
        inputs, outputs = (last.width, len(last.outputs)) if last else (None, 0)
        return cls(
            len(program.params), len(program.constants), len(program.results), inputs, outputs
        )

    def check(self, params: Floats, panel: Panel, results: Floats) -> None:
        count = len(panel)
        require_array("params", params, np.float64, (count, self.params))
        require_array("constants", panel.constants, np.float64, (count, self.constants))
        require_array("results", results, np.float64, (count, self.results))
        if self.inputs is not None:
            require_array("rows", panel.rows, np.float64, (len(panel.rows), self.inputs))

    def arrays(self, params: Floats, panel: Panel, results: Floats) -> tuple[Floats, ...]:
        """Return the params, constants, results, rows, offsets and lengths, checked."""
        self.check(params, panel, results)
        rows = panel.rows if self.inputs is not None else np.empty(0)
        arrays = params, panel.constants, results, rows, panel.offsets, panel.lengths
        return tuple(map(np.ascontiguousarray, arrays))
