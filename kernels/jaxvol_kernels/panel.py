"""A ragged batch: series of unequal length in one buffer."""

import ctypes
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_NO_BYTES = ctypes.c_char * 0


@dataclass(frozen=True)
class Panel:
    """Series `i` is `rows[offsets[i] : offsets[i] + lengths[i]]`, with `constants[i]`.

    Series may overlap or repeat, so a subset, or one series at several starting points, copies
    no observations. An engine that keeps a copy of `rows` on a device makes `rows` read-only:
    change the observations only in what `writable_rows` returns, never through an older view.
    """

    rows: Floats
    offsets: Indices
    lengths: Indices
    constants: Floats

    def __post_init__(self) -> None:
        count = len(self.offsets)
        require_array("rows", self.rows, np.float64, (None, None))
        require_array("offsets", self.offsets, np.int64, (count,))
        require_array("lengths", self.lengths, np.int64, (count,))
        require_array("constants", self.constants, np.float64, (count, None))
        if not (self.rows.flags.c_contiguous and self.rows.flags.aligned):
            raise ValueError("rows must be C-contiguous: pass np.ascontiguousarray(rows).")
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
        if np.bitwise_or.reduce(self.offsets | self.lengths | ends | (len(self.rows) - ends)) < 0:
            raise ValueError(f"offsets and lengths must stay within the {len(self.rows)} rows.")

    def writable_rows(self) -> Floats:
        """Return the buffer, or a copy if an engine has made it read-only."""
        return self.rows if self.rows.flags.writeable else self.rows.copy()

    def take(self, series: Indices | slice) -> Self:
        """Return the chosen series, sharing this buffer."""
        return self._unchecked(self.offsets[series], self.lengths[series], self.constants[series])

    def with_constants(self, constants: Floats) -> Self:
        require_array("constants", constants, np.float64, (len(self), None))
        return self._unchecked(self.offsets, self.lengths, constants)

    def _unchecked(self, offsets: Indices, lengths: Indices, constants: Floats) -> Self:
        # Solvers make a panel at every iteration, where validation would dominate the cost.
        panel = object.__new__(type(self))
        vars(panel).update(rows=self.rows, offsets=offsets, lengths=lengths, constants=constants)
        return panel


def packed_offsets(lengths: Indices) -> Indices:
    """Return where each series begins when they follow one another."""
    return np.cumsum(lengths) - lengths


def address_of(array: Any) -> int:
    # The buffer protocol is several times faster, but takes only writable arrays.
    try:
        return ctypes.addressof(_NO_BYTES.from_buffer(array))
    except TypeError:
        return array.ctypes.data


def require_array(name: str, array: object, dtype: type, shape: tuple[int | None, ...]) -> None:
    """Raise unless `array` has this dtype and shape, where None stands for any size."""
    if not isinstance(array, np.ndarray) or array.dtype != dtype:
        found = getattr(array, "dtype", type(array).__name__)
        raise TypeError(f"{name} must be a NumPy array of {np.dtype(dtype)}, not {found}.")
    if array.shape == shape:
        return
    fits = array.ndim == len(shape)
    for expected, size in zip(shape, array.shape, strict=False):
        fits = fits and expected in (None, size)
    if not fits:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
