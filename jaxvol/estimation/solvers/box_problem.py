"""Searches within bounds, of a log-likelihood that a Python function evaluates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.solvers.projection import Region
from jaxvol_kernels import Order, Panel, Pointwise, SimdEngine, Subroutine, Totals


@dataclass(frozen=True)
class BoxProblem:
    """`count` searches of one function, which gives the value, gradient and Hessian at points."""

    totals: Callable[[Floats], Totals]
    count: int
    lower: Floats
    upper: Floats
    engine = SimdEngine(1)
    bhhh = non_smooth = starts_in_float32 = False
    known = frozen = None

    @property
    def panel(self) -> Panel:
        return Panel.packed(np.empty((0, 1)), np.zeros(self.count, dtype=np.int64))

    def take(self, series: Indices) -> Self:
        return self

    def region(self, points: Floats) -> Region:
        slack, bounds = _unconstrained(len(self.lower)), (self.lower, self.upper)
        return Region.of(points, self.panel, slack, bounds, self.engine)

    def objective(self, points: Floats) -> Subroutine:
        results = np.empty((len(points), Order.HESSIAN.width(len(self.lower))))

        def fill(items: Indices) -> None:
            results[items] = self.totals(points[items]).packed()

        return Subroutine(fill, points, self.panel, results)


@cache
def _unconstrained(size: int) -> Pointwise:
    return Pointwise(lambda *_: [], size, 0, order=2, key="unconstrained")
