"""A ragged batch, which is series of unequal length in one buffer, on the host or on a device."""

import ctypes
import threading
import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_NO_BYTES = ctypes.c_char * 0

_copies: dict[int, dict[Hashable, Any]] = {}
_lock = threading.Lock()


class OnDevice:
    """An array in a device's memory, for routines and kernels. `np.asarray` fetches a copy."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        raise NotImplementedError

    def assign(self, values: NDArray[Any]) -> None:
        """Overwrite all of it."""
        raise NotImplementedError


@dataclass(frozen=True)
class Panel:
    """Series `i` has `constants[i]`, and `lengths[i]` rows from `offsets[i]` on, `stride` apart.

    The rows may be `OnDevice`, and only there may the stride be more than 1.

    Series may overlap or repeat, so a subset, or one series at several starting points, copies
    no observations. An engine that keeps a copy of `rows` on a device makes `rows` read-only:
    change the observations only in what `writable_rows` returns, never through an older view.
    """

    rows: Floats
    offsets: Indices
    lengths: Indices
    constants: Floats
    stride: int = 1

    def __post_init__(self) -> None:
        count = len(self.offsets)
        require_array("rows", self.rows, np.float64, (None, None))
        require_array("offsets", self.offsets, np.int64, (count,))
        require_array("lengths", self.lengths, np.int64, (count,))
        require_array("constants", self.constants, np.float64, (count, None))
        if isinstance(self.rows, np.ndarray):
            if not (self.rows.flags.c_contiguous and self.rows.flags.aligned):
                raise ValueError("rows must be C-contiguous: pass np.ascontiguousarray(rows).")
            if self.stride != 1:
                raise ValueError("Rows on the host must have a stride of 1.")
        self.check_extents()

    def __len__(self) -> int:
        return len(self.offsets)

    @classmethod
    def packed(cls, rows: Floats, lengths: Indices, constants: Floats | None = None) -> Self:
        """Return the panel whose series follow one another in `rows`."""
        if constants is None:
            constants = np.empty((len(lengths), 0))
        return cls(rows, packed_offsets(lengths), lengths, constants)

    def check_extents(self) -> None:
        """Raise unless every series lies inside the buffer."""
        ends = self.offsets + self.lengths
        if self.stride > 1:
            ends += (self.stride - 1) * np.maximum(self.lengths - 1, 0)
        if np.bitwise_or.reduce(self.offsets | self.lengths | ends | (len(self.rows) - ends)) < 0:
            raise ValueError(f"offsets and lengths must stay within the {len(self.rows)} rows.")

    def row_numbers(self) -> Indices:
        """Return where each row of each series lies, series after series."""
        shifts = self.offsets - self.stride * packed_offsets(self.lengths)
        return shifts.repeat(self.lengths) + self.stride * np.arange(self.lengths.sum())

    def on_host(self) -> "Panel":
        """Return the same series, with rows that NumPy can read."""
        if isinstance(self.rows, np.ndarray):
            return self
        return Panel.packed(np.asarray(self.rows)[self.row_numbers()], self.lengths, self.constants)

    def writable_rows(self) -> Floats:
        """Return the buffer, or a copy if an engine has made it read-only."""
        return self.rows if self.rows.flags.writeable else self.rows.copy()

    def take(self, series: Indices | Mask | slice) -> Self:
        """Return the chosen series, sharing this buffer."""
        if isinstance(series, slice) or series.dtype == bool:
            constants = self.constants[series]
        else:
            constants = self.constants.take(series, axis=0)  # Several times faster, on short rows.
        return self._unchecked(self.offsets[series], self.lengths[series], constants)

    def with_constants(self, constants: Floats) -> Self:
        require_array("constants", constants, np.float64, (len(self), None))
        return self._unchecked(self.offsets, self.lengths, constants)

    def _unchecked(self, offsets: Indices, lengths: Indices, constants: Floats) -> Self:
        # Solvers make a panel at every iteration, where validation would dominate the cost.
        panel = object.__new__(type(self))
        vars(panel).update(vars(self), offsets=offsets, lengths=lengths, constants=constants)
        return panel


def packed_offsets(lengths: Indices) -> Indices:
    """Return where each series begins when they follow one another."""
    return np.cumsum(lengths) - lengths


def tiled_offsets(lengths: Indices, tile: int) -> tuple[Indices, int]:
    """Lay series out in time-major tiles, so that neighbouring threads read neighbouring rows.

    Returns their offsets, for a stride of `tile`, and the number of rows in all. A tile is as long
    as its longest series.
    """
    count = len(lengths)
    sizes = tile * np.maximum.reduceat(lengths, np.arange(0, count, tile))
    offsets = packed_offsets(sizes)[:, None] + np.arange(tile)
    return offsets.ravel()[:count], int(sizes.sum())


def address_of(array: Any) -> int:
    # The buffer protocol is several times faster, but takes only writable arrays.
    try:
        return ctypes.addressof(_NO_BYTES.from_buffer(array))
    except TypeError:
        return array.ctypes.data


def require_array(name: str, array: Any, dtype: type, shape: tuple[int | None, ...]) -> None:
    """Raise unless `array` has this dtype and shape, where None stands for any size."""
    if not isinstance(array, (np.ndarray, OnDevice)) or array.dtype != dtype:
        actual = getattr(array, "dtype", type(array).__name__)
        raise TypeError(f"{name} must be a NumPy array of {np.dtype(dtype)}, not {actual}.")
    if array.shape == shape:
        return
    fits = len(array.shape) == len(shape)
    for expected, size in zip(shape, array.shape, strict=False):
        fits = fits and expected in (None, size)
    if not fits:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")


def copies_of(array: NDArray[Any]) -> dict[Hashable, Any]:
    """Return an array's copies by device, in a dictionary that lasts as long as the array does.

    The array becomes read-only, so that a write raises instead of making a copy stale. If it was
    made writeable again, its copies are dropped.
    """
    with _lock:
        if id(array) not in _copies:
            weakref.finalize(array, _copies.pop, id(array), None)
        copies = _copies.setdefault(id(array), {})
        if array.flags.writeable:
            copies.clear()
            array.flags.writeable = False
        return copies
