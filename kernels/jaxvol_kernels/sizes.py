"""The widths of a program's arrays, against which every buffer is checked before a call."""

from typing import NamedTuple, Self

import numpy as np

from jaxvol_kernels.panel import Floats, Panel, require_array
from jaxvol_kernels.symbolic.program import Program


class Sizes(NamedTuple):
    """`inputs` is None for a program that has no loop."""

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
