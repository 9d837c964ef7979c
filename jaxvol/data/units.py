"""What returns mean, per cent or decimals and log or simple, and how a frame carries that."""

from collections.abc import Iterable
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol.data.text_dates import calendar_days

_KEY = "units"
_ROWS_KEPT, _SERIES_COMPARED = 64, 50
# Winsorising or mending a few returns leaves the units as they were.
_SHARE_UNCHANGED = 0.8


class Units(NamedTuple):
    """Each is None where it is not known."""

    percent: bool | None = None
    log: bool | None = None

    def __str__(self) -> str:
        scale = {True: "percent ", False: "decimal ", None: ""}[self.percent]
        return scale + {True: "log ", False: "simple ", None: ""}[self.log] + "returns"

    @classmethod
    def shared_by(cls, several: Iterable["Units"]) -> Self:
        """Return what is true of all of them."""
        fields = map(set, zip(*several, strict=True))
        return cls(*(values.pop() if len(values) == 1 else None for values in fields))

    def filled_from(self, other: "Units") -> "Units":
        """Return these units, with the other's in place of what is not known."""
        pairs = zip(self, other, strict=True)
        return Units(*(theirs if mine is None else mine for mine, theirs in pairs))

    def contradicts(self, other: "Units") -> bool:
        return any(
            {mine, theirs} == {True, False} for mine, theirs in zip(self, other, strict=True)
        )

    def converted(self, returns: Floats, to: "Units") -> Floats:
        """Return returns in these units in others. Both must be fully known."""
        decimals = returns / 100 if self.percent else returns
        if self.log != to.log:
            decimals = np.expm1(decimals) if self.log else np.log1p(decimals)
        return 100 * decimals if to.percent else decimals


class _Note(str):
    """The units in a frame's `attrs`, with some of the rows that they describe.

    pandas keeps `attrs` through any arithmetic, so only those rows can tell what the numbers mean
    now. To other libraries it is text, which pandas can compare, pickle and write to Parquet.
    """

    units: Units
    rows: pd.DataFrame

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def with_units(returns: pd.DataFrame, units: Units) -> pd.DataFrame:
    """Note the units on a frame, in place."""
    if units != Units() and len(returns):
        rows = np.unique(np.linspace(0, len(returns) - 1, _ROWS_KEPT).astype(int))
        note = returns.attrs[_KEY] = _Note(units)
        note.units, note.rows = units, returns.iloc[rows].copy()
        note.rows.attrs.clear()
    return returns


def units_as_read(returns: pd.DataFrame) -> Units:
    """Return the units of a frame that is as the reader left it. For others, see `noted_units`."""
    note = returns.attrs.get(_KEY)
    return note.units if isinstance(note, _Note) else Units()


def noted_units(given: Any, values: Floats, labels: pd.Index, names: pd.Index) -> Units:
    """Return the units of a table (row x column) that may have come from a frame with a note."""
    note = given.attrs.get(_KEY) if isinstance(given, pd.DataFrame | pd.Series) else None
    if not isinstance(note, _Note) or not (labels.is_unique and note.rows.index.is_unique):
        return Units()
    columns = note.rows.columns.get_indexer(names.to_flat_index())
    if (columns < 0).all() and len(names) == note.rows.shape[1]:  # They were renamed.
        columns = np.arange(len(names))
    rows = _positions(note.rows.index, labels)
    some = np.flatnonzero(columns >= 0)[:: 1 + len(columns) // _SERIES_COMPARED]
    now = values[np.ix_(rows[rows >= 0], some)]
    then = note.rows.to_numpy()[np.ix_(rows >= 0, columns[some])]
    if not (telling := np.isfinite(now + then) & (then != 0)).any():
        return Units()
    readings = {note.units: then}
    if None not in note.units:
        others = (Units(*each) for each in product((False, True), repeat=2))
        with np.errstate(all="ignore"):
            readings |= {units: note.units.converted(then, units) for units in others}
    shares = {units: np.isclose(now, x, 1e-6, 0)[telling].mean() for units, x in readings.items()}
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] >= _SHARE_UNCHANGED else Units()


def _positions(noted: pd.Index, labels: pd.Index) -> Indices:
    """Return where the noted rows now lie, or -1. Joining daily tables may change their stamps."""
    rows = labels.to_flat_index().get_indexer(noted)
    if not (isinstance(noted, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex)):
        return rows
    if (rows < 0).all() and (days := calendar_days(labels)).is_unique:
        return days.get_indexer(calendar_days(noted))
    return rows
