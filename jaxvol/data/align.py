"""Lining up a second table with the data: by label if both have labels, and else by position.

Daily rows match by their date, whatever their hour or zone.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.data.reader import read_table
from jaxvol.data.row_dates import dates_in, show_label
from jaxvol.data.table import Rows, Table
from jaxvol.data.text_dates import calendar_days
from jaxvol.warnings import DataWarning, some_of, warn, warn_of_series


class Aligned(NamedTuple):
    """A table as column x row of the data that it joins, with NaN for whatever it lacks.

    `found` marks the columns that it has, and `others` are the positions of those left over.
    """

    values: Floats
    found: Mask
    others: Indices


def aligned(
    table: Table,
    names: pd.Index | None,
    time: Dataset | int | None,
    owner: str = "data",
    *,
    by_position: bool = False,
    complete: bool = False,
) -> Aligned:
    """Match a table's columns to `names`, and its rows to those of `owner` or to so many steps.

    Args:
        names, time: None keeps the table's own columns, or its own rows.
        by_position: Whether as many columns as `names` match them whatever they are called.
        complete: Whether every name must have a column.
    """
    columns = table.columns
    places = positions = np.arange(len(columns))
    if names is not None:
        places = np.full(len(names), -1)
        if columns.nlevels == names.nlevels:
            places = columns.get_indexer(names)
        # Polars and Arrow must name their columns, so names that match nothing may mean nothing.
        is_unnamed = table.unnamed or (not table.is_pandas and (places < 0).all())
        if len(columns) == len(names) and (by_position or is_unnamed):
            places = positions
        elif table.unnamed:
            raise ValueError(
                f"{table.name} has {len(columns):,} columns, but {owner} has {len(names):,}. Give "
                "one column for each, or pandas objects, which are matched by label."
            )
        elif (lacking := places < 0).any() and (complete or lacking.all()):
            raise ValueError(
                f"{table.name} lacks {some_of(list(names[lacking]))}, and has "
                f"{some_of(list(columns))}. Name its columns as in {owner}, or match by position "
                "with .to_numpy()."
            )
    values = _on_rows(table, time, owner).T[places]
    values[places < 0] = np.nan
    return Aligned(values, places >= 0, np.delete(positions, places[places >= 0]))


def _on_rows(table: Table, time: Dataset | int | None, owner: str) -> Floats:
    if time is None:
        return table.values
    if isinstance(time, int):
        table.warn_of_order()
        steps = Rows(pd.RangeIndex(time))
        return _by_position(replace(table, rows=steps), steps, "the steps")
    own, rows = table.rows, time.rows
    counted = all(each.dates is None and each.labels.dtype.kind == "i" for each in (own, rows))
    if own.numbered and not table.is_pandas:
        return _by_position(table, rows, owner)
    if own.labels.equals(rows.labels):
        return table.values
    if own.numbered != rows.numbered and not counted:
        return _by_position(table, rows, owner)
    places = _row_places(table, rows, owner)
    values = table.values[places] if len(table.values) else np.empty((0, len(table.columns)))
    values[places < 0] = np.nan
    return values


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
    is_plain = (
        dates.tz is None and target.tz is None and dates.is_normalized and target.is_normalized
    )
    if not is_plain and (same_days := _on_same_days(dates, target)) is not None:
        return same_days
    if (dates.tz is None) != (target.tz is None):
        return None
    return dates if dates.tz is None else dates.tz_convert(target.tz)


def _on_same_days(dates: pd.DatetimeIndex, target: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """If both are daily, return the target's stamp for each day, or one like its last."""
    days, target_days = calendar_days(dates), calendar_days(target)
    if not (len(target) and days.is_unique and target_days.is_unique):
        return None
    time = target[-1].tz_localize(None) - target_days[-1]
    stamps = (days + time).tz_localize(target.tz, nonexistent="shift_forward", ambiguous=True)
    places = target_days.get_indexer(days)
    return stamps.where(places < 0, target[places]).rename(dates.name)


def describe_rows(rows: Rows) -> str:
    labels = rows.labels
    if not len(labels):
        return "no rows"
    zone = "" if rows.dates is None or rows.dates.tz is None else f" in time zone {rows.dates.tz}"
    return f"{show_label(labels[0])} to {show_label(labels[-1])}{zone}"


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
        raise _no_shared_rows(table, rows, owner)
    return places


def _no_shared_rows(table: Table, rows: Rows, owner: str) -> ValueError:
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


