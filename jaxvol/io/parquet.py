"""Parquet files with one column of numbers for each series, read some columns at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import types

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats, Indices
from jaxvol.io.content import is_parquet
from jaxvol.io.layout import find_layout
from jaxvol.io.numbers import NumberReader
from jaxvol.io.reshaping import upright_tables
from jaxvol.io.typed import FOOTER_LIMITS, arrow_table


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
            with _open(self.path, _footer(self.path, self.stamp)) as file:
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
    """Describe a file, or return None unless it is only dates and series, each date in one row."""
    if not is_parquet(path):
        return None
    bare = WideFile(path.resolve(), _stamp(path), None)
    with bare._opened() as file:
        schema, count = file.schema_arrow, file.metadata.num_rows
        if len(schema) != file.metadata.num_columns or count == 0:
            return None
        if (
            sum(
                not (types.is_floating(x) or types.is_integer(x) or types.is_null(x))
                for x in schema.types
            )
            > 1
        ):
            return None

        @cache
        def fetch(column: int) -> Any:
            return file.reader.read_all(column_indices=[column], use_threads=False).column(0)

        table, positions = arrow_table(path, schema, fetch, count, {})
        try:
            if upright_tables(table)[0] is not table:
                return None
            layout = find_layout(NumberReader(table), None)
        except ValueError:
            return None
        finally:
            fetch.cache_clear()
    dates, series = layout.dates, list(layout.series.values())
    if layout.name != "wide" or table.warnings or len(series) + bool(dates) != len(schema):
        return None
    stored = [positions[column] for column in series]
    if stored != sorted(stored) or "text" in table.contents:
        return None
    if dates is None:
        return Schema(bare, list(layout.series), pd.RangeIndex(count))
    if len(dates.index) < count:
        return None
    file = replace(bare, date_column=positions[dates.columns[0]])
    return Schema(file, list(layout.series), dates.index[dates.codes])


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@lru_cache(maxsize=2)
def _footer(path: Path, stamp: tuple[int, int]) -> Any:
    """Keep the last footers, since that of a very wide file takes seconds to read."""
    with _open(path, None) as file:
        return file.metadata


def _open(path: Path, footer: Any) -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(path, metadata=footer, pre_buffer=False, **FOOTER_LIMITS)
