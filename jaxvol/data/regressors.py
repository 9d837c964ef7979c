"""Exogenous regressors that every series shares, aligned with the returns."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.data.dataset import Dataset
from jaxvol.data.join import on_rows
from jaxvol.data.row_dates import show_label
from jaxvol.data.table import Rows, Table, read_table
from jaxvol.data.units import warn_of_regressor_units
from jaxvol.models.model import Model


class Regressors(NamedTuple):
    """The names of the mean's and the variance's regressors, and their values (time x both)."""

    mean: tuple[str, ...]
    variance: tuple[str, ...]
    values: Floats


def read_regressors(x: Any, variance_x: Any, data: Dataset | int) -> Regressors:
    """Line up regressors with the data, or take them for so many steps.

    They must be finite in every row on which some series has a return.
    """
    tables = [_table(name, given, data) for name, given in (("x", x), ("variance_x", variance_x))]
    mean, variance = map(_names, tables)
    return Regressors(mean, variance, np.hstack([_values(table, data) for table in tables]))


def regressors_for(
    model: Model, x: Any, variance_x: Any, data: Dataset | int, fitted: Floats
) -> Floats:
    """Read further values of the regressors of a model, which was fitted with those in `fitted`."""
    columns = []
    for argument, given, names in (
        ("x", x, model.mean.regressors),
        ("variance_x", variance_x, model.variance_regressors),
    ):
        table = _table(argument, given, data)
        found, values = _names(table), _values(table, data)
        if set(found) == set(names) and not _goes_by_position(table, ()):
            values = values[:, [found.index(name) for name in names]]
        elif len(found) != len(names) or not _goes_by_position(table, names):
            wanted = f"one column for each of {', '.join(names)}" if names else "nothing"
            raise ValueError(f"{argument} must hold {wanted}, as in the fit.")
        columns.append(values)
    joined = np.hstack(columns)
    warn_of_regressor_units((*model.mean.regressors, *model.variance_regressors), joined, fitted)
    return joined


def _goes_by_position(table: Table | None, names: tuple[str, ...]) -> bool:
    """Say whether a table's columns have no names to set against these."""
    if table is None or table.single:
        return True
    if table.is_pandas:
        return False
    numbered = bool(names) and names == tuple(f"x{i}" for i in range(len(names)))
    return numbered or table.columns.dtype.kind == "i"


def _table(argument: str, given: Any, data: Dataset | int) -> Table | None:
    if given is None:
        return None
    if np.isscalar(given) or len(getattr(given, "shape", ())) > 2:
        raise ValueError(f"{argument} must be time x regressor, not of shape {np.shape(given)}.")
    if isinstance(data, int):
        return read_table(argument, given, "regressors")
    if isinstance(given, dict) and all(map(np.isscalar, given.values())):
        given = pd.DataFrame(given, data.dates)
    return read_table(argument, given, "regressors", context=data.dates)


def _names(table: Table | None) -> tuple[str, ...]:
    columns = () if table is None else table.columns
    return tuple(name if isinstance(name, str) else f"x{name}" for name in columns)


def _values(table: Table | None, data: Dataset | int) -> Floats:
    labels = pd.RangeIndex(data) if isinstance(data, int) else data.dates
    if table is None:
        return np.empty((len(labels), 0))
    if isinstance(data, int):
        table.warn_of_order()
        steps = replace(table, rows=Rows(labels))
        values = on_rows(steps, Rows(labels), "the steps", by_position=True)
    else:
        values = on_rows(table, data.rows)
    bad = ~np.isfinite(values)
    if bad.any() and not isinstance(data, int):
        bad &= data.observed[:, None]
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{table.name} is {values[row, column]} in row {show_label(labels[row])}, column "
            f"{_names(table)[column]!r}. Fill it in, or drop that row from the data too."
        )
    return values
