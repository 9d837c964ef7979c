"""The interface that every engine implements, and an engine that falls back on another."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxvol_kernels.forks import jax_on_cpu
from jaxvol_kernels.panel import Floats, Indices, OnDevice, Panel
from jaxvol_kernels.recursion import Recursion, Signature

# `total(params, series)`, as a JAX function.
TraceableTotal = Callable[[jax.Array, jax.Array], jax.Array]

Result = TypeVar("Result")

# The recursions that have needed a fallback, and whether for their totals or else their paths.
# With this, none is traced twice in vain.
_unsupported: set[tuple[Recursion, bool]] = set()


class UnsupportedOperationError(NotImplementedError):
    """A function uses an operation that has no form as a scalar expression."""

    def __init__(self, operation: str) -> None:
        super().__init__(f"the simd engine lacks the operation '{operation}'")


class _Parts(NamedTuple):
    value: bool
    gradient: bool
    hessian: bool
    scores: bool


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
    def parts(self) -> _Parts:
        """Whether it has each field of `Totals`."""
        has_hessian = self in (Order.HESSIAN, Order.SCORES)
        return _Parts(True, self >= Order.GRADIENT, has_hessian, self >= Order.SCORES)

    def width(self, size: int) -> int:
        """Return how many numbers the totals of one series have, for so many parameters."""
        return sum(compress([1, size, size**2, size**2], self.parts))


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
        parts, square, empty = order.parts, (len(results), size, size), results[:, :0]
        hessian_at = 1 + size
        scores_at = hessian_at + size**2 if parts.hessian else hessian_at
        return cls(
            results[:, 0],
            results[:, 1:hessian_at],
            results[:, hessian_at:scores_at].reshape(square) if parts.hessian else empty,
            results[:, scores_at:].reshape(square) if parts.scores else empty,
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

    Of the arrays in `work` it may write only what belongs to its own items. It returns 0 unless a
    `Subroutine` failed. A device gets a copy of each NumPy array, which never comes back: so
    results and working space must come from the engine's `empty`.

    Attributes:
        rows: About how many rows of data each item will read, by which the items are shared out.
        scratch: The most numbers that its `np.zeros` hold at once.
        cancel: Asks the calls that are running to return soon.
        resumable: Whether a call that ended because a recursion's subroutine failed goes on from
            there when it is repeated. A device may then pause long work in that way.
    """

    routine: Callable[..., int]
    work: tuple[Any, ...]
    rows: Indices
    scratch: int = 0
    cancel: Callable[[], object] = lambda: None
    resumable: bool = False


class Rows(NamedTuple):
    """A panel's observations, as a routine reads them: `rows[offsets[i] + t * stride]`."""

    rows: Floats
    offsets: Indices
    lengths: Indices
    stride: int

    @classmethod
    def of(cls, panel: Panel, engine: "Engine") -> "Rows":
        panel.check_extents()
        offsets, lengths = map(np.ascontiguousarray, (panel.offsets, panel.lengths))
        return cls(engine.place(panel.rows), offsets, lengths, panel.stride)


class Engine(Protocol):
    """Runs a recursion on every series of a panel, with one row of `params` per series.

    An engine that is pickled adapts to the machine where it is unpickled.

    Attributes:
        capacity: How many rows a panel should have to saturate it, or None if a few million do.
        concurrent: Whether calls from several threads gain by overlapping.
        n_devices: How many threads it takes to keep all its devices busy, each on one.
        tile: How many series it likes to have interleaved, as `tiled_offsets` does.
    """

    @property
    def name(self) -> str: ...
    @property
    def capacity(self) -> int | None: ...
    @property
    def concurrent(self) -> bool: ...
    @property
    def n_devices(self) -> int: ...
    @property
    def tile(self) -> int: ...

    def empty(self, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
        """Return an array in the engine's memory, which NumPy reads through `np.asarray`."""

    def missing(self, shape: tuple[int, ...]) -> Any:
        """Return such an array of NaN."""

    def place(self, array: Any) -> Any:
        """Return the array in the engine's memory. It is copied once, and must not change."""

    def require_support(self, recursion: Recursion, signature: Signature) -> None:
        """Raise `UnsupportedOperationError` if it cannot run the recursion's derivatives."""

    @property
    def starts_in_float32(self) -> bool:
        """Whether searches should take their early steps in single precision, where they can."""

    def run(self, batch: Batch) -> None:
        """Run a routine, and evaluate its subroutines."""

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        """Return the recursion's total and its derivatives."""

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        """Return the last stage's outputs and state."""

    def write_paths(self, recursion: Recursion, params: Floats, panel: Panel, out: Any) -> Any:
        """Put each step's outputs in `out`, in the row that it read, and return the final states.

        Both are in the engine's memory. No two series may share a row.
        """

    def traceable(self, recursion: Recursion, panel: Panel) -> TraceableTotal:
        """Return `total(params, series)` for use under `jit`, `vmap` and `grad`."""


class HostMemory:
    """The memory of an engine whose routines run on the host."""

    n_devices = tile = 1

    def empty(self, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
        return np.empty(shape, dtype)

    def missing(self, shape: tuple[int, ...]) -> Any:
        return np.full(shape, np.nan)

    def place(self, array: Any) -> Any:
        return array


def scatter_paths(paths: Paths, panel: Panel, out: Any) -> Floats:
    """Do as `write_paths` does, with paths that were found on the host."""
    rows = np.asarray(out)
    if len(panel):
        rows[panel.row_numbers()] = paths.outputs
    if isinstance(out, OnDevice):
        out.assign(rows)
    return paths.state


@dataclass(frozen=True)
class WithFallback:
    """An engine that hands to the `second` whatever recursion the `first` cannot run.

    The first must support whatever a search evaluates. If the second uses JAX, it runs on the CPU,
    so that a card's memory is left to the first.
    """

    first: Engine
    second: Engine

    def __getattr__(self, name: str) -> Any:
        """Take every other member of `Engine` from the first."""
        if name.startswith("_") or not hasattr(Engine, name):
            raise AttributeError(name)
        return getattr(self.first, name)

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        return self._either((recursion, True), lambda x: x.totals(recursion, params, panel, order))

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        return self._either((recursion, False), lambda x: x.paths(recursion, params, panel))

    def write_paths(self, recursion: Recursion, params: Floats, panel: Panel, out: Any) -> Any:
        arguments = recursion, params, panel, out
        return self._either((recursion, False), lambda x: x.write_paths(*arguments))

    def _either(self, key: tuple[Recursion, bool], call: Callable[[Engine], Result]) -> Result:
        if key not in _unsupported:
            try:
                return call(self.first)
            except UnsupportedOperationError:
                _unsupported.add(key)
        with jax_on_cpu():
            return call(self.second)
