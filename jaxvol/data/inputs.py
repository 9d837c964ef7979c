"""What a model reads beside the returns, lined up with them: regressors, ranges and measures.

Regressors are time x regressor if all series share them, or else time x series x regressor. If any
differs by series, the data set holds them all as the first of its `series_inputs`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flag
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import nearest
from jaxvol.data.align import aligned, is_cross_section, lined_up, series_table
from jaxvol.data.data_flags import days_flag
from jaxvol.data.dataset import Dataset
from jaxvol.data.measure_checks import MeasureScreening, check_measure, screen_measure
from jaxvol.data.reader import read_table
from jaxvol.data.row_dates import dates_in, show_label
from jaxvol.data.table import DifferBySeriesError, Table
from jaxvol.data.unit_checks import warn_of_own_units, warn_of_regressor_units
from jaxvol.models.inputs import RANGE, REALISED, missing_value
from jaxvol.models.model import Model
from jaxvol.warnings import DataWarning, some_of, warn, warn_of_series

# Marks the regressors of a day whose return was left out for want of one.
_LEFT_OUT = np.inf


def has_own(data: Dataset, model: Model) -> bool:
    return data.regressors.shape[1] < model.n_regressors


def for_each_series(regressors: Floats, count: int) -> Floats:
    """Return time x series x regressor, whether or not they are shared."""
    if regressors.ndim == 3:
        return regressors
    return np.broadcast_to(regressors[:, None], (len(regressors), count, regressors.shape[1]))


def of_series(regressors: Floats, series: int | Indices) -> Floats:
    return regressors[:, series] if regressors.ndim == 3 else regressors


def with_regressors(data: Dataset, values: Floats) -> Dataset:
    """Attach what `read_regressors` found. A day without one of a series' own loses its return."""
    if values.ndim == 2:
        return replace(data, regressors=values)
    own, present = np.array(values.swapaxes(0, 1), order="C"), ~np.isnan(data.values)
    left_out = present & np.isnan(own).any(axis=2)
    own[~present], own[left_out] = 0.0, _LEFT_OUT
    return replace(data, source=np.where(left_out, np.nan, data.values), series_inputs=own)


def left_out_days(data: Dataset) -> Mask:
    """Return series x time: the days that lost their return for want of a regressor."""
    return np.asarray((data.series_inputs[:, :, :1] == _LEFT_OUT).any(axis=2))


_OWN_FORM = 'For each series\' own, map a name to a table of time x series: {"volume": table}.'


class Regressors(NamedTuple):
    """The mean's and the variance's names. `values` is time x both, or time x series x both."""

    mean: tuple[str, ...]
    variance: tuple[str, ...]
    values: Floats


def read_regressors(
    x: Any, variance_x: Any, time: Dataset | int, series: pd.Index | None = None
) -> Regressors:
    """Line up regressors with the data, or take them for so many steps.

    Shared ones must be finite in every row on which some series has a return. Only if the
    `series` are named may any be their own.
    """
    mean, first = _block("x", x, time, series)
    variance, second = _block("variance_x", variance_x, time, series)
    return Regressors(mean, variance, _joined([first, second]))


def regressors_for(
    model: Model, x: Any, variance_x: Any, time: Dataset | int, fitted: Dataset
) -> Floats:
    """Read further values of the regressors of a model, which was fitted to `fitted`."""
    series, columns = fitted.names if isinstance(time, int) else time.names, []
    for argument, given, names in (
        ("x", x, model.mean.regressors),
        ("variance_x", variance_x, model.variance_regressors),
    ):
        found, values = _block(argument, _as_mapping(given, names), time, series, names)
        if set(found) != set(names):
            wanted = f"one column for each of {', '.join(names)}" if names else "nothing"
            raise ValueError(f"{argument} must hold {wanted}, as in the fit.")
        columns.append(values[..., [found.index(name) for name in names]])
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


def _is_constant(given: Any) -> bool:
    return isinstance(given, Mapping) and all(map(np.isscalar, given.values()))


def _as_mapping(given: Any, names: tuple[str, ...]) -> Any:
    """Turn one value for each regressor, as `x.iloc[-1]` gives them, into a mapping."""
    is_row = isinstance(given, pd.Series) and set(regressor_names(given.index)) == set(names)
    return dict(given) if is_row else given


def _joined(blocks: list[Floats]) -> Floats:
    count = max(block.shape[1] if block.ndim == 3 else 0 for block in blocks)
    return np.concatenate([for_each_series(x, count) for x in blocks] if count else blocks, axis=-1)


