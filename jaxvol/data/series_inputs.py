"""What a variance reads of each series beside its return: ranges, realised measures and others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxvol._util.flags import Flag
from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import nearest
from jaxvol.data.data_flags import days_flag
from jaxvol.data.dataset import Dataset
from jaxvol.data.measure_checks import MeasureScreening, check_measure, screen_measure
from jaxvol.data.regressor_layout import left_out_days
from jaxvol.data.series_tables import lined_up
from jaxvol.models.inputs import RANGE, REALISED, missing_value
from jaxvol.models.model import Model
from jaxvol.warnings import DataWarning, some_of, warn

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
