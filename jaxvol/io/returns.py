"""`read_returns` and `read_prices`: from files to a table of dates x series."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice
from jaxvol.data.vocabulary import FIELDS
from jaxvol.io import quality
from jaxvol.io.kinds import detect_kind
from jaxvol.io.options import ReadOptions, checked_options
from jaxvol.io.quality import QualityFlag, QualityFlags
from jaxvol.io.values import read_values
from jaxvol.warnings import DataWarning, warn

KINDS = ("auto", "prices", "returns")

_SUFFIXES = {".csv", ".tsv", ".txt", ".gz", ".bz2", ".xz", ".zip", ".xlsx", ".xls", ".parquet"}

FileNames = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def read_returns(
    path: FileNames, *, kind: str = "auto", percent: bool = False, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Read prices or returns from delimited text, Excel or Parquet, as a table of returns.

    Prices become log returns. A price of zero or less counts as missing, and the return over a gap
    falls on the next priced date. One asset's open, high, low, close and volume is one series,
    named after the file: its adjusted close, else its close.

    Args:
        path: A file, a folder, a list of them, or "-" for standard input. Several files are turned
            into returns one by one, then joined on their dates.
        kind: "prices", "returns" (taken as they are), or "auto" to infer it from the data.
        percent: Whether to multiply returns computed from prices by 100. Returns in the file may
            be in percent already, so they are never scaled, and a warning says so.
        **options: Overrides of what is otherwise inferred from the file: `layout`, `columns`,
            `date_column`, `ticker_column`, `value_column`, `date_order`, `decimal`, `separator`,
            `encoding`, `skip_rows`, `header_rows`, `missing` and `sheet`.

    Returns:
        Dates x series, oldest first. Without dates, rows keep their order and their positions.

    Raises:
        OSError: If a file cannot be opened.
        ValueError: If its content is malformed or ambiguous.
    """
    return join_tables(
        {file: read_file(file, kind, percent, options)[0] for file in files_in(path)}
    )


def read_prices(
    path: FileNames, *, field: str | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Read the values in files as dates x series, without turning them into returns.

    Args:
        path: As in `read_returns`.
        field: "open", "high", "low", "close", "adj_close" or "volume". By default, the values that
            `read_returns` uses: the adjusted close, else the close, else every column.
        **options: As in `read_returns`.
    """
    if field is not None:
        require_choice("field", field, FIELDS)
    checked = checked_options(options)
    return join_tables({file: read_values(file, field, checked)[0] for file in files_in(path)})


def files_in(paths: FileNames) -> list[Path]:
    """List the files named, with each folder replaced by the tables directly in it."""
    given = paths if isinstance(paths, list | tuple) else [paths]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise TypeError(f"path must name a file or a folder, or be a list of them, not {paths!r}.")
    files = []
    for path in (Path(os.path.expanduser(str(name))) for name in given):
        found = sorted(filter(_is_table, path.iterdir())) if path.is_dir() else [path]
        if not found:
            raise file_error(path, "the folder holds no CSV, TSV, Excel or Parquet file.")
        files += found
    for path, count in Counter(files).items():
        if count > 1:
            raise file_error(path, "the file is given twice. Give it once.")
    return files


def _is_table(path: Path) -> bool:
    hidden = path.name.startswith((".", "~$"))
    return path.suffix.lower() in _SUFFIXES and not hidden and path.is_file()


def read_file(
    path: Path, kind: str, percent: bool, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, str, str]:
    """Return the returns, whether the file held "prices" or "returns", and its description."""
    require_kind(kind, percent)
    values, description = read_values(path, None, checked_options(options))
    if "layout" not in options:
        quality.warn_of_unlabelled_ohlc(path, values)
    if kind == "auto":
        kind = detect_kind(path, values)
    if kind == "prices":
        require_two_prices(path, len(values))
    returns, quality_flags = as_returns(values.to_numpy().T, kind, 100.0 if percent else 1.0)
    quality.warn_of_quality(path, values.columns, quality_flags)
    if percent and kind == "returns":
        warn_of_percent(path)
    if kind == "prices" or quality_flags.any():
        dates = values.index[len(values) - returns.shape[1] :]
        values = pd.DataFrame(returns.T, dates, values.columns, copy=False)
    return values, kind, description


def require_kind(kind: str, percent: bool) -> None:
    require_choice("kind", kind, KINDS)
    if not isinstance(percent, bool | np.bool_):
        raise TypeError(f"percent must be True or False, not {percent!r}.")


def warn_of_percent(path: Path) -> None:
    reason = "percent applies only to returns computed from prices"
    warn(f"{path} holds returns, which keep their own units: {reason}.", DataWarning)


def join_tables(tables: Mapping[Path, pd.DataFrame]) -> pd.DataFrame:
    if len(tables) == 1:
        return next(iter(tables.values()))
    require_joinable([(path, table.index) for path, table in tables.items()])
    names = distinct_names([(path, list(table.columns)) for path, table in tables.items()])
    return pd.concat(list(tables.values()), axis=1, sort=True).set_axis(names, axis=1)


def require_joinable(files: Sequence[tuple[Path, pd.Index]]) -> None:
    undated = [path for path, rows in files if not isinstance(rows, pd.DatetimeIndex)]
    if 0 < len(undated) < len(files):
        problem = "there are no dates to join on. Add a column of dates, or give this file alone."
        raise file_error(undated[0], problem)


def distinct_names(files: Sequence[tuple[Path, list[str]]]) -> list[str]:
    """List the series of all files. A name that several of them use becomes FILE:NAME."""
    uses = Counter(name for _, names in files for name in names)
    file_names = Counter(path.name for path, _ in files)
    labels = {path: path.name if file_names[path.name] == 1 else path for path, _ in files}
    return [
        f"{labels[path]}:{name}" if uses[name] > 1 else name
        for path, names in files
        for name in names
    ]


def require_two_prices(path: Path, rows: int) -> None:
    if rows < 2:
        raise file_error(path, "there is one row of prices. A return needs two.")


def as_returns(values: Floats, kind: str, scale: float) -> tuple[Floats, QualityFlags]:
    """Return series x time, and quality flags. Prices become log returns, one row fewer."""
    if kind == "returns":
        return quality.without_missing_codes(values)
    returns = np.full((len(values), values.shape[1] - 1), np.nan)
    quality_flags = quality.no_flags(len(values))
    quality_flags[:, QualityFlag.NON_POSITIVE] = np.count_nonzero(values <= 0, axis=1)
    # A series at a time stays in cache, which beats whole-table operations on a universe.
    with np.errstate(invalid="ignore"):  # Infinite prices are left for the fit to report.
        for prices, row, flags in zip(values, returns, quality_flags, strict=True):
            priced = np.flatnonzero(prices > 0)
            changes = np.diff(np.log(prices[priced]))
            row[priced[1:] - 1] = scale * changes
            flags[QualityFlag.SPLIT] = quality.looks_split(changes)
            flags[QualityFlag.STALE] = quality.looks_stale(changes)
    return returns, quality_flags
