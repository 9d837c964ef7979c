"""Parquet files with one column of numbers for each series, read some columns at a time."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.vocabulary import is_date_heading
from jaxvol.io.fields import fields_by_asset, is_single_asset_ohlc
from jaxvol.io.text.archives import PARQUET_MAGIC
from jaxvol.io.text.dates import read_dates

_HEADINGS_EXAMINED = 50
# Arrow's defaults refuse the footer of a file with some hundred thousand columns.
_FOOTER_LIMITS = {"thrift_string_size_limit": 2**31 - 1, "thrift_container_size_limit": 2**31 - 1}


@dataclass(frozen=True)
class WideFile:
    """`stamp` is its size and modification time. All columns but `date_column` are series."""

    path: Path
    stamp: tuple[int, int]
    date_column: int | None

    def read(self, series: Indices) -> Floats:
        """Return series x row, with the rows in the file's order."""
        wanted, inverse = np.unique(series, return_inverse=True)
        if self.date_column is not None:
            wanted += wanted >= self.date_column
        with self._opened() as file:
            table = file.reader.read_all(column_indices=wanted.tolist(), use_threads=False)
        values = np.empty((len(wanted), table.num_rows))
        for row, column in zip(values, table.columns, strict=True):
            row[:] = column.to_numpy()
        return values if np.array_equal(inverse, np.arange(len(wanted))) else values[inverse]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import pyarrow

        if not self.path.is_file():
            problem = "the file is not there. It must stay in place, at one path for all workers."
            raise file_error(self.path, problem)
        if _stamp(self.path) != self.stamp:
            raise file_error(self.path, "the file has changed since it was scanned. Fit it again.")
        try:
            file, lock = _open(self.path, self.stamp)
            with lock:
                yield file
        except (OSError, pyarrow.ArrowException) as error:
            problem = "the Parquet file is cut short or damaged. Save it again."
            raise file_error(self.path, problem) from error


@dataclass(frozen=True)
class Schema:
    """A file's series and rows. Without dates, rows are numbered."""

    file: WideFile
    names: list[str]
    rows: pd.Index


def read_schema(path: Path) -> Schema | None:
    """Describe a file, or return None if it takes the general reader to understand it."""
    from pyarrow import types

    # A pipe can be read only once, and the general reader explains a file that cannot be read.
    if not (path.is_file() and os.access(path, os.R_OK)):
        return None
    with path.open("rb") as stream:
        if stream.read(len(PARQUET_MAGIC)) != PARQUET_MAGIC:
            return None
    bare = WideFile(path.resolve(), _stamp(path), None)
    with bare._opened() as file:
        schema, count = file.schema_arrow, file.metadata.num_rows
        names, kinds = schema.names, schema.types
        headed = [i for i, name in enumerate(names[:_HEADINGS_EXAMINED]) if is_date_heading(name)]
        numeric = (types.is_floating, types.is_integer, types.is_null)
        others = [i for i, kind in enumerate(kinds) if not any(test(kind) for test in numeric)]
        dated = sorted({*headed, *others})
        if len(dated) > 1 or len(names) != file.metadata.num_columns or count == 0:
            return None
        labels = file.read([names[dated[0]]]).column(0).to_pandas() if dated else None
    # Whole numbers at either end may count the rows, or be dates.
    if any(types.is_integer(kinds[end]) for end in {0, len(kinds) - 1} - {*dated}):
        return None
    if dated:
        del names[dated[0]]
    rows = pd.RangeIndex(count) if labels is None else _dates(path, labels)
    if rows is None or not _are_series(names):
        return None
    return Schema(WideFile(bare.path, bare.stamp, dated[0] if dated else None), names, rows)


def _are_series(names: list[str]) -> bool:
    first = dict(enumerate(names[:_HEADINGS_EXAMINED]))
    # pandas writes the headings of several levels as tuples.
    if not names or not all(names) or names[0].startswith("(") or len(set(names)) < len(names):
        return False
    ohlc = len(names) <= _HEADINGS_EXAMINED and is_single_asset_ohlc(first)
    return not (ohlc or fields_by_asset(first))


def _dates(path: Path, labels: pd.Series) -> pd.Index | None:
    if labels.isna().any():
        return None
    try:
        dates = read_dates(labels.astype(str), None, lambda problem, _: file_error(path, problem))
    except ValueError:
        return None
    return pd.DatetimeIndex(dates, name="date") if dates.is_unique else None


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@lru_cache(maxsize=2)
def _open(path: Path, stamp: tuple[int, int]) -> tuple[Any, threading.Lock]:
    """Keep the last files open: the footer of a very wide one takes seconds to read."""
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(path, pre_buffer=False, **_FOOTER_LIMITS), threading.Lock()
