"""`scan_returns`: wide Parquet files as returns that stay on disk, read some columns at a time."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, lru_cache, reduce
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pyarrow import types

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.calendar import blank_padding
from jaxvol.data.layout import find_layout, upright_tables
from jaxvol.data.on_disk import OnDisk, Scan
from jaxvol.data.text_dates import calendar_days, on_one_calendar
from jaxvol.data.units import Units
from jaxvol.io import folders, returns
from jaxvol.io.content import is_parquet
from jaxvol.io.kinds import (
    COLUMNS_EXAMINED,
    QualityFlag,
    as_returns,
    detect_kind,
    no_flags,
    warn_of_quality,
)
from jaxvol.io.typed import FOOTER_LIMITS, arrow_table
from jaxvol.parallel.fingerprints import fingerprint

# Parquet files with one column of numbers for each series, read some columns at a time.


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
            layout = find_layout(table, None)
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
    days = calendar_days(dates.index)
    # Only the reader in memory can tell whether several stamps of a day belong to one series.
    if len(dates.index) < count or (
        days.has_duplicates and days.value_counts().max() <= len(series)
    ):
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


@dataclass(frozen=True)
class _Block:
    """Series that share their rows, in one file or in several that follow one another.

    `order` sorts the rows into `rows`, and `positions` locates each return among all blocks' dates.
    """

    files: tuple[WideFile, ...]
    order: Indices | slice
    rows: pd.Index
    kind: str = "returns"
    positions: Any = None

    def numbers(self, columns: Indices) -> Floats:
        parts = [file.read(columns) for file in self.files]
        return (parts[0] if len(parts) == 1 else np.hstack(parts))[:, self.order]


@dataclass(frozen=True, eq=False)
class _ParquetReturns(OnDisk):
    """Series `i` is column `series[i]` of block `block_ids[i]`."""

    shared = True

    block_ids: Indices
    blocks: dict[int, _Block]
    scale: float
    label: str

    @property
    def paths(self) -> list[Path]:
        return [file.path for block in self.blocks.values() for file in block.files]

    def part(self, series: Indices | slice) -> Self:
        block_ids = self.block_ids[series]
        blocks = {block_id: self.blocks[block_id] for block_id in np.unique(block_ids).tolist()}
        return replace(self, series=self.series[series], block_ids=block_ids, blocks=blocks)

    def warn(self, names: pd.Index, quality_flags: Indices) -> None:
        warn_of_quality(self.label, names, quality_flags)

    def digest(self) -> str:
        contents = []
        for path in self.paths:
            with path.open("rb") as file:
                contents.append(hashlib.file_digest(file, "sha256").hexdigest())
        kinds = [block.kind for block in self.blocks.values()]
        return fingerprint(contents, kinds, self.scale, self.skipped)

    def _read(self) -> tuple[Floats, Indices]:
        values, quality_flags = np.full(self.shape, np.nan), no_flags(len(self.series))
        for block_id, block in self.blocks.items():
            rows = np.flatnonzero(self.block_ids == block_id)
            numbers = block.numbers(self.series[rows])
            part, quality_flags[rows] = as_returns(numbers, block.rows, block.kind, self.scale)
            times = block.rows[len(block.rows) - part.shape[1] :]
            padding, halts = blank_padding(
                part, times if isinstance(times, pd.DatetimeIndex) else None
            )
            quality_flags[rows, QualityFlag.PADDING] = padding
            quality_flags[rows, QualityFlag.HALT] |= halts
            values[rows if part.shape[1] == self.length else np.ix_(rows, block.positions)] = part
        return values, quality_flags


class BlockInfo(NamedTuple):
    """One block of a scan: its first file, what it holds, its series and its returns' dates."""

    path: Path
    kind: str
    names: list[str]
    dates: pd.Index
    units: Units
    layout: str


def scan_returns(
    path: folders.FileNames, *, kind: str = "auto", percent: bool = False, stack: bool = False
) -> Scan | pd.DataFrame:
    """Open Parquet as `read_returns` would, but leave the numbers on disk until they are fitted.

    This needs wide files: a column of numbers for each series, and at most one of dates. Any
    other layout or format is read into memory, and comes back as a DataFrame.

    Args:
        path, kind, percent: As in `read_returns`.
        stack: Take the files as periods of the same series. That is the default for files with the
            same names on different dates, unless their one heading is such as "close".
    """
    files = folders.files_in(path)
    found = scan_files(files, kind, percent, stack)
    return found[0] if found else returns.read_returns(files, kind=kind, percent=percent)


