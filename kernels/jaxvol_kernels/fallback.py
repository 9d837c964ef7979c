"""An engine that hands to another whatever it cannot run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jaxvol_kernels.engine import Batch, Engine, Order, Paths, Totals, TraceableTotal
from jaxvol_kernels.jax_on_cpu import jax_on_cpu
from jaxvol_kernels.panel import Floats, Panel
from jaxvol_kernels.recursion import Recursion, Signature
from jaxvol_kernels.symbolic.tracing import UnsupportedOperationError

Result = TypeVar("Result")

# So that no recursion is traced twice in vain.
_unsupported: set[tuple[Recursion, bool]] = set()


@dataclass(frozen=True)
class WithFallback:
    """It has the capabilities of the first, which must support whatever a search evaluates.

    If the second uses JAX, it runs on the CPU, so that a card's memory is left to the first.
    """

    first: Engine
    second: Engine

    @property
    def name(self) -> str:
        return self.first.name

    @property
    def capacity(self) -> int | None:
        return self.first.capacity

    @property
    def concurrent(self) -> bool:
        return self.first.concurrent

    @property
    def starts_in_float32(self) -> bool:
        return self.first.starts_in_float32

    @property
    def n_devices(self) -> int:
        return self.first.n_devices

    @property
    def tile(self) -> int:
        return self.first.tile

    def empty(self, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
        return self.first.empty(shape, dtype)

    def missing(self, shape: tuple[int, ...]) -> Any:
        return self.first.missing(shape)

    def place(self, array: Any) -> Any:
        return self.first.place(array)

    def require_support(self, recursion: Recursion, signature: Signature) -> None:
        self.first.require_support(recursion, signature)

    def run(self, batch: Batch) -> None:
        self.first.run(batch)

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        return self._either((recursion, True), lambda x: x.totals(recursion, params, panel, order))

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        return self._either((recursion, False), lambda x: x.paths(recursion, params, panel))

    def write_paths(self, recursion: Recursion, params: Floats, panel: Panel, out: Any) -> Any:
        arguments = recursion, params, panel, out
        return self._either((recursion, False), lambda x: x.write_paths(*arguments))

    def traceable(self, recursion: Recursion, panel: Panel) -> TraceableTotal:
        return self.first.traceable(recursion, panel)

    def _either(self, key: tuple[Recursion, bool], call: Callable[[Engine], Result]) -> Result:
        if key not in _unsupported:
            try:
                return call(self.first)
            except UnsupportedOperationError:
                _unsupported.add(key)
        with jax_on_cpu():
            return call(self.second)
