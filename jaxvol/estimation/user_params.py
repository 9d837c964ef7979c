"""Parameter values that the user gives: `params`, `fixed` and `start`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import nearest
from jaxvol.data.containers import numbers_in
from jaxvol.estimation.batched_formulas import completed
from jaxvol.models.model import Model
from jaxvol.models.parameters import as_elements
from jaxvol.warnings import some_of

# Allows for values copied from a rounded table.
_DERIVED_TOLERANCE = 1e-3


class ParamValues(NamedTuple):
    """Values (series x name) for some of a model's parameters, in the model's order.

    `warm` starting values are earlier estimates, so that the multistart is skipped, but for one
    search from their `second_maximum`.
    """

    names: tuple[str, ...]
    values: Floats
    warm: bool = False
    second_maximum: Floats | None = None

    def take(self, series: Indices | slice) -> "ParamValues":
        second_maximum = None if self.second_maximum is None else self.second_maximum[series]
        return self._replace(values=self.values[series], second_maximum=second_maximum)


def read_values(
    argument: str, given: Any, model: Model, series: pd.Index, *, complete: bool = False
) -> ParamValues:
    """Read a mapping of numbers or of one value per series, or a table like `fit.params`.

    NaN may stand in a series' own row, as it does in `fit.params` where a fit failed.
    """
    if given is None and not complete:
        return ParamValues((), np.empty((len(series), 0)))
    if given is None:
        given = {}
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise TypeError(
            f"{argument} must map parameter names to values, as in {{'omega': 0.05}}, or be a "
            f"table like fit.params; it is a {type(given).__name__}. "
            f"The parameters are {', '.join(model.param_names)}."
        )
    if isinstance(given, Mapping):
        given = as_elements(model.parameters, given)
    for name in set(model.shape_names) & set(given.keys()):
        raise ValueError(
            f"{argument} has {name!r}, which {model.variance} sets in each period. Leave it out."
        )
    optional = [p.name for p in model.parameters if p.derived or not complete]
    require_names(argument, list(given.keys()), model.param_names, optional)
    chosen = [parameter for parameter in model.parameters if parameter.name in given]
    values = np.empty((len(series), len(chosen)))
    for column, parameter in zip(values.T, chosen, strict=True):
        label = f"{argument}[{parameter.name!r}]"
        column[:] = _for_each_series(label, given[parameter.name], series)
        low, high = parameter.domain
        outside = column[(column <= low) | (column >= high)]
        if len(outside):
            raise ValueError(f"{label} is {outside[0]:g}. It must lie between {low} and {high}.")
    return ParamValues(tuple(parameter.name for parameter in chosen), values)


def read_params(params: Any, model: Model, series: pd.Index) -> Floats:
    """Read every parameter, as series x name. A derived one may be left out."""
    given = read_values("params", params, model, series, complete=True)
    columns = [model.param_names.index(name) for name in given.names]
    values = np.zeros((len(series), len(model.parameters)))
    values[:, columns] = given.values
    if not any(parameter.derived for parameter in model.parameters):
        return values
    values = completed(model, values)
    for parameter, column in zip(model.parameters, values.T, strict=True):
        if parameter.derived and len(outside := column[column <= parameter.domain[0]]):
            raise ValueError(
                f"params make {parameter.name} {outside[0]:g}, which must be above "
                f"{round(parameter.domain[0], 6) + 0:g}. Lower the parameters that it follows from."
            )
    for name, stated, implied in zip(given.names, given.values.T, values.T[columns], strict=True):
        if (wrong := np.flatnonzero(np.abs(stated - implied) > _DERIVED_TOLERANCE)).size:
            raise ValueError(
                f"params[{name!r}] is {stated[wrong[0]]:g}, but in {model} the other parameters "
                f"make it {implied[wrong[0]]:g}. Leave it out."
            )
    return values


def require_names(
    argument: str, given: Sequence[Any], names: Sequence[str], optional: Sequence[str]
) -> None:
    listed = f"The model's parameters are {', '.join(names)}."
    for name in given:
        if name not in names:
            raise ValueError(f"{argument} has no use for {name!r}.{nearest(name, names)} {listed}")
        if given.count(name) > 1:
            raise ValueError(f"{argument} gives {name!r} twice. Keep one.")
    if missing := [name for name in names if name not in given and name not in optional]:
        raise ValueError(f"{argument} lacks {', '.join(missing)}. {listed}")


def _for_each_series(label: str, value: Any, series: pd.Index) -> Floats:
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(value, pd.Series):
        if value.index.has_duplicates:
            raise ValueError(f"{label} repeats a series. Give one row for each.")
        if len(missing := series[~series.isin(value.index)]):
            raise ValueError(f"{label} lacks the series {some_of(list(missing))}. Add their rows.")
        # Series without names are numbered from 0, which says nothing of whose row is whose.
        if len(value) > len(series) and list(series) == list(range(len(series))):
            raise ValueError(
                f"{label} has {len(value):,} rows for {len(series):,} series without names, so "
                "it is unclear which row is meant. Give one row for each series: parameters "
                "cannot change over time."
            )
        return numbers_in(label, value.reindex(series))[:, 0]
    try:
        numbers = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{label} must be a number, not {value!r}.") from None
    if numbers.shape not in ((), (len(series),)):
        raise ValueError(f"{label} must be one number, or {len(series)}: one for each series.")
    if numbers.shape == () and np.isnan(numbers):
        raise ValueError(f"{label} is {value}. Give a number.")
    return numbers
