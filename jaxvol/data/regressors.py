"""Reading exogenous regressors, shared or each series' own, and aligning them with the returns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.data.dataset import Dataset
from jaxvol.data.regressor_layout import for_each_series, has_own
from jaxvol.data.row_dates import show_label
from jaxvol.data.series_tables import is_cross_section, lined_up, on_time, series_table
from jaxvol.data.table import DifferBySeriesError, Table, read_table
from jaxvol.data.units import warn_of_own_units, warn_of_regressor_units
from jaxvol.models.model import Model
from jaxvol.warnings import DataWarning, warn, warn_of_series

_OWN_FORM = 'For each series\' own, map a name to a table of time x series: {"volume": table}.'


class Regressors(NamedTuple):
    """The mean's and the variance's names. `values` is time x both, or time x series x both."""

    mean: tuple[str, ...]
    variance: tuple[str, ...]
    values: Floats


class _Block(NamedTuple):
    """One argument's regressors, with the table that they came from if all are shared."""

    names: tuple[str, ...]
    values: Floats
    table: Table | None = None


def read_regressors(
    x: Any, variance_x: Any, time: Dataset | int, series: pd.Index | None = None
) -> Regressors:
    """Line up regressors with the data, or take them for so many steps.

    Shared ones must be finite in every row on which some series has a return. Only if the
    `series` are named may any be their own.
    """
    mean, variance = _block("x", x, time, series), _block("variance_x", variance_x, time, series)
    return Regressors(mean.names, variance.names, _joined([mean.values, variance.values]))


def regressors_for(
    model: Model, x: Any, variance_x: Any, time: Dataset | int, fitted: Dataset
) -> Floats:
    """Read further values of the regressors of a model, which was fitted to `fitted`."""
    series, columns = fitted.names if isinstance(time, int) else time.names, []
    for argument, given, names in (
        ("x", x, model.mean.regressors),
        ("variance_x", variance_x, model.variance_regressors),
    ):
        found, values, table = _block(argument, given, time, series)
        if set(found) == set(names) and not _goes_by_position(table, ()):
            values = values[..., [found.index(name) for name in names]]
        elif len(found) != len(names) or not _goes_by_position(table, names):
            wanted = f"one column for each of {', '.join(names)}" if names else "nothing"
            raise ValueError(f"{argument} must hold {wanted}, as in the fit.")
        columns.append(values)
    joined, names = _joined(columns), (*model.mean.regressors, *model.variance_regressors)
    if has_own(fitted, model):
        joined = for_each_series(joined, len(series))
        warn_of_own_units(names, joined.swapaxes(0, 1)[: len(fitted.names)], fitted)
    elif joined.ndim == 3:
        raise ValueError("All series of this fit share its regressors. Give one column for each.")
    else:
        warn_of_regressor_units(names, joined, fitted.regressors)
    if isinstance(time, int) and joined.ndim == 3:
        message = "$count series ($names) lack a regressor's future value, so forecasts are NaN."
        warn_of_series(series, np.isnan(joined).any(axis=(0, 2)), message)
    return joined


def _joined(blocks: list[Floats]) -> Floats:
    count = max(block.shape[1] if block.ndim == 3 else 0 for block in blocks)
    return np.concatenate([for_each_series(x, count) for x in blocks] if count else blocks, axis=-1)


def _block(argument: str, given: Any, time: Dataset | int, series: pd.Index | None) -> _Block:
    if given is None:
        return _Block((), np.empty((time if isinstance(time, int) else len(time.dates), 0)))
    if isinstance(given, Mapping) and any(_is_own(each, series) for each in given.values()):
        return _own_block(argument, given, time, _required(argument, series))
    try:
        table = _shared_table(argument, given, time)
    except DifferBySeriesError:
        tables = _split_panel(
            series_table(argument, given, _required(argument, series), time), given
        )
        return _own_block(argument, tables, time, _required(argument, series))
    labels = table.columns.get_level_values(-1)
    if series is not None and len(series) > 1 and table.is_pandas and series.isin(labels).all():
        problem = f"{argument} has a column for each series, and all series get all of them."
        warn(f"{problem} {_OWN_FORM}", DataWarning)
    return _Block(regressor_names(table.columns), _shared_values(table, time), table)


def _required(argument: str, series: pd.Index | None) -> pd.Index:
    if series is None:
        raise ValueError(f"Here all series share {argument}. Give one column for each regressor.")
    return series


