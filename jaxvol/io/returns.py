"""`read_returns` and `read_prices`: from files to a table of dates x series."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from jaxvol._util.files import file_error
from jaxvol._util.validation import require_bool, require_choice
from jaxvol.data.cells import CellTable, ReadOptions, cells_of_frame, checked_options
from jaxvol.data.containers import to_pandas
from jaxvol.data.layout import PRICES_OR_RETURNS
from jaxvol.data.reader import to_table
from jaxvol.data.row_dates import dates_in
from jaxvol.data.units import Units, with_units
from jaxvol.data.vocabulary import FIELDS
from jaxvol.io import content, typed
from jaxvol.io.delimited import read_delimited
from jaxvol.io.folders import FileNames, FileValues, Source, each_file, files_in, joined, stacked
from jaxvol.io.kinds import (
    as_returns,
    detect_kind,
    warn_of_jumps_and_stale_prices,
    warn_of_quality,
    without_infinities,
)
from jaxvol.io.sections import assets_and_fields
from jaxvol.io.workbooks import read_workbook
from jaxvol.warnings import DataWarning, printable, warn

KINDS = ("auto", "prices", "returns")
_READERS = {
    "text": read_delimited,
    "workbook": read_workbook,
    "parquet": typed.read_parquet,
    "stata": typed.read_stata,
}


def read_returns(
    path: FileNames | pd.DataFrame,
    *,
    kind: str = "auto",
    percent: bool = False,
    verbose: bool = False,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Read prices or returns from delimited text, a workbook, Parquet or Stata, as returns.

    Prices become log returns. A price that is zero, negative or infinite counts as missing. The
    return over a short gap falls on the next priced date, and that over a halt is left out. One
    asset's open, high, low, close and volume is one series, named after the file: its adjusted
    close, else its close.

    Args:
        path: A file, a folder, a list of them, "-" for standard input, or a frame laid out as a
            file may be. Several files are joined on their dates.
        kind: "prices", "returns" (taken as they are), or "auto" to infer it from the data.
        percent: Whether to multiply returns computed from prices by 100. Returns in the file may
            be in percent already, so they are never scaled, and a warning says so.
        verbose: Whether to say on standard error how each file was understood.
        **options: Overrides of what is otherwise inferred from the file: `layout`, `columns`,
            `date_column`, `ticker_column`, `value_column`, `date_order`, `epoch`, `decimal`,
            `separator`, `encoding`, `skip_rows`, `header_rows`, `missing` and `sheet`.

    Returns:
        Dates x series, oldest first. Without dates, rows keep their order and their positions.
        The frame carries its units, where they are known, to whatever is fitted to it.

    Raises:
        OSError: If a file cannot be opened.
        ValueError: If its content is malformed or ambiguous.

    Examples:
        >>> prices = pd.DataFrame({"Date": ["2 Jan 2024", "3 Jan 2024"], "A": ["$100", "$102"]})
        >>> read_returns(prices, percent=True)["A"].round(2).tolist()
        [1.98]
    """
    require_bool("verbose", verbose)
    return returns_of(path, kind, percent, options, _tell if verbose else None, screen=True)


