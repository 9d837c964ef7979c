"""Lining up a table with the data that it joins: by label if both have labels, else by position."""

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol.data.row_dates import dates_in, show_label
from jaxvol.data.table import Rows, Table
from jaxvol.warnings import DataWarning, warn


def on_rows(table: Table, rows: Rows, owner: str = "data", *, by_position: bool = False) -> Floats:
    """Return the table's values on the `rows` of the argument `owner`, NaN where it has none."""
    own = table.rows
    if by_position or (own.numbered and not table.is_pandas):
        return _by_position(table, rows, owner)
    if own.labels.equals(rows.labels):
        return table.values
    counted = all(each.dates is None and each.labels.dtype.kind == "i" for each in (own, rows))
    if own.numbered != rows.numbered and not counted:
        return _by_position(table, rows, owner)
    places = _row_places(table, rows, owner)
    values = table.values[places] if len(table.values) else np.empty((0, len(table.columns)))
    values[places < 0] = np.nan
    return values


def column_places(table: Table, names: pd.Index, *, by_position: bool = False) -> Indices:
    """Return the table's column for each of these series, or -1."""
    columns = table.columns
    places = np.full(len(names), -1)
    if columns.nlevels == names.nlevels:
        places = columns.get_indexer(names)
    # Polars and Arrow must name their columns, so names that match nothing may mean nothing.
    unmatched = not table.is_pandas and (places < 0).all()
    if len(columns) == len(names) and (by_position or table.unnamed or unmatched):
        return np.arange(len(names))
    return places


def label_places(labels: pd.Index, rows: Rows) -> Indices:
    """Return the row of each label, or -1. A date matches itself in any type."""
    places = rows.labels.to_flat_index().get_indexer(labels)
    if (places < 0).any() and rows.dates is not None and rows.dates.is_unique:
        own = Rows(labels, dates_in(labels, rows.labels).found)
        if (dates := in_terms_of(own, rows)) is not None:
            return rows.dates.get_indexer(dates)
    return places


def in_terms_of(own: Rows, rows: Rows) -> pd.DatetimeIndex | None:
    """Return the dates of `own` in a form that compares with those of `rows`, if there is one."""
    dates, target = own.dates, rows.dates
    if dates is None or target is None:
        return None
    if isinstance(rows.labels, pd.PeriodIndex) and not isinstance(own.labels, pd.PeriodIndex):
        starts = dates.tz_localize(None).to_period(rows.labels.freqstr).to_timestamp()
        return starts if starts.is_unique else None
    if dates.tz is None and target.tz is None:
        return dates
    # Midnight stands for a calendar day, which is the same in any time zone.
    if _are_days(dates) and _are_days(target):
        local = dates.tz_localize(None)
        return local.tz_localize(target.tz, nonexistent="shift_forward", ambiguous=True)
    return None if dates.tz is None or target.tz is None else dates.tz_convert(target.tz)


def describe_rows(rows: Rows) -> str:
    labels = rows.labels
    if not len(labels):
        return "no rows"
    zone = "" if rows.dates is None or rows.dates.tz is None else f" in time zone {rows.dates.tz}"
    return f"{show_label(labels[0])} to {show_label(labels[-1])}{zone}"


def _are_days(dates: pd.DatetimeIndex) -> bool:
    local = dates.tz_localize(None)
    return local.equals(local.normalize())


def _row_places(table: Table, rows: Rows, owner: str) -> Indices:
    own, places = table.rows, np.full(len(rows.labels), -1)
    held, wanted = own.labels, rows.labels
    if own.dates is not None and rows.dates is not None and held.nlevels == wanted.nlevels == 1:
        if isinstance(held, pd.PeriodIndex) and (dates := in_terms_of(rows, own)) is not None:
            held, wanted = own.dates, dates
        elif (dates := in_terms_of(own, rows)) is not None:
            held, wanted = dates, rows.dates
    if held.has_duplicates:
        repeated = show_label(held[held.duplicated()][0])
        raise ValueError(f"{table.name} repeats the row {repeated}. Make each label unique.")
    if held.nlevels == wanted.nlevels:
        places = held.get_indexer(wanted)
    if (places < 0).all() and len(places):
        raise no_shared_rows(table, rows, owner)
    return places


def no_shared_rows(table: Table, rows: Rows, owner: str) -> ValueError:
    return ValueError(
        f"{table.name} and {owner} share no row labels: the index of {table.name} has "
        f"{describe_rows(table.rows)}, and that of {owner} {describe_rows(rows)}. Give both the "
        "same dates, times of day and time zone, or match by position with .to_numpy()."
    )


def _by_position(table: Table, rows: Rows, owner: str) -> Floats:
    """Pair the rows as the user gave them, before either side was put in date order."""
    own, name = table.rows, table.name
    values = table.values if own.row_of is None else table.values[own.row_of]
    if own.reordered and rows.dates is None:
        warn(
            f"The dates of {name} do not ascend, and {owner} has none, so their rows are paired "
            f"as given. If {owner} is in that order too, it runs backwards: put both oldest first.",
            DataWarning,
        )
    if rows.row_of is not None and len(values) == len(rows.row_of):
        placed = np.empty((len(rows.labels), values.shape[1]))
        placed[rows.row_of] = values
        if len(placed) < len(values) and not np.array_equal(placed[rows.row_of], values, True):
            raise ValueError(
                f"{name} has different values on a date that {owner} repeats. Give {name} dates, "
                "with one row for each."
            )
        return placed
    for candidate in (values, table.values):
        if len(candidate) == len(rows.labels) and not rows.reordered:
            return candidate
    needed = len(rows.labels if rows.row_of is None else rows.row_of)
    raise ValueError(
        f"{name} has {len(values):,} rows where {needed:,} are needed, so it does not line up with "
        f"{owner}. Give one row for each, or give both dates, which are matched by label."
    )
