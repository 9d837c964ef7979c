"""`read_table`: the one gate for every table that a public function takes."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.containers import numbers_in, to_pandas
from jaxvol.data.orientation import Oriented, orient
from jaxvol.data.row_dates import show_label
from jaxvol.warnings import DataWarning, some_of, warn

# "series" has a column for each, all series share "regressors", and a "sample" has no order.
Content = Literal["series", "regressors", "sample"]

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
    """The argument `name` as row x column, oldest first, with each date once.

    `single` is one series given alone. The labels of a table that `is_pandas` are the user's own,
    whereas other containers may have default ones.
    """

    name: str
    values: Floats
    rows: Rows
    columns: pd.Index
    single: bool
    is_pandas: bool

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


def read_table(
    name: str,
    data: Any,
    content: Content = "series",
    *,
    series: pd.Index | None = None,
    context: pd.Index | None = None,
) -> Table:
    """Read any container, find its dates, order them, and make a long panel wide.

    Args:
        series, context: The names and the row labels of the data that this table joins.
    """
    given = to_pandas(name, data)
    frame = given.to_frame() if isinstance(given, pd.Series) else given
    found = orient(name, frame, context)
    frame, dates = found.frame, found.dates
    if frame.shape[1] == 0 and content != "regressors":
        raise ValueError(f"{name} has no columns. Give one column for each series.")
    if frame.columns.has_duplicates and content != "regressors":
        repeated = some_of(list(frame.columns[frame.columns.duplicated()].unique()))
        raise ValueError(f"{name} repeats the column names {repeated}. Make each name unique.")
    if content == "regressors":
        frame = frame.astype(dict.fromkeys(frame.select_dtypes(bool), float))
    rows, is_pandas = Rows(frame.index, dates), isinstance(data, pd.DataFrame | pd.Series | dict)
    table = Table(name, numbers_in(name, frame), rows, frame.columns, given.ndim == 1, is_pandas)
    if dates is None:
        return table
    if found.keys is not None and _is_long(found, content, series):
        return _from_long(table, found, content)
    if dates.is_monotonic_increasing and dates.is_unique:
        return table
    return _in_date_order(table, dates, content)


def _is_long(found: Oriented, content: Content, series: pd.Index | None) -> bool:
    """Levels of an index that merely annotate the rows of one series are left as they are."""
    assert found.dates is not None
    assert found.keys is not None
    in_columns = not isinstance(found.frame.index, pd.MultiIndex)
    named = series is not None and content == "series" and bool(found.keys.isin(series).any())
    return found.dates.has_duplicates or in_columns or named


def _in_date_order(table: Table, dates: pd.DatetimeIndex, content: Content) -> Table:
    name, labels = table.name, table.rows.labels
    if dates.hasnans:
        known = dates.dropna()
        problem = f"{name} has no date in row {np.argmax(dates.isna())}"
        if not (known.is_monotonic_increasing and known.is_unique) and content != "sample":
            raise ValueError(
                f"{problem}, so it cannot be put in date order. Date or drop that row."
            )
        warn(f"{problem}, which stays where it is. Date or drop that row.", DataWarning)
        return table
    row_of, distinct = _ranked(dates)
    values, conflicts = _merged(table.values, row_of, len(distinct))
    first = np.unique(row_of, return_index=True)[1]
    if dates.has_duplicates:
        rows = first[conflicts.any(axis=1)] if conflicts.any() else dates.duplicated()
        problem = f"{name} repeats the date {_shown(labels[rows])}"
        if content == "sample" or (conflicts.any() and _are_ticks(dates)):
            warn(f"{problem}. Every row counts, in the order given.", DataWarning)
            return table
        if conflicts.any():
            raise ValueError(
                f"{problem}, with different values. Keep one row for each date, or if these are "
                f"several series, add a column or an index level that names them. {_AS_GIVEN}"
            )
        warn(f"{problem}. The values agree, so each date counts once.", DataWarning)
    reordered = bool((np.diff(first) < 0).any())
    return replace(table, values=values, rows=Rows(labels[first], distinct, row_of, reordered))


def _are_ticks(dates: pd.DatetimeIndex) -> bool:
    """Within a day, trades can share a time stamp, and local time repeats an hour each autumn."""
    days = dates.tz_localize(None).normalize()
    return days.is_monotonic_increasing and days.nunique() < dates.nunique()


def _from_long(table: Table, found: Oriented, content: Content) -> Table:
    name, (_, dates, keys, labels) = table.name, found
    assert dates is not None
    assert keys is not None
    assert labels is not None
    row_of, distinct = _ranked(dates)
    series_of, names = pd.factorize(keys)
    if len(unplaced := np.flatnonzero((row_of < 0) | (series_of < 0))):
        raise ValueError(f"{name} lacks a date or a name in row {unplaced[0]}. Fill or drop it.")
    labels = labels[np.unique(row_of, return_index=True)[1]]
    reordered = bool((pd.Series(row_of).groupby(series_of).diff() < 0).any())
    rows = Rows(labels, distinct, row_of, reordered)
    if content == "regressors":
        values, conflicts = _merged(table.values, row_of, len(distinct))
        if conflicts.any():
            repeated = _shown(labels[np.nonzero(conflicts)[0]])
            raise DifferBySeriesError(
                f"{name} repeats the date {repeated}, with different values. All series share the "
                "regressors: give one row for each date."
            )
        return replace(table, values=values, rows=rows)
    cells = row_of * len(names) + series_of
    values, conflicts = _merged(table.values, cells, len(distinct) * len(names))
    _report_repeats(name, cells, np.asarray(conflicts.any(axis=1)), labels, names)
    columns = pd.Index(names.tolist(), name=keys.name) if keys.nlevels == 1 else names
    if len(names) == 1 < len(table.columns):
        columns = table.columns
    elif len(table.columns) > 1:
        columns = pd.MultiIndex.from_product([table.columns, columns.to_flat_index()])
    values = values.reshape(len(distinct), len(names), -1).swapaxes(1, 2).reshape(len(distinct), -1)
    return replace(table, values=values, rows=rows, columns=columns, single=False)


def _report_repeats(
    name: str, cells: Indices, conflicts: Mask, labels: pd.Index, names: pd.Index
) -> None:
    def problem(repeated: Indices) -> str:
        rows, series = np.divmod(repeated, len(names))
        which = some_of(list(names[np.unique(series)]))
        return f"{name} repeats the date {_shown(labels[rows])} for {which}"

    if conflicts.reshape(-1, len(names)).any(axis=0).all():
        raise ValueError(
            f"{problem(np.flatnonzero(conflicts))}, with different values. Keep one row for each "
            "date and series."
        )
    if conflicts.any():
        outcome = "with different values, which count as missing. Keep one row of each."
        warn(f"{problem(np.flatnonzero(conflicts))}, {outcome}", DataWarning)
    counts = np.bincount(cells, minlength=len(conflicts))
    if len(agreeing := np.flatnonzero((counts > 1) & ~conflicts)):
        warn(f"{problem(agreeing)}. The values agree, so each date counts once.", DataWarning)


def _ranked(dates: pd.DatetimeIndex) -> tuple[Indices, pd.DatetimeIndex]:
    ranks, distinct = pd.factorize(dates, sort=True)
    return ranks, pd.DatetimeIndex(distinct)


def _merged(values: Floats, places: Indices, count: int) -> tuple[Floats, Mask]:
    """Put each row at its place. Return also where two rows disagree, which is left missing."""
    merged = np.full((count, values.shape[1]), np.nan)
    merged[places] = values
    conflicts = np.zeros(merged.shape, dtype=bool)
    if (shared := np.bincount(places, minlength=count)[places] > 1).any():
        groups = pd.DataFrame(values[shared]).groupby(places[shared])
        low, high = groups.min(), groups.max()
        conflicts[low.index] = low < high
        merged[low.index] = low.where(low == high)
    return merged, conflicts


def _shown(labels: pd.Index) -> str:
    return some_of([show_label(label) for label in labels.unique()])
