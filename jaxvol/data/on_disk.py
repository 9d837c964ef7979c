"""Returns that stay on disk, and are read a chunk of series at a time."""

import mmap
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol.data.calendar import blank_padding
from jaxvol.data.units import Units
from jaxvol.parallel.chunks import slices
from jaxvol.parallel.fingerprints import fingerprint

# A smaller mapped array is copied like any other, so that its file may change after the fit.
SMALLEST_MAPPED = 2**28
_BYTES_PER_READ = 2**26


@dataclass(frozen=True, eq=False)
class OnDisk(ABC):
    """Returns as series x time, which are read only when a method asks for them.

    `series` picks among those on disk, and the first `skipped` returns of each are left out.
    """

    # Whether a worker in another process can do the reading.
    shared: ClassVar[bool]

    series: Indices
    length: int
    skipped: int = field(default=0, kw_only=True)

    @abstractmethod
    def _read(self) -> tuple[Floats, Indices]: ...

    def warn(self, names: pd.Index, quality_flags: Indices) -> None:  # noqa: B027
        """Give one warning for each kind of quality flag that `read` raised."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.series), self.length

    @property
    @abstractmethod
    def paths(self) -> list[Path]:
        """The files that hold it."""

    def part(self, series: Indices | slice) -> Self:
        return replace(self, series=self.series[series])

    def read(self) -> tuple[Floats, Indices]:
        """Return the values, and series x what looks wrong with them."""
        values, quality_flags = self._read()
        if self.skipped:
            values[(~np.isnan(values)).cumsum(axis=1, dtype=np.int32) <= self.skipped] = np.nan
        return values, quality_flags

    def digest(self) -> str:
        # Series by series, so that it does not depend on the chunks.
        return fingerprint([fingerprint(row) for c in slices(*self.shape) for row in self.take(c)])

    @cached_property
    def whole(self) -> tuple[Floats, Indices]:
        values, quality_flags = np.empty(self.shape), []
        for chunk in slices(*self.shape):
            values[chunk], found = self.part(chunk).read()
            quality_flags.append(found)
        return values, np.concatenate(quality_flags or [np.empty((0, 0), dtype=np.int64)])

    def take(self, series: Indices | slice) -> Floats:
        """Return some series, and read no others."""
        return self.whole[0][series] if "whole" in vars(self) else self.part(series).read()[0]


@dataclass(frozen=True, eq=False)
class Mapped(OnDisk):
    """A memory-mapped array of time x series."""

    shared = False

    array: Any

    @property
    def paths(self) -> list[Path]:
        return [Path(self.array.filename)] if self.array.filename else []

    def _read(self) -> tuple[Floats, Indices]:
        values = np.empty(self.shape)
        # The system maps pages around each one touched, so a band of rows may count in full.
        band = max(_BYTES_PER_READ // max(abs(self.array.strides[0]), 1), 1)
        for first in range(0, self.length, band):
            values[:, first : first + band] = self.array[first : first + band, self.series].T
            self._release_pages()
        blank_padding(values, None)
        return values, np.empty((len(values), 0), dtype=np.int64)

    def _release_pages(self) -> None:
        # A copy-on-write map would lose its changes.
        if self.array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
            self.array._mmap.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True, repr=False)
class Scan:
    """Returns on disk, from `scan_returns`, labelled as a DataFrame of them would be."""

    index: pd.Index
    columns: pd.Index
    _values: OnDisk
    _units: Units = Units()  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), len(self.columns)

    def __repr__(self) -> str:
        return f"<Scan of {len(self.columns):,} series of {len(self.index):,} rows>"


def as_scan(data: Any) -> Scan | None:
    """Return data that should stay on disk as a scan, and None for any other."""
    mapped = isinstance(data, np.memmap) and getattr(data, "_mmap", None) is not None
    if mapped and data.ndim == 2 and data.dtype.kind in "fiu" and data.nbytes >= SMALLEST_MAPPED:
        length, count = data.shape
        values = Mapped(np.arange(count), length, data)
        return Scan(pd.RangeIndex(length), pd.RangeIndex(count), values)
    return data if isinstance(data, Scan) else None