def _is_own(given: Any, series: pd.Index | None) -> bool:
    if isinstance(given, pd.Series):
        is_long = given.index.nlevels > 1 and given.index.get_level_values(0).has_duplicates
        return is_long or (series is not None and is_cross_section(given, series))
    return len(getattr(given, "shape", ())) == 2


def _split_panel(table: Table, given: Any) -> dict[Any, Table]:
    """Return each regressor of a long panel, whose columns are then (regressor, series)."""
    if table.columns.nlevels == 1:
        name = given.name if isinstance(given, pd.Series) else _value_column(given)
        return {name if name is not None else 0: table}
    names, series = table.columns.get_level_values(0), table.columns.get_level_values(1)
    return {
        name: replace(table, values=table.values[:, names == name], columns=series[names == name])
        for name in names.unique()
    }


def _value_column(given: Any) -> Any:
    frame = given if isinstance(given, pd.DataFrame) else given.to_pandas()
    return frame.select_dtypes(["number", "bool"]).columns[-1]


def _own_block(
    argument: str, given: Mapping[Any, Any], time: Dataset | int, series: pd.Index
) -> _Block:
    columns = []
    for name, each in given.items():
        if isinstance(each, Table) or _is_own(each, series):
            numbers = each.astype(float) if _is_boolean(each) else each
            values = lined_up(f"{argument}[{name!r}]", numbers, series, time).T[:, :, None]
            columns.append(np.where(np.isfinite(values), values, np.nan))
        else:
            shared = [each] * time if np.isscalar(each) and isinstance(time, int) else each
            columns.append(_shared_values(_shared_table(argument, {name: shared}, time), time))
    return _Block(regressor_names(pd.Index(given, tupleize_cols=False)), _joined(columns))


def _is_boolean(given: Any) -> bool:
    kinds: Any = (
        given.dtypes if isinstance(given, pd.DataFrame) else [getattr(given, "dtype", None)]
    )
    return all(map(pd.api.types.is_bool_dtype, kinds))


def _goes_by_position(table: Table | None, names: tuple[str, ...]) -> bool:
    """Say whether a table's columns have no names to set against these."""
    if table is None or (table.is_pandas and not table.single):
        return False
    numbered = bool(names) and names == tuple(f"x{i}" for i in range(len(names)))
    return table.single or numbered or table.columns.dtype.kind == "i"


def _shared_table(argument: str, given: Any, time: Dataset | int) -> Table:
    if np.isscalar(given) or len(getattr(given, "shape", ())) > 2:
        raise ValueError(
            f"{argument} must be time x regressor, not of shape {np.shape(given)}. {_OWN_FORM}"
        )
    if isinstance(time, int):
        return read_table(argument, given, "regressors")
    if isinstance(given, dict) and all(map(np.isscalar, given.values())):
        given = pd.DataFrame(given, time.dates)
    return read_table(argument, given, "regressors", context=time.dates)


def regressor_names(columns: pd.Index) -> tuple[str, ...]:
    return tuple(name if isinstance(name, str) else f"x{name}" for name in columns)


def _shared_values(table: Table, time: Dataset | int) -> Floats:
    values = on_time(table, time)
    bad = ~np.isfinite(values)
    if bad.any() and not isinstance(time, int):
        bad &= time.observed[:, None]
    if bad.any():
        row, column = np.argwhere(bad)[0]
        label = row if isinstance(time, int) else time.dates[row]
        raise ValueError(
            f"{table.name} is {values[row, column]} in row {show_label(label)}, column "
            f"{regressor_names(table.columns)[column]!r}. Fill it in, or drop that row from the "
            "data too."
        )
    return values


def count_steps(x: Any, variance_x: Any, series: pd.Index) -> int:
    """Return how many future rows the regressors have."""
    given = variance_x if x is None else x
    if isinstance(given, Mapping) and (own := [t for t in given.values() if _is_own(t, series)]):
        return len(series_table("x", own[0], series, 0).values)
    return 1 if given is None else len(read_table("x", given, "regressors").values)


def as_arguments(model: Model, future: Floats, series: pd.Index) -> tuple[Any, Any]:
    """Return the `x` and `variance_x` from which `regressors_for` gives these future values."""
    mean, variance = np.split(future, [len(model.mean.regressors)], axis=-1)

    def argument(names: tuple[str, ...], values: Floats) -> Any:
        if values.ndim == 2 or not names:
            return values if names else None
        return {name: pd.DataFrame(values[:, :, i], columns=series) for i, name in enumerate(names)}

    return argument(model.mean.regressors, mean), argument(model.variance_regressors, variance)
