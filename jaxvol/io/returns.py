"""`read_returns` and `read_prices`: from files to a table of dates x series."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool, require_choice
from jaxvol.data.vocabulary import FIELDS
from jaxvol.io import quality
from jaxvol.io.folders import FileNames, read_all
from jaxvol.io.kinds import COLUMNS_EXAMINED, detect_kind
from jaxvol.io.layout import PRICES_OR_RETURNS
from jaxvol.io.options import ReadOptions, checked_options
from jaxvol.io.quality import QualityFlag, QualityFlags
from jaxvol.io.values import read_values
from jaxvol.warnings import DataWarning, printable, warn

KINDS = ("auto", "prices", "returns")
_CELLS_IN_CACHE = 2**15


def read_returns(
    path: FileNames,
    *,
    kind: str = "auto",
    percent: bool = False,
    verbose: bool = False,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Read prices or returns from delimited text, a workbook, Parquet or Stata, as returns.

    Prices become log returns. A price that is zero, negative or infinite counts as missing, and the
    return over a gap falls on the next priced date. One asset's open, high, low, close and volume
    is one series, named after the file: its adjusted close, else its close.

    Args:
        path: A file, a folder, a list of them, or "-" for standard input. Several files are turned
            into returns one by one, then joined on their dates.
        kind: "prices", "returns" (taken as they are), or "auto" to infer it from the data.
        percent: Whether to multiply returns computed from prices by 100. Returns in the file may
            be in percent already, so they are never scaled, and a warning says so.
        verbose: Whether to say on standard error how each file was understood.
        **options: Overrides of what is otherwise inferred from the file: `layout`, `columns`,
            `date_column`, `ticker_column`, `value_column`, `date_order`, `decimal`, `separator`,
            `encoding`, `skip_rows`, `header_rows`, `missing` and `sheet`.

    Returns:
        Dates x series, oldest first. Without dates, rows keep their order and their positions.

    Raises:
        OSError: If a file cannot be opened.
        ValueError: If its content is malformed or ambiguous.
    """
    require_bool("verbose", verbose)
    return returns_of(path, kind, percent, options, _tell if verbose else None, screen=True)


def read_prices(
    path: FileNames,
    *,
    field: str | None = None,
    verbose: bool = False,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Read the values in files as dates x series, without turning them into returns.

    Args:
        path: As in `read_returns`.
        field: "open", "high", "low", "close", "adj_close" or "volume". By default, the adjusted
            close, else the close, else every series.
        verbose, **options: As in `read_returns`.
    """
    if field is not None:
        require_choice("field", field, FIELDS)
    require_bool("verbose", verbose)
    checked = checked_options(options)

    def read(file: Path) -> pd.DataFrame:
        found = read_values(file, field, checked)
        if verbose:
            count, rows = found.frame.shape[1], found.frame.index
            _tell(description(file, f"{count:,} series", rows, found.description))
        return quality.without_infinities(file, found.frame)

    return read_all(path, read)


def returns_of(
    paths: FileNames,
    kind: str,
    percent: bool,
    options: Mapping[str, Any],
    tell: Callable[[str], None] | None,
    *,
    screen: bool,
    kinds: set[str] | None = None,
) -> pd.DataFrame:
    """Read files as `read_returns` does, and pass the description of each to `tell`.

    A command does not `screen` prices, since its result flags the same series. What the
    files were found to hold is added to `kinds`.
    """
    require_kind(kind, percent)
    checked = checked_options(options)

    def read(path: Path) -> pd.DataFrame:
        found = read_values(path, None if kind == "prices" else PRICES_OR_RETURNS, checked)
        held = kind
        if kind == "auto":
            held = "returns" if found.are_returns else detect_kind(path, found.frame)
        returns = _file_returns(path, found.frame, held, percent)
        if kinds is not None:
            kinds.add(held)
        if screen and held == "prices":
            quality.warn_of_jumps_and_stale_prices(path, returns)
        if tell:
            content = describe_content(returns.shape[1], held, percent)
            tell(description(path, content, returns.index, found.description))
        return returns

    return read_all(paths, read)


def _file_returns(path: Path, values: pd.DataFrame, kind: str, percent: bool) -> pd.DataFrame:
    if kind == "prices":
        require_two_prices(path, len(values))
    returns, quality_flags = as_returns(values.to_numpy().T, kind, 100.0 if percent else 1.0)
    dates = values.index[len(values) - returns.shape[1] :]
    quality.warn_of_padding(path, dates, returns[:: max(len(returns) // COLUMNS_EXAMINED, 1)])
    quality.warn_of_quality(path, values.columns, quality_flags)
    if percent and kind == "returns":
        warn_of_percent(path)
    if kind == "returns" and not quality_flags.any():
        return values
    return pd.DataFrame(returns.T, dates, values.columns, copy=False)


def describe_content(count: int, kind: str, percent: bool) -> str:
    if kind == "returns":
        return f"{count:,} series of returns, taken as they are"
    return f"{count:,} series of prices, as {'percent' if percent else 'decimal'} log returns"


def description(path: Path, content: str, rows: pd.Index, layout: str) -> str:
    span = f"{rows[0]:%Y-%m-%d} to {rows[-1]:%Y-%m-%d}" if rows.dtype.kind == "M" else "no dates"
    return printable(f"Read {path}: {content} ({len(rows):,} rows, {span}; {layout}).")


def _tell(message: str) -> None:
    print(message, file=sys.stderr)


def require_kind(kind: str, percent: bool) -> None:
    require_choice("kind", kind, KINDS)
    require_bool("percent", percent)


def warn_of_percent(path: Path) -> None:
    reason = "percent applies only to returns computed from prices"
    warn(f"{path} holds returns, which keep their own units: {reason}.", DataWarning)


def require_two_prices(path: Path, rows: int) -> None:
    if rows < 2:
        raise file_error(path, "there is one row of prices. A return needs two.")


def as_returns(values: Floats, kind: str, scale: float) -> tuple[Floats, QualityFlags]:
    """Return series x time, and quality flags. Prices become log returns, one row fewer."""
    if kind == "returns":
        return quality.without_missing_codes(values)
    returns = np.empty((len(values), values.shape[1] - 1))
    quality_flags = quality.no_flags(len(values))
    # A few series at a time stay in cache, which beats whole-table operations on a universe.
    step = max(_CELLS_IN_CACHE // values.shape[1], 1)
    for start in range(0, len(values), step):
        part = slice(start, start + step)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(values[part])
            np.subtract(logs[:, 1:], logs[:, :-1], out=returns[part])
        usable = np.isfinite(logs)
        for i in np.flatnonzero(~usable.all(axis=1)).tolist():
            priced, series = np.flatnonzero(usable[i]), start + i
            known = np.count_nonzero(values[series] == values[series])
            quality_flags[series, QualityFlag.NON_POSITIVE] = known - len(priced)
            returns[series] = np.nan
            returns[series, priced[1:] - 1] = np.diff(logs[i, priced])
        returns[part] *= scale
    return returns, quality_flags