def _block(
    argument: str,
    given: Any,
    time: Dataset | int,
    series: pd.Index | None,
    fitted: tuple[str, ...] = (),
) -> tuple[tuple[str, ...], Floats]:
    """Return one argument's names and values. Columns without names take those `fitted`."""
    if given is None:
        return (), np.empty((time if isinstance(time, int) else len(time.dates), 0))
    if not (isinstance(given, Mapping) and any(_is_own(each, series) for each in given.values())):
        try:
            return _shared(argument, given, time, series, fitted)
        except DifferBySeriesError:
            context = None if isinstance(time, int) else time.dates
            given = _split_panel(read_table(argument, given, "panel", context=context))
    if series is None:
        raise ValueError(f"Here all series share {argument}. Give one column for each regressor.")
    columns = []
    for name, each in given.items():
        if isinstance(each, Table) or _is_own(each, series):
            numbers = each.astype(float) if _is_boolean(each) else each
            values = lined_up(f"{argument}[{name!r}]", numbers, series, time).T[:, :, None]
            columns.append(np.where(np.isfinite(values), values, np.nan))
        else:
            columns.append(_shared(argument, {name: each}, time)[1])
    return regressor_names(given), _joined(columns)


def _is_own(given: Any, series: pd.Index | None) -> bool:
    if isinstance(given, pd.Series):
        is_long = given.index.nlevels > 1 and given.index.get_level_values(0).has_duplicates
        return is_long or (series is not None and is_cross_section(given, series))
    return len(getattr(given, "shape", ())) == 2


def _split_panel(table: Table) -> dict[Any, Table]:
    """Return each regressor of a long panel, whose columns are (regressor, series)."""
    names, series = table.columns.get_level_values(0), table.columns.get_level_values(1)
    return {
        name: replace(table, values=table.values[:, names == name], columns=series[names == name])
        for name in names.unique()
    }


def _is_boolean(given: Any) -> bool:
    kinds: Any = (
        given.dtypes if isinstance(given, pd.DataFrame) else [getattr(given, "dtype", None)]
    )
    return all(map(pd.api.types.is_bool_dtype, kinds))


def _shared(
    argument: str,
    given: Any,
    time: Dataset | int,
    series: pd.Index | None = None,
    fitted: tuple[str, ...] = (),
) -> tuple[tuple[str, ...], Floats]:
    if np.isscalar(given) or len(getattr(given, "shape", ())) > 2:
        raise ValueError(
            f"{argument} must be time x regressor, not of shape {np.shape(given)}. {_OWN_FORM}"
        )
    rows = pd.RangeIndex(time) if isinstance(time, int) else time.dates
    given = pd.DataFrame(dict(given), rows) if _is_constant(given) else given
    table = read_table(argument, given, "regressors", context=rows)
    names, labels = regressor_names(table.columns), table.columns.get_level_values(-1)
    if series is not None and len(series) > 1 and table.is_pandas and series.isin(labels).all():
        problem = f"{argument} has a column for each series, and all series get all of them."
        warn(f"{problem} {_OWN_FORM}", DataWarning)
    is_array = not table.is_pandas and regressor_names(range(len(names))) in (names, fitted)
    if (table.single or is_array) and len(names) == len(fitted):
        names = fitted
    values = aligned(table, None, time).values.T
    bad = ~np.isfinite(values)
    if bad.any() and not isinstance(time, int):
        bad &= time.observed[:, None]
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{argument} is {values[row, column]} in row {show_label(rows[row])}, column "
            f"{names[column]!r}. Fill it in, or drop that row from the data too."
        )
    return names, np.ascontiguousarray(values)


def regressor_names(columns: Iterable[Any]) -> tuple[str, ...]:
    return tuple(name if isinstance(name, str) else f"x{name}" for name in columns)


def count_steps(x: Any, variance_x: Any, series: pd.Index) -> int:
    """Return how many future rows the regressors have."""
    given = variance_x if x is None else x
    if isinstance(given, Mapping) and (own := [t for t in given.values() if _is_own(t, series)]):
        return len(series_table("x", own[0], series, 0).values)
    is_row = _is_constant(given)
    if isinstance(given, pd.Series):
        is_row = given.index.dtype.kind not in "iu" and dates_in(given.index).found is None
    return 1 if given is None or is_row else len(read_table("x", given, "regressors").values)


def as_arguments(model: Model, future: Floats, series: pd.Index) -> tuple[Any, Any]:
    """Return the `x` and `variance_x` from which `regressors_for` gives these future values."""
    mean, variance = np.split(future, [len(model.mean.regressors)], axis=-1)

    def argument(names: tuple[str, ...], values: Floats) -> Any:
        if values.ndim == 2 or not names:
            return values if names else None
        return {name: pd.DataFrame(values[:, :, i], columns=series) for i, name in enumerate(names)}

    return argument(model.mean.regressors, mean), argument(model.variance_regressors, variance)


_DESCRIPTIONS = {RANGE: "each day's highest and lowest price", REALISED: "a realised measure"}
_REMEDIES = {
    RANGE: "Pass high= and low=, laid out like the returns.",
    REALISED: "Pass realised=, laid out like the returns, such as jv.realised.from_ohlc gives.",
}


