"""`read_returns`: from a file of prices or returns to a table of returns."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol.arguments import require_choice
from jaxvol.io.dates import read_dates
from jaxvol.io.kinds import detect_kind
from jaxvol.io.layout import LONG_TABLE_REMEDY, find_layout
from jaxvol.io.source import file_error, read_source
from jaxvol.io.table import Table, read_table
from jaxvol.warnings import DataWarning, some_of, warn

KINDS = ("auto", "prices", "returns")

_MISSING_CODES = (-99.99, -999.0, -9999.0)


@dataclass(frozen=True)
class Reading:
    """The returns from one file, and whether the file held "prices" or "returns"."""

    path: Path
    kind: str
    returns: pd.DataFrame

    @property
    def dated(self) -> bool:
        return isinstance(self.returns.index, pd.DatetimeIndex)


def read_returns(
    path: str | os.PathLike[str], *, kind: str = "auto", percent: bool = False
) -> pd.DataFrame:
    """Read a CSV file, plain or gzipped, with one row a date and one column a series.

    Prices become log returns. A price of zero or less counts as missing, and the return over a gap
    falls on the next priced date. One asset's open, high, low, close and volume is one series,
    named after the file: its adjusted close, else its close.

    Args:
        path: The file.
        kind: "prices", "returns" (taken as they are), or "auto" to tell from the data.
        percent: Whether to multiply returns computed from prices by 100. Returns in the file may
            be in percent already, so they are never scaled, and a warning says so.

    Returns:
        Dates x series, oldest first. Without dates, rows keep their order and their positions.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If its content is malformed or ambiguous.
    """
    return read_file(path, kind=kind, percent=percent).returns


def read_file(path: str | os.PathLike[str], *, kind: str, percent: bool) -> Reading:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of one file, not a {type(path).__name__}.")
    require_choice("kind", kind, KINDS)
    if not isinstance(percent, bool | np.bool_):
        raise TypeError(f"percent must be True or False, not {percent!r}.")
    path = Path(os.path.expanduser(path))
    values = _values_in_order(read_table(read_source(path)))
    if kind == "auto":
        kind = detect_kind(path, values)
    if kind == "prices":
        return Reading(path, kind, _log_returns(path, values, 100.0 if percent else 1.0))
    _warn_of_missing_codes(path, values)
    if percent:
        warn(
            f"{path} holds returns, which keep their own units: percent applies only to returns "
            "computed from prices.",
            DataWarning,
        )
    return Reading(path, kind, values)


def join_readings(readings: Sequence[Reading]) -> pd.DataFrame:
    """Join files on their dates. A name that several of them use becomes FILE:NAME."""
    if len(readings) == 1:
        return readings[0].returns
    undated = [reading.path for reading in readings if not reading.dated]
    if 0 < len(undated) < len(readings):
        problem = "there are no dates to join on. Add a column of dates, or give this file alone."
        raise file_error(undated[0], problem)
    uses = Counter(name for reading in readings for name in reading.returns)
    file_names = Counter(reading.path.name for reading in readings)
    tables = []
    for reading in readings:
        path = reading.path
        label = path.name if file_names[path.name] == 1 else path
        shared = {name: f"{label}:{name}" for name in reading.returns if uses[name] > 1}
        tables.append(reading.returns.rename(columns=shared))
    return pd.concat(tables, axis=1, sort=True)


def _values_in_order(table: Table) -> pd.DataFrame:
    layout = find_layout(table)
    dates = None if layout.dates is None else read_dates(table, layout.dates)
    if dates is not None:
        _require_distinct_dates(table, dates)
    numbers = table.numbers(list(layout.series.values()))
    values = pd.DataFrame(numbers, table.cells.index, list(layout.series), copy=False)
    if np.isnan(numbers).all():
        raise table.error("there are no numbers below the headings. Add prices or returns.")
    if dates is None:
        return values.reset_index(drop=True)
    if len(stray := values.drop(dates.index).dropna(how="all")):
        problem = "the row has values but no date. Add its date, or remove the row."
        raise table.error(problem, stray.index[0])
    dates = dates.sort_values()
    if not dates.index.equals(values.index):
        values = values.loc[dates.index]
    return values.set_axis(pd.DatetimeIndex(dates, name="date"))


def _require_distinct_dates(table: Table, dates: pd.Series) -> None:
    if len(repeats := dates[dates.duplicated()]):
        date = repeats.iloc[0]
        raise table.error(
            f"the date {str(date).removesuffix(' 00:00:00')} is also on line "
            f"{dates.index[dates == date][0]}. Keep one row for each date. {LONG_TABLE_REMEDY}",
            repeats.index[0],
        )


def _log_returns(path: Path, prices: pd.DataFrame, scale: float) -> pd.DataFrame:
    if len(prices) < 2:
        raise file_error(path, "there is one row of prices. A return needs two.")
    values = prices.to_numpy().T
    unpriced = np.count_nonzero(values <= 0, axis=1)
    if count := int(np.sum(unpriced)):
        warn(
            f"{path}: {count:,} {'price is' if count == 1 else 'prices are'} zero or less, "
            f"and so taken as missing ({some_of(list(prices.columns[unpriced > 0]))}).",
            DataWarning,
        )
    returns = np.full((len(values), len(prices) - 1), np.nan)
    # A series at a time stays in cache, which beats whole-table operations on a universe.
    with np.errstate(invalid="ignore"):  # Infinite prices are left for the fit to report.
        for levels, changes in zip(values, returns, strict=True):
            priced = np.flatnonzero(levels > 0)
            changes[priced[1:] - 1] = scale * np.diff(np.log(levels[priced]))
    return pd.DataFrame(returns.T, prices.index[1:], prices.columns, copy=False)


def _warn_of_missing_codes(path: Path, returns: pd.DataFrame) -> None:
    coded = np.isin(returns.to_numpy(), _MISSING_CODES)
    if coded.any():
        names = list(returns.columns[np.flatnonzero(coded.any(axis=0))])
        warn(
            f"{path}: {returns.to_numpy()[coded][0]:g} looks like a code for a missing value, but "
            f"is read as a return ({some_of(names)}). Leave missing cells empty.",
            DataWarning,
        )
