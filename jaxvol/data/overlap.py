"""Placing rows that may overlap a fit on its time axis: by their labels, or else their values."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol.data.dataset import Dataset
from jaxvol.data.new_rows import labels_like, restarts_count
from jaxvol.data.table import Table

# Fewer returns than these may be equal by chance, if they are rounded.
_MIN_EQUAL = 3
_PROBES = 8


class Placement(NamedTuple):
    """The labels of all rows together, and the position among them of each old and each new row.

    A new row that precedes all the old ones has -1, since the sample keeps its start.
    """

    labels: pd.Index
    old: Indices
    new: Indices


def place(held: Dataset, table: Table) -> Placement:
    """Place a table whose first columns are the series of `held`."""
    old, count = held.dates, len(table.values)
    if restarts_count(held.rows, table):
        first = _first_shared_row(held.values, table.values.T[: len(held.names)])
        added = max(first + count - len(old), 0)
        labels = old.append(pd.RangeIndex(old[-1] + 1, old[-1] + 1 + added)).rename(old.name)
        return Placement(labels, np.arange(len(old)), first + np.arange(count))
    labels, old_times, new_times = labels_like(held.rows, table)
    if not old_times.is_unique:
        raise ValueError("The fit has a date twice, so it cannot be revised. Fit it again.")
    places = old_times.get_indexer(new_times)
    unseen = places < 0
    if ordered := held.rows.dates is not None or old.dtype.kind != "O":
        unseen &= new_times > old_times.min()
    places[unseen] = len(old) + np.arange(unseen.sum())
    times = old_times.append(new_times[unseen])
    order = times.argsort(kind="stable") if ordered else np.arange(len(times))
    ranks = np.append(np.argsort(order), -1)
    joined = old.append(labels[unseen]).set_names(old.names) if unseen.any() else old
    in_order = (np.diff(order) > 0).all()
    return Placement(joined if in_order else joined[order], ranks[: len(old)], ranks[places])


def _first_shared_row(held: Floats, new: Floats) -> int:
    """Return the row of `held` at which undated rows begin: its length, if they are all new."""
    length, informative = held.shape[1], np.isfinite(new) & (new != 0)
    series, rows = np.nonzero(informative)
    earliest = np.argsort(rows, kind="stable")[:_PROBES]
    starts = {
        int(match - row)
        for i, row in zip(series[earliest], rows[earliest], strict=True)
        for match in np.flatnonzero(np.isclose(held[i], new[i, row], rtol=1e-9, atol=0))
    }
    for first in sorted(start for start in starts if start >= 0):
        shared = min(length - first, new.shape[1])
        known = informative[:, :shared]
        equal = np.isclose(held[:, first : first + shared], new[:, :shared], rtol=1e-9, atol=0)
        count = np.count_nonzero(equal & known)
        repeats_the_end = first + new.shape[1] == length and count == known.sum()
        if count > known.sum() / 2 and (count >= _MIN_EQUAL or repeats_the_end):
            return first
    return length
