"""`scan_returns`: Parquet files as returns that stay on disk."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.on_disk import OnDisk, Scan
from jaxvol.io import folders, quality, returns
from jaxvol.io.kinds import COLUMNS_EXAMINED, detect_kind
from jaxvol.io.parquet import Schema, WideFile, read_schema
from jaxvol.parallel.fingerprints import fingerprint
from jaxvol.warnings import DataWarning, warn


@dataclass(frozen=True)
class _Block:
    """Series that share their rows, in one file or in several that follow one another.

    `order` sorts the rows, and `positions` locates each return among the dates of all blocks.
    """

    files: tuple[WideFile, ...]
    order: Indices | slice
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
        quality.warn_of_quality(self.label, names, quality_flags)

    def digest(self) -> str:
        contents = []
        for path in self.paths:
            with path.open("rb") as file:
                contents.append(hashlib.file_digest(file, "sha256").hexdigest())
        kinds = [block.kind for block in self.blocks.values()]
        return fingerprint(contents, kinds, self.scale, self.skipped)

    def _read(self) -> tuple[Floats, Indices]:
        values, quality_flags = np.full(self.shape, np.nan), quality.no_flags(len(self.series))
        for block_id, block in self.blocks.items():
            rows = np.flatnonzero(self.block_ids == block_id)
            numbers = block.numbers(self.series[rows])
            part, quality_flags[rows] = returns.as_returns(numbers, block.kind, self.scale)
            values[rows if part.shape[1] == self.length else np.ix_(rows, block.positions)] = part
        return values, quality_flags


class BlockInfo(NamedTuple):
    """One block of a scan: its first file, what it holds, its series and its returns' dates."""

    path: Path
    kind: str
    names: list[str]
    dates: pd.Index


def scan_returns(
    path: folders.FileNames, *, kind: str = "auto", percent: bool = False, stack: bool = False
) -> Scan | pd.DataFrame:
    """Open Parquet as `read_returns` would, but leave the numbers on disk until they are fitted.

    This needs wide files: a column of numbers for each series, and at most one of dates. Any
    other layout or format is read into memory, and comes back as a DataFrame.

    Args:
        path, kind, percent: As in `read_returns`.
        stack: Take the files as periods of the same series, and not as different series.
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
    schemas, blocks = [], []
    for path in paths:
        if (found := read_schema(path)) is None:
            if stack:
                raise file_error(path, "stack needs wide Parquet files, and this is not one.")
            return None
        schemas.append(found)
        if not stack:  # While the file is still open.
            blocks.append(_block(path, [found], kind))
    if stack:
        blocks.append(_block(paths[0], _stackable(schemas), kind))
    elif _look_like_periods(schemas):
        warn(
            f"{paths[0]} and the other files hold the same names on different dates, and are read "
            "as different series. If they are periods of the same ones, use "
            "jv.scan_returns(path, stack=True), or jaxvol fit --stack.",
            DataWarning,
        )
    infos = [each for _, each in blocks]
    folders.require_joinable([(each.path, each.dates) for each in infos])
    dates = reduce(pd.Index.union, (each.dates for each in infos))
    names = folders.distinct_names([(each.path, each.names) for each in infos])
    if percent and (unscaled := [each.path for each in infos if each.kind == "returns"]):
        returns.warn_of_percent(unscaled[0])
    counts = [len(each.names) for each in infos]
    columns = np.concatenate([np.arange(count) for count in counts])
    block_ids = np.repeat(np.arange(len(counts)), counts)
    placed = [replace(block, positions=dates.get_indexer(each.dates)) for block, each in blocks]
    label = str(paths[0]) if len(paths) == 1 else f"{paths[0]} and the other files"
    scale = 100.0 if percent else 1.0
    values = _ParquetReturns(columns, len(dates), block_ids, dict(enumerate(placed)), scale, label)
    return Scan(dates, pd.Index(names), values), infos


def _block(path: Path, schemas: list[Schema], kind: str) -> tuple[_Block, BlockInfo]:
    names, rows = schemas[0].names, schemas[0].rows.append([each.rows for each in schemas[1:]])
    if not isinstance(rows, pd.DatetimeIndex):
        rows = pd.RangeIndex(len(rows))
    order = slice(None) if rows.is_monotonic_increasing else rows.argsort()
    block = _Block(tuple(each.file for each in schemas), order)
    columns = np.arange(0, len(names), max(len(names) // COLUMNS_EXAMINED, 1))
    sample = block.numbers(columns) if kind == "auto" else None
    if sample is not None:
        kind = detect_kind(path, pd.DataFrame(sample.T, columns=[names[i] for i in columns]))
    if kind == "prices":
        returns.require_two_prices(path, len(rows))
    dates = rows[order][int(kind == "prices") :]
    if sample is not None:
        quality.warn_of_padding(path, dates, returns.as_returns(sample, kind, 1.0)[0])
    return replace(block, kind=kind), BlockInfo(path, kind, names, dates)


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


def _look_like_periods(schemas: list[Schema]) -> bool:
    return len(schemas) > 1 < len(schemas[0].names) and all(
        a.names == b.names and a.rows.intersection(b.rows).empty for a, b in pairwise(schemas)
    )