@dataclass(frozen=True, kw_only=True)
class GivenInputs:
    """The arguments of `fit` that hold data other than the returns."""

    x: Any = None
    variance_x: Any = None
    high: Any = None
    low: Any = None
    realised: Any = None
    inputs: Mapping[str, Any] | None = None

    @property
    def tables(self) -> dict[str, Any]:
        """The variance's inputs by name, but for a range given as highs and lows."""
        if not isinstance(self.inputs, Mapping | None):
            raise TypeError('inputs must map names to tables, as in {"volume": volumes}.')
        tables = dict(self.inputs or {})
        for name, other in ((REALISED, self.realised), (RANGE, self.high)):
            if name in tables and other is not None:
                raise ValueError(f"The input {name!r} is given twice. Keep one.")
        return tables if self.realised is None else tables | {REALISED: self.realised}

    def warn_of_unused(self, models: Iterable[Model], hint: str = "") -> None:
        read = {name for model in models for name in model.input_names}
        for name in self.tables.keys() - read:
            remedy = "Use a model such as realgarch." if name == REALISED else "Leave it out."
            warn(f"No model here reads the input {name!r}. {remedy}{hint}", DataWarning)


def described(model: Model) -> str:
    return " and ".join(_DESCRIPTIONS.get(name, repr(name)) for name in model.input_names)


def with_inputs(data: Dataset, model: Model, given: GivenInputs) -> Dataset:
    """Append the variance's inputs to the data's own, with `missing_value` where unusable."""
    columns = [_input(name, data, model, given)[:, :, None] for name in model.input_names]
    if not columns:
        return data
    return replace(data, series_inputs=np.dstack([data.series_inputs, *columns]))


def _input(name: str, data: Dataset, model: Model, given: GivenInputs) -> Floats:
    if name not in (tables := given.tables):
        if name == RANGE and given.high is not None and given.low is not None:
            return _log_ranges(data, given.high, given.low)
        remedy = _REMEDIES.get(name, f"Pass inputs={{{name!r}: table}}, laid out like the returns.")
        wanted = _DESCRIPTIONS.get(name, f"the input {name!r}")
        raise ValueError(f"{model.variance} needs {wanted}. {remedy}{nearest(name, tables)}")
    argument = REALISED if name == REALISED else f"inputs[{name!r}]"
    values, missing = lined_up(argument, tables[name], data.names, data), missing_value(name)
    if name == REALISED:
        check_measure(argument, values)
    return np.where((values > missing) & (values < np.inf), values, missing)


def _log_ranges(data: Dataset, high: Any, low: Any) -> Floats:
    highs, lows = (
        lined_up(argument, table, data.names, data, complete=True)
        for argument, table in (("high", high), ("low", low))
    )
    sound = (lows > 0) & (lows <= highs) & np.isfinite(highs)
    wrong = ~(sound | np.isnan(highs) | np.isnan(lows) | np.isnan(data.values))
    if len(names := data.names[np.flatnonzero(wrong.any(axis=1))]):
        warn(
            f"On {wrong.sum():,} days of {some_of(list(names))}, high is below low, or one of them "
            "is not a positive price. Those ranges count as missing: check the two arguments.",
            DataWarning,
        )
    return np.log(np.divide(highs, lows, out=np.ones_like(highs), where=sound))


def input_tables(data: Dataset, model: Model) -> dict[str, Any]:
    """Return the argument `inputs` from which a fit has this data set's."""
    columns = enumerate(model.input_names, -len(model.input_names))
    return {name: data.over_time(data.series_inputs[:, :, i]) for i, name in columns}


def has_inputs(data: Dataset, model: Model) -> Mask:
    """Return series x time: the days with a return and with all the variance's inputs."""
    known = ~np.isnan(data.values)
    for column, name in enumerate(model.input_names, -len(model.input_names)):
        known &= data.series_inputs[:, :, column] > missing_value(name)
    return known


def _gaps(data: Dataset, model: Model) -> dict[str, Mask]:
    if not data.series_inputs.shape[2]:
        return {}
    unmeasured = ~np.isnan(data.values) & ~has_inputs(data, model)
    return {"missing_measure": unmeasured, "missing_regressor": left_out_days(data)}


def _screened(data: Dataset, model: Model) -> MeasureScreening | None:
    if REALISED not in (names := model.input_names):
        return None
    return screen_measure(data.series_inputs[:, :, names.index(REALISED) - len(names)], data.values)


def doubtful_days(data: Dataset, model: Model) -> dict[str, Mask]:
    """Return by flag, as series x time, the days with a missing or extreme input or regressor."""
    screened = _screened(data, model)
    return _gaps(data, model) | ({"extreme_measure": screened.extreme} if screened else {})


def input_flags(data: Dataset, model: Model) -> dict[str, Flag]:
    flags = {
        name: days_flag(days, days | ~np.isnan(data.values), data.dates)
        for name, days in _gaps(data, model).items()
    }
    return flags | (screened.flags(data) if (screened := _screened(data, model)) else {})