def read_prices(
    path: FileNames | pd.DataFrame,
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

    Returns:
        Dates x series, oldest first.

    Examples:
        >>> bars = pd.DataFrame({"date": [20240102], "high": [103], "low": [99], "close": [101]})
        >>> read_prices(bars, field="high").to_numpy().tolist()
        [[103.0]]
    """
    if field is not None:
        require_choice("field", field, FIELDS)
    require_bool("verbose", verbose)
    frames = {}
    for source, values in _read_values(path, field, options).items():
        frames[source] = without_infinities(source, values.frame)
        if verbose:
            count, rows = values.frame.shape[1], values.frame.index
            _tell(description(source, f"{count:,} series", rows, values.description))
    return joined(frames)


def returns_of(
    paths: FileNames | pd.DataFrame,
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
    files = _read_values(paths, None if kind == "prices" else PRICES_OR_RETURNS, options)
    all_units = []

    def convert(source: Source) -> pd.DataFrame:
        frame, layout, units = files.pop(source)
        held = kind
        if kind == "auto":
            held = "returns" if units.log is not None else detect_kind(source, frame)
        if held == "prices":
            require_two_prices(source, len(frame))
            units = Units(percent, log=True)
        elif percent:
            warn_of_percent(source)
        values, flags = as_returns(frame.to_numpy().T, frame.index, held, 100.0 if percent else 1.0)
        warn_of_quality(source, frame.columns, flags)
        values.flags.writeable = True  # pandas lends its own read-only, but this frame is ours.
        dates = frame.index[len(frame) - values.shape[1] :]
        returns = pd.DataFrame(values.T, dates, frame.columns, copy=False)
        all_units.append(units)
        if kinds is not None:
            kinds.add(held)
        if screen and held == "prices":
            warn_of_jumps_and_stale_prices(source, returns)
        if tell:
            tell(description(source, describe_content(len(values), held, units), dates, layout))
        return returns

    return with_units(joined(each_file(list(files), convert)), Units.shared_by(all_units))


def _read_values(
    paths: Any, field: str | None, given: Mapping[str, Any]
) -> dict[Source, FileValues]:
    options = checked_options(given)

    def read(source: Source) -> FileValues:
        cells = (
            _file_cells(source, options)
            if isinstance(source, Path)
            else _frame_cells(paths, options)
        )
        table = to_table(cells, field)
        frame = pd.DataFrame(table.values, table.rows.labels, table.columns, copy=False)
        return FileValues(frame, ", ".join(dict.fromkeys(cells.notes)), table.units)

    is_frame = hasattr(paths, "columns") or isinstance(paths, pd.Series)
    return stacked(each_file(["the frame"] if is_frame else [*files_in(paths)], read))


def _file_cells(path: Path, options: ReadOptions) -> CellTable:
    if content.is_parquet(path):  # Arrow reads it faster than Python copies it.
        return typed.read_parquet(path, path, options)
    form, data = content.load(path)
    return _READERS[form](path, data, options)


def _frame_cells(data: Any, options: ReadOptions) -> CellTable:
    frame = pd.DataFrame(to_pandas("path", data))
    if (columns := frame.columns).nlevels > 1:
        lines = [["", *map(str, columns.get_level_values(i))] for i in range(columns.nlevels)]
        frame = frame.set_axis(assets_and_fields(lines) or columns, axis=1)
    # Filtering or sorting leaves a frame's row numbers in its index.
    is_numbered = frame.index.dtype.kind == "i" and frame.index.name is None
    is_counted = is_numbered and all(dates_in(axis).found is None for axis in frame.axes)
    if not (is_counted or isinstance(frame.index, pd.RangeIndex)):
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    return cells_of_frame("the frame", frame, options)


def describe_content(count: int, kind: str, units: Units) -> str:
    held = f"prices, as {units}" if kind == "prices" else f"{units}, taken as they are"
    return f"{count:,} series of {held}"


def description(path: Source, content: str, rows: pd.Index, layout: str) -> str:
    span = f"{rows[0]:%Y-%m-%d} to {rows[-1]:%Y-%m-%d}" if rows.dtype.kind == "M" else "no dates"
    return printable(f"Read {path}: {content} ({len(rows):,} rows, {span}; {layout}).")


def _tell(message: str) -> None:
    print(message, file=sys.stderr)


def require_kind(kind: str, percent: bool) -> None:
    require_choice("kind", kind, KINDS)
    require_bool("percent", percent)


def warn_of_percent(path: Source) -> None:
    reason = "percent applies only to returns computed from prices"
    warn(f"{path} holds returns, which keep their own units: {reason}.", DataWarning)


def require_two_prices(path: Source, rows: int) -> None:
    if rows < 2:
        raise file_error(path, "there is one row of prices. A return needs two.")
