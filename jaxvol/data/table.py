"""`Table`, and the rules that give each date one row: for files and frames alike."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.cells import CellTable, option_hint, require_shape
from jaxvol.data.date_columns import RowDates
from jaxvol.data.row_dates import show_label
from jaxvol.data.text_dates import calendar_days, on_one_calendar
from jaxvol.data.tickers import warn_of_respellings
from jaxvol.data.units import Units
from jaxvol.warnings import DataWarning, some_of, warn

# "series" has one column for each, as "prices" has. All series share "regressors", a "panel" has
# several values of each series, and a "sample" has no order.
Content = Literal["series", "prices", "regressors", "panel", "sample"]

_AS_GIVEN = "To take the rows as they are, pass an array."


class DifferBySeriesError(ValueError):
    """A long panel of regressors has other values for each series."""


@dataclass(frozen=True)
class Rows:
    """The labels of a table's rows, and how they came from those that the user gave.

    Attributes:
        dates: The labels as dates, if they are such.
        row_of: For each row given, the row that it became. None if nothing changed.
        reordered: Whether some series was not given oldest first.
    """

    labels: pd.Index
    dates: pd.DatetimeIndex | None = None
    row_of: Indices | None = None
    reordered: bool = False

    @property
    def numbered(self) -> bool:
        """Whether the labels are a default index, which says nothing of time."""
        return isinstance(self.labels, pd.RangeIndex) and self.dates is None


@dataclass(frozen=True)
class Table:
    """A file or the argument `name` as row x column, oldest first, with each date once.

    `single` is one series given alone. The labels of a table that `is_pandas` are the user's own,
    whereas other containers may have default ones.
    """

    name: str
    values: Floats
    rows: Rows
    columns: pd.Index
    single: bool = False
    is_pandas: bool = True
    units: Units = Units()  # noqa: RUF009

    @property
    def unnamed(self) -> bool:
        return not self.is_pandas and isinstance(self.columns, pd.RangeIndex)

    def warn_of_order(self) -> None:
        if self.rows.reordered:
            warn(
                f"The dates of {self.name} do not ascend, so its rows were put in date order, "
                f"oldest first. {_AS_GIVEN}",
                DataWarning,
            )


class Oriented(NamedTuple):
    """A table's numbers as column x row, in the order given.

    Attributes:
        cells: Where they came from, which words errors and gathers notes.
        tickers, names: In a long table, each row's position among the series, and their names.
        labels: The rows' labels, unless their dates came from a column.
    """

    cells: CellTable
    numbers: Floats
    columns: pd.Index
    dates: RowDates | None
    tickers: Indices | None = None
    names: pd.Index | None = None
    labels: pd.Index | None = None
    units: Units = Units()


def arrange(found: Oriented, content: Content) -> Table:
    """Give each date one row, oldest first, and each ticker its columns."""
    cells, name = found.cells, str(found.cells.path)
    labels = pd.RangeIndex(cells.length) if found.labels is None else found.labels
    table = Table(name, found.numbers.T, Rows(labels), found.columns, units=found.units)
    if (dates := found.dates) is None:
        return table
    if found.labels is not None and found.tickers is None and (dates.codes < 0).any():
        _require_order_despite_gaps(name, dates.times, content)
        return replace(table, rows=Rows(labels, dates.times))
    found = _by_day(_with_dated_rows(found))
    assert found.dates is not None
    dates, tickers = found.dates, found.tickers
    if tickers is None and np.array_equal(dates.codes, np.arange(len(dates.codes))):
        labels = dates.index if found.labels is None else found.labels
        return replace(table, values=found.numbers.T, rows=Rows(labels, dates.index))

    is_shared = tickers is None or content == "regressors"
    n_names = 1 if is_shared or found.names is None else len(found.names)
    require_shape(name, len(dates.index), n_names)
    series = np.zeros(1, np.int64) if is_shared or tickers is None else tickers.astype(np.int64)
    slots = series * len(dates.index) + dates.codes
    values, conflicts = _merged(found.numbers, slots, n_names * len(dates.index))
    is_sample = content == "sample" and is_shared
    if conflicts is not None and (is_sample or (conflicts.any() and _are_ticks(dates.index))):
        repeated = _repeat(found, slots, np.bincount(slots)[slots] > 1)[0]
        cells.warnings.append(
            f"the table repeats the date {repeated}. Every row counts, in the order given."
        )
        dates = _with_ties(dates, slots, in_order=is_sample, is_shared=is_shared)
        slots = series * len(dates.index) + dates.codes
        values, _ = _merged(found.numbers, slots, n_names * len(dates.index))
    elif conflicts is not None:
        _report_repeats(found, slots, conflicts.reshape(n_names, -1), content)

    columns, values = found.columns, values.reshape(-1, len(dates.index))
    if not is_shared and found.names is not None:
        if len(columns) == 1 and content != "panel":
            columns = found.names
            warn_of_respellings(cells, list(map(str, columns)), values)
        elif n_names > 1 or content == "panel":
            columns = pd.MultiIndex.from_product([columns, found.names.to_flat_index()])
    return replace(table, values=values.T, rows=_rows(found, dates), columns=columns)


def _require_order_despite_gaps(name: str, dates: pd.DatetimeIndex, content: Content) -> None:
    known, problem = dates.dropna(), f"{name} has no date in row {np.argmax(dates.isna())}"
    if not (known.is_monotonic_increasing and known.is_unique) and content != "sample":
        raise ValueError(f"{problem}, so it cannot be put in date order. Date or drop that row.")
    warn(f"{problem}, which stays where it is. Date or drop that row.", DataWarning)


def _with_dated_rows(found: Oriented) -> Oriented:
    """Drop the empty rows that lack a date or a ticker, and refuse any others that do."""
    cells, dates, tickers = found.cells, found.dates, found.tickers
    assert dates is not None
    placed = dates.codes >= 0 if tickers is None else (dates.codes >= 0) & (tickers >= 0)
    if placed.all():
        return found
    if len(stray := np.flatnonzero(~placed & ~np.isnan(found.numbers).all(axis=0))):
        absent = "date" if dates.codes[stray[0]] < 0 else "ticker"
        problem = f"the row has values but no {absent}. Add its {absent}, or remove the row."
        raise cells.error(problem, int(stray[0]))
    rows = np.flatnonzero(placed)
    used, codes = np.unique(dates.codes[rows], return_inverse=True)
    return found._replace(
        cells=replace(cells, place=lambda row: cells.place(rows[row])),
        numbers=found.numbers[:, rows],
        dates=replace(dates, codes=codes, index=dates.index[used]),
        tickers=None if tickers is None else tickers[rows],
        labels=None if found.labels is None else found.labels[rows],
    )


def _by_day(found: Oriented) -> Oriented:
    """Date the rows by their day, if series are daily but stamp it at different hours."""
    dates, labels = found.dates, found.labels
    assert dates is not None
    if dates.index.is_normalized or (labels is not None and labels.nlevels > 1):
        return found
    days = RowDates.of(calendar_days(dates.index).rename(dates.index.name))
    n_series = len(found.numbers) if found.names is None else len(found.names)
    if len(days.index) < 2 or not 1 < np.bincount(days.codes).max() <= n_series:
        return found
    column, row = np.nonzero(~np.isnan(found.numbers))
    series = column if found.tickers is None else found.tickers[row].astype(np.int64)
    series, codes = np.divmod(
        np.unique(series * len(dates.index) + dates.codes[row]), len(dates.index)
    )
    if ((np.diff(series) == 0) & (np.diff(days.codes[codes]) == 0)).any():
        return found
    return found._replace(dates=replace(days, codes=days.codes[dates.codes]), labels=None)


def _merged(numbers: Floats, slots: Indices, width: int) -> tuple[Floats, Mask | None]:
    """Put each row in its slot. If any share one, return too where they disagree, which is NaN."""
    merged, taken = np.full((len(numbers), width), np.nan), np.zeros(width, bool)
    taken[slots] = True
    if np.count_nonzero(taken) == len(slots):
        for row, values in zip(merged, numbers, strict=True):
            row[slots] = values
        return merged, None
    conflicts = np.zeros(width, bool)
    for row, values in zip(merged, numbers, strict=True):
        # Overlapping downloads repeat rows, and the row of a dividend may have no price.
        places, values = slots[~np.isnan(values)], values[~np.isnan(values)]
        row[places] = values
        differ = places[row[places] != values]
        row[differ], conflicts[differ] = np.nan, True
    return merged, conflicts


def _are_ticks(dates: pd.DatetimeIndex) -> bool:
    """Within a day, trades can share a time stamp, and local time repeats an hour each autumn."""
    return bool(dates.tz_localize(None).normalize().has_duplicates)


def _with_ties(dates: RowDates, slots: Indices, *, in_order: bool, is_shared: bool) -> RowDates:
    """Give a row of its own to each further value of a series at one time."""
    if in_order or (
        is_shared and dates.times.tz_localize(None).normalize().is_monotonic_increasing
    ):
        return RowDates(dates.columns, np.arange(len(slots)), dates.times)
    is_oldest_first = bool(dates.codes[0] <= dates.codes[-1])
    ties = pd.Series(slots).groupby(slots).cumcount(ascending=is_oldest_first).to_numpy()
    distinct, codes = np.unique(dates.codes * np.int64(ties.max() + 1) + ties, return_inverse=True)
    return RowDates(dates.columns, codes, dates.index[distinct // (ties.max() + 1)])


def _repeat(found: Oriented, slots: Indices, affected: Mask) -> tuple[str, int, int]:
    """Name the dates and series of some rows, and return the first two that share a slot."""
    assert found.dates is not None
    rows = np.flatnonzero(affected)
    labels = (
        found.dates.index[found.dates.codes[rows]] if found.labels is None else found.labels[rows]
    )
    text = some_of([show_label(label) for label in labels.unique()])
    if found.tickers is not None and found.names is not None:
        text += f" for {some_of(list(found.names[np.unique(found.tickers[rows])]))}"
    first, *_, last = np.flatnonzero(slots == slots[rows[0]]).tolist()
    return text, first, last


def _report_repeats(found: Oriented, slots: Indices, conflicts: Mask, content: Content) -> None:
    """`conflicts` is series x date. One series' conflict does not spoil the others."""
    cells, conflicting = found.cells, conflicts.ravel()[slots]
    if conflicts.any():
        repeated, first, last = _repeat(found, slots, conflicting)
        problem = (
            f"the table repeats the date {repeated}, with different values "
            f"from {cells.place(first)}"
        )
        if content == "regressors" and found.tickers is not None:
            problem += ". All series share the regressors: give one row for each date."
            raise DifferBySeriesError(*cells.error(problem, last).args)
        if conflicts.any(axis=1).all():
            remedy = "Keep one row for each date and series."
            if found.tickers is None:
                remedy += (
                    f" In a long table, name the column of assets: {option_hint('ticker_column')}."
                )
            raise cells.error(f"{problem}. {remedy}", last)
        cells.warnings.append(f"{problem}, which count as missing. Keep one row of each.")
    # Downloads that overlap are too common to warn of, and so is a long panel's shared regressor.
    if isinstance(cells.path, Path) or (content == "regressors" and found.tickers is not None):
        return
    counts = np.max([np.bincount(slots, ~np.isnan(values)) for values in found.numbers], axis=0)
    if (agreeing := (counts[slots] > 1) & ~conflicting).any():
        repeated = _repeat(found, slots, agreeing)[0]
        cells.warnings.append(
            f"the table repeats the date {repeated}. The values agree, so each date counts once."
        )


