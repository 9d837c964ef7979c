"""The interface that every engine implements."""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Protocol

import jax

from jaxvol_kernels.panel import Floats, Panel
from jaxvol_kernels.recursion import Recursion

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


class Paths(NamedTuple):
    """Every step's outputs (row x output, series after series), and each series' final state.

    A state is flattened: its leaves in order, each raveled.
    """

    outputs: Floats
    state: Floats


class Engine(Protocol):
    """Runs a recursion on every series of a panel, with one row of `params` per series.

    `capacity` is how many rows a panel should have to saturate it, or None if a few million do.
    An engine that is pickled adapts to the machine where it is unpickled.
    """

    name: str
    capacity: int | None

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        """Return the recursion's total and its derivatives."""

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        """Return the last stage's outputs and state."""

    def traceable(self, recursion: Recursion, panel: Panel) -> TraceableTotal:
        """Return `total(params, series)` for use under `jit`, `vmap` and `grad`."""
