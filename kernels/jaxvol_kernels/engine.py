"""The interface that every engine implements."""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxvol_kernels.panel import Floats, Indices, Panel
from jaxvol_kernels.recursion import Recursion, Signature

# `total(params, series)`, as a JAX function.
TraceableTotal = Callable[[jax.Array, jax.Array], jax.Array]


class Order(IntEnum):
    """Which derivatives to compute. Each includes those before it, but `OUTER` has no Hessian.

    `SCORES` adds the outer product of gradients (OPG). `OUTER` has it in place of the Hessian, as
    the BHHH method does (Berndt, Hall, Hall and Hausman, 1974).
    """

    VALUE = 0
    GRADIENT = 1
    HESSIAN = 2
    SCORES = 3
    OUTER = 4

    @cached_property
    def parts(self) -> tuple[bool, bool, bool, bool]:
        """Whether it has each field of `Totals`."""
        has_hessian = self in (Order.HESSIAN, Order.SCORES)
        return True, self >= Order.GRADIENT, has_hessian, self >= Order.SCORES


class Totals(NamedTuple):
    """Sums over time, one row per series. Those beyond the order requested are empty.

    `scores` is the OPG (BHHH) matrix: the sum of the outer products of each step's gradient.
    """

    value: Floats
    gradient: Floats
    hessian: Floats
    scores: Floats

    @classmethod
    def unpacked(cls, results: Floats, size: int, order: Order) -> "Totals":
        """Name the columns of series x result, for so many parameters."""
        count, (*_, has_hessian, has_opg) = len(results), order.parts
        hessian, opg, empty = 1 + size, 1 + size + has_hessian * size * size, results[:, :0]
        return cls(
            results[:, 0],
            results[:, 1:hessian],
            results[:, hessian:opg].reshape(count, size, size) if has_hessian else empty,
            results[:, opg:].reshape(count, size, size) if has_opg else empty,
        )

    def packed(self) -> Floats:
        return np.hstack([part.reshape(len(self.value), -1) for part in self])


class Paths(NamedTuple):
    """Every step's outputs (row x output, series after series), and each series' final state.

    A state is flattened: its leaves in order, each raveled.
    """

    outputs: Floats
    state: Floats


class Batch(NamedTuple):
    """A routine to run as `routine(work, first, stop)`, over ranges of independent items.

    Of the arrays in `work` it may write only the rows from `first` up to `stop`. It returns 0
    unless a `Subroutine` failed.

    Attributes:
        rows: About how many rows of data each item will read, by which the items are shared out.
        scratch: The most numbers that its `np.zeros` hold at once.
        cancel: Asks the calls that are running to return soon.
    """

    routine: Callable[..., int]
    work: tuple[Any, ...]
    rows: Indices
    scratch: int = 0
    cancel: Callable[[], object] = lambda: None


class Engine(Protocol):
    """Runs a recursion on every series of a panel, with one row of `params` per series.

    An engine that is pickled adapts to the machine where it is unpickled.

    Attributes:
        capacity: How many rows a panel should have to saturate it, or None if a few million do.
        concurrent: Whether calls from several threads gain by overlapping.
    """

    @property
    def name(self) -> str: ...
    @property
    def capacity(self) -> int | None: ...
    @property
    def concurrent(self) -> bool: ...

    def require_support(self, recursion: Recursion, signature: Signature) -> None:
        """Raise `UnsupportedOperationError` if it cannot run the recursion's derivatives."""

    @property
    def starts_in_float32(self) -> bool:
        """Whether searches should take their early steps in single precision, where they can."""

    def in_float32(self) -> "Engine":
        """Return the same engine, with its totals computed in single precision."""

    def run(self, batch: Batch) -> None:
        """Run a routine, and evaluate its subroutines."""

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        """Return the recursion's total and its derivatives."""

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        """Return the last stage's outputs and state."""

    def traceable(self, recursion: Recursion, panel: Panel) -> TraceableTotal:
        """Return `total(params, series)` for use under `jit`, `vmap` and `grad`."""