def _rows(found: Oriented, dates: RowDates) -> Rows:
    if isinstance(found.cells.path, Path):  # Nothing is matched to a file's lines by position.
        return Rows(dates.index, dates.index)
    first = np.unique(dates.codes, return_index=True)[1]
    steps = (
        np.diff(first)
        if found.tickers is None
        else pd.Series(dates.codes).groupby(found.tickers).diff()
    )
    labels = dates.index if found.labels is None else found.labels[first]
    return Rows(labels, dates.index, dates.codes, bool((steps < 0).any()))


def side_by_side(tables: list[Table]) -> Table:
    """Join the blocks of a table, each of which has dates of its own."""
    if len(tables) == 1:
        return tables[0]
    indexes = on_one_calendar([each.rows.labels for each in tables])
    frames = [
        pd.DataFrame(x.values, rows, x.columns) for x, rows in zip(tables, indexes, strict=True)
    ]
    frame, name = pd.concat(frames, axis=1, sort=True), tables[0].name
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        problem = f"several blocks are named {repeated[0]!r}. Give each series a different name."
        raise ValueError(f"{name}: {problem}")
    rows = Rows(frame.index, pd.DatetimeIndex(frame.index))
    units = Units.shared_by(each.units for each in tables)
    return Table(name, frame.to_numpy(), rows, frame.columns, units=units)