def is_cross_section(given: Any, names: pd.Index) -> bool:
    """Tell one date's values, as `table.iloc[-1]` gives them, from one series over time."""
    if not isinstance(given, pd.Series) or given.index.nlevels != names.nlevels:
        return False
    # Numbers may as well count rows.
    return given.index.dtype.kind not in "iu" and bool(given.index.isin(names).any())


def series_table(argument: str, given: Any, names: pd.Index, time: Dataset | int) -> Table:
    if isinstance(given, Table):
        return given
    if is_cross_section(given, names):
        given = given.to_frame().T.infer_objects()
    context = None if isinstance(time, int) else time.dates
    return read_table(argument, given, series=names, context=context)


def lined_up(
    argument: str, given: Any, names: pd.Index, time: Dataset | int, *, complete: bool = False
) -> Floats:
    """Return series x time. Unless the table must be `complete`, a series that it lacks is NaN."""
    table = series_table(argument, given, names, time)
    return aligned(table, names, time, by_position=len(names) == 1, complete=complete).values


def align(given: Mapping[str, Any], optional: Collection[str] = ()) -> tuple[Dataset, list[Floats]]:
    """Return the first argument as a dataset, and every argument as series x time on its labels.

    A number holds throughout. A series that any argument lacks is left out, unless that argument
    is `optional`, which the first may be too.
    """
    (first, data), *rest = given.items()
    lead = read_table(first, data)
    lead.warn_of_order()
    others = {
        name: float(value)
        if isinstance(value, Real) and not isinstance(value, bool)
        else read_table(name, value, series=lead.columns, context=lead.rows.labels)
        for name, value in rest
    }
    if first in optional:
        lead = _with_all_series(lead, [each for each in others.values() if isinstance(each, Table)])
    dataset = Dataset.from_table(lead)
    arrays, kept = [dataset.values], np.ones(len(lead.columns), bool)
    unmatched: list[Any] = []
    for name, other in others.items():
        if not isinstance(other, Table):
            arrays.append(np.broadcast_to(other, dataset.shape))
            continue
        is_labelled = lead.is_pandas and other.is_pandas
        if is_labelled and (lead.rows.dates is None) != (other.rows.dates is None):
            raise _no_shared_rows(other, lead.rows, first)
        # Default labels on one side make those on the other meaningless.
        table = replace(other, is_pandas=is_labelled)
        if lead.unnamed:
            table = replace(table, columns=pd.RangeIndex(len(other.columns)))
        if lead.rows.numbered and not lead.is_pandas:
            table = replace(table, rows=replace(other.rows, labels=pd.RangeIndex(0), dates=None))
        alone = (lead.single or other.single) and len(lead.columns) == 1
        values, found, spare = aligned(table, lead.columns, dataset, first, by_position=alone)
        arrays.append(values)
        if name not in optional:
            kept &= found
            if not (lead.single or other.single):
                unmatched.extend(other.columns[spare])

    listed = ", ".join(given)
    if not kept.any():
        raise ValueError(f"No series is in all of {listed}. Give them the same column names.")
    if left_out := list(dict.fromkeys([*lead.columns[~kept], *unmatched])):
        warn(
            f"{len(left_out):,} series are left out ({some_of(left_out)}), because they are not "
            f"in all of {listed}.",
            DataWarning,
        )
    if not kept.all():
        arrays = [array[kept] for array in arrays]
    return replace(dataset, source=arrays[0], names=lead.columns[kept]), arrays


def tabulate(dataset: Dataset, columns: Mapping[str, Any]) -> FrameOrSeries:
    """Return one row per series, or a Series for a single series, keeping whole numbers whole."""
    if dataset.single:
        row = {name: values.tolist()[0] for name, values in columns.items()}
        return pd.Series(row, name=dataset.names[0], dtype=object)
    return pd.DataFrame(dict(columns), dataset.names)


def warn_of(dataset: Dataset, affected: Mask, what: str) -> None:
    """Give one warning for all the series of which `what` is true."""
    warn_of_series(dataset.names, affected, f"For $count series ($names), {what}")


def _with_all_series(lead: Table, others: list[Table]) -> Table:
    """Add, as missing, the series that only the others have, if all go by name."""
    if any(table.single or table.unnamed for table in (lead, *others)):
        return lead
    names = lead.columns
    for other in others:
        if (other.is_pandas and lead.is_pandas) or other.columns.isin(lead.columns).any():
            names = names.append(other.columns.difference(names, sort=False))
    padding = (0, 0), (0, len(names) - len(lead.columns))
    return replace(lead, values=np.pad(lead.values, padding, constant_values=np.nan), columns=names)