def names_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" or (path.is_dir() and any(path.glob("*.parquet")))


def scan_files(
    paths: Sequence[Path], kind: str, percent: bool, stack: bool
) -> tuple[Scan, list[BlockInfo]] | None:
    """Return the scan and its blocks, or None unless all the files are wide Parquet."""
    returns.require_kind(kind, percent)
    schemas = []
    for path in paths:
        if (schema := read_schema(path)) is None:
            if stack:
                raise file_error(path, "stack needs wide Parquet files, and this is not one.")
            return None
        schemas.append(schema)
    shared = [schemas[i] for i in folders.sharing_series(dict(enumerate(x.names for x in schemas)))]
    is_split = bool(shared) and shared[0].rows.append([x.rows for x in shared[1:]]).is_unique
    if stack or (is_split and all(each.names == schemas[0].names for each in schemas)):
        blocks = [_block(_stackable(schemas), kind, percent, paths[0])]
    elif is_split:
        return None  # Only in memory can periods with different series be stacked.
    else:
        blocks = [_block([x], kind, percent, path) for x, path in zip(schemas, paths, strict=True)]
    indexes = on_one_calendar([each.dates for _, each in blocks])
    infos = [each._replace(dates=rows) for (_, each), rows in zip(blocks, indexes, strict=True)]
    folders.require_joinable([(each.path, each.dates) for each in infos])
    dates = reduce(pd.Index.union, (each.dates for each in infos))
    names = folders.distinct_names([(each.path, each.names) for each in infos])
    if percent and (unscaled := [each.path for each in infos if each.kind == "returns"]):
        returns.warn_of_percent(unscaled[0])
    counts = [len(each.names) for each in infos]
    columns = np.concatenate([np.arange(count) for count in counts])
    block_ids = np.repeat(np.arange(len(counts)), counts)
    placed = [
        replace(block, positions=dates.get_indexer(rows))
        for (block, _), rows in zip(blocks, indexes, strict=True)
    ]
    label = str(paths[0]) if len(paths) == 1 else f"{paths[0]} and the other files"
    scale = 100.0 if percent else 1.0
    values = _ParquetReturns(columns, len(dates), block_ids, dict(enumerate(placed)), scale, label)
    return Scan(
        dates, pd.Index(names), values, Units.shared_by(each.units for each in infos)
    ), infos


def _block(schemas: list[Schema], kind: str, percent: bool, path: Path) -> tuple[_Block, BlockInfo]:
    names, rows = schemas[0].names, schemas[0].rows.append([each.rows for each in schemas[1:]])
    if not isinstance(rows, pd.DatetimeIndex):
        rows = pd.RangeIndex(len(rows))
    order = slice(None) if rows.is_monotonic_increasing else rows.argsort()
    block = _Block(tuple(each.file for each in schemas), order, rows[order])
    columns = np.arange(0, len(names), max(len(names) // COLUMNS_EXAMINED, 1))
    if kind == "auto":
        sample = pd.DataFrame(block.numbers(columns).T, columns=[names[i] for i in columns])
        kind = detect_kind(path, sample)
    if kind == "prices":
        returns.require_two_prices(path, len(rows))
    dates = rows[order][int(kind == "prices") :]
    units = Units(percent, log=True) if kind == "prices" else Units()
    layout = "wide table, stacked with the other files" if len(schemas) > 1 else "wide table"
    return replace(block, kind=kind), BlockInfo(path, kind, names, dates, units, layout)


def _stackable(schemas: list[Schema]) -> list[Schema]:
    folders.require_joinable([(each.file.path, each.rows) for each in schemas])
    seen = schemas[0].rows[:0]
    for each in schemas:
        if each.names != schemas[0].names:
            problem = f"to be stacked, it needs the columns of {schemas[0].file.path}, in order."
            raise file_error(each.file.path, problem)
        if not isinstance(each.rows, pd.DatetimeIndex):
            raise file_error(each.file.path, "to be stacked, it needs a column of dates.")
        if len(repeated := seen.intersection(each.rows)):
            problem = f"the date {repeated[0]} is also in an earlier file. Keep one of the rows."
            raise file_error(each.file.path, problem)
        seen = seen.append(each.rows)
    return schemas
