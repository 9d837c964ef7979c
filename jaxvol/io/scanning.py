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
from jaxvol.data.text_dates import calendar_days
from jaxvol.data.units import Units
from jaxvol.io import folders, returns
from jaxvol.io.content import decoding, is_parquet
from jaxvol.io.kinds import (
    COLUMNS_EXAMINED,
    QualityFlag,
    as_returns,
    detect_kind,
    no_flags,
    warn_of_quality,
)
from jaxvol.io.typed import FOOTER_LIMITS, arrow_table, is_number
from jaxvol.parallel.fingerprints import fingerprint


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
        if not self.path.is_file():
            problem = "the file is not there. It must stay in place, at one path for all workers."
            raise file_error(self.path, problem)
        if _stamp(self.path) != self.stamp:
            raise file_error(self.path, "the file has changed since it was scanned. Fit it again.")
        path = self.path
        with decoding(path, "Parquet file"), _open(path, _footer(path, self.stamp)) as file:
            yield file


class Schema(NamedTuple):
    """A file's series and rows. Without dates, rows are numbered."""

    path: Path
    file: WideFile
    names: list[str]
    rows: pd.Index

    def is_like(self, other: "Schema") -> bool:
        """Say whether both have the same series, and dates in the same zone."""
        zones = getattr(self.rows, "tz", "undated"), getattr(other.rows, "tz", None)
        return self.names == other.names and zones[0] == zones[1]


def read_schema(path: Path) -> Schema | None:
    """Describe a file, or return None unless it is only dates and series, each date in one row."""
    if not is_parquet(path):
        return None
    bare = WideFile(path.resolve(), _stamp(path), None)
    with bare._opened() as file:
        schema, count = file.schema_arrow, file.metadata.num_rows
        labels = [x for x in schema if not (is_number(x) or types.is_null(x.type))]
        if len(schema) != file.metadata.num_columns or count == 0 or len(labels) > 1:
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
        return Schema(path, bare, list(layout.series), pd.RangeIndex(count))
    days = calendar_days(dates.index)
    # Only the reader in memory can tell whether several stamps of a day belong to one series.
    is_staggered = days.has_duplicates and days.value_counts().max() <= len(series)
    if len(dates.index) < count or is_staggered:
        return None
    file = replace(bare, date_column=positions[dates.columns[0]])
    return Schema(path, file, list(layout.series), dates.index[dates.codes])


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
    labels = {i: (each.rows, each.names) for i, each in enumerate(schemas)}
    shared = [schemas[i] for i in folders.sharing_series(labels)]
    periods = [each.rows for each in shared if not set(each.names).isdisjoint(shared[0].names)]
    is_split = bool(periods) and periods[0].append(periods[1:]).is_unique
    if stack:
        _require_stackable(schemas)
    elif is_split and not all(each.is_like(schemas[0]) for each in schemas):
        return None  # Only in memory can periods with different series or zones be stacked.
    groups = [schemas] if stack or is_split else [[each] for each in schemas]
    blocks, infos = zip(*(_block(group, kind, percent) for group in groups), strict=True)
    indexes, names = folders.joined_labels([(x.path, x.dates, x.names) for x in infos])
    dates = reduce(pd.Index.union, indexes)
    if percent and (unscaled := [each.path for each in infos if each.kind == "returns"]):
        returns.warn_of_percent(unscaled[0])
    counts = [len(each.names) for each in infos]
    values = _ParquetReturns(
        np.concatenate([np.arange(count) for count in counts]),
        len(dates),
        np.repeat(np.arange(len(counts)), counts),
        {i: replace(x, positions=dates.get_indexer(indexes[i])) for i, x in enumerate(blocks)},
        100.0 if percent else 1.0,
        str(paths[0]) if len(paths) == 1 else f"{paths[0]} and the other files",
    )
    return Scan(dates, names, values, Units.shared_by(each.units for each in infos)), list(infos)


def _block(schemas: list[Schema], kind: str, percent: bool) -> tuple[_Block, BlockInfo]:
    path, _, names, rows = schemas[0]
    rows = rows.append([each.rows for each in schemas[1:]])
    order = slice(None) if rows.is_monotonic_increasing else rows.argsort()
    block = _Block(tuple(each.file for each in schemas), order, rows[order])
    columns = np.arange(0, len(names), max(len(names) // COLUMNS_EXAMINED, 1))
    if kind == "auto":
        sample = pd.DataFrame(block.numbers(columns).T, columns=[names[i] for i in columns])
        kind = detect_kind(path, sample)
    if kind == "prices":
        returns.require_two_prices(path, len(rows))
    dates = block.rows[int(kind == "prices") :]
    units = Units(percent, log=True) if kind == "prices" else Units()
    layout = "wide table, stacked with the other files" if len(schemas) > 1 else "wide table"
    return replace(block, kind=kind), BlockInfo(path, kind, names, dates, units, layout)


def _require_stackable(schemas: list[Schema]) -> None:
    first, seen = schemas[0], schemas[0].rows[:0]
    for each in schemas:
        path, rows = each.path, each.rows
        if not each.is_like(first):
            problem = f"to be stacked, it needs dates, and the zone and columns of {first.path}."
            raise file_error(path, problem)
        if len(repeated := seen.intersection(rows)):
            problem = f"the date {repeated[0]} is also in an earlier file. Keep one of the rows."
            raise file_error(path, problem)
        seen = seen.append(rows)
