"""Lining up a table of time x series with the returns, or with the steps of a forecast."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.data.dataset import Dataset
from jaxvol.data.join import column_places, on_rows
from jaxvol.data.table import Rows, Table, read_table
from jaxvol.warnings import some_of


def on_time(table: Table, time: Dataset | int) -> Floats:
    """Return the table's values on the data's rows, or for so many steps."""
    if not isinstance(time, int):
        return on_rows(table, time.rows)
    table.warn_of_order()
    steps = Rows(pd.RangeIndex(time))
    return on_rows(replace(table, rows=steps), steps, "the steps", by_position=True)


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
    places = column_places(table, names, by_position=len(names) == 1)
    if table.unnamed and len(table.columns) != len(names):
        length = time if isinstance(time, int) else len(time.dates)
        raise ValueError(
            f"{argument} has shape {table.values.shape}, and the returns {length, len(names)}. "
            "Give one value for each return, or pandas objects with the same labels."
        )
    if (lacking := places < 0).any() and (complete or lacking.all()):
        raise ValueError(f"{argument} lacks {some_of(list(names[lacking]))}. Add those columns.")
    values = on_time(table, time).T[places]
    values[lacking] = np.nan
    return values
