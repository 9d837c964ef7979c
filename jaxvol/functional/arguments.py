"""The arguments of the JAX functions, checked and turned into arrays of the caller's precision."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import pandas as pd

from jaxvol._util.validation import nearest
from jaxvol.data.inputs import described, regressor_names
from jaxvol.estimation.user_params import require_names
from jaxvol.models.inputs import missing_value
from jaxvol.models.model import Model, as_model
from jaxvol.models.parameters import as_elements

# One array over time for each regressor or input.
Columns = tuple[jax.Array, ...]


class Observations(NamedTuple):
    """One series. The columns stay apart, so that `vmap` batches only those that differ."""

    y: jax.Array
    regressors: Columns
    inputs: Columns


def read_observations(
    model: Model | str, y: Any, x: Any, variance_x: Any, inputs: Mapping[str, Any] | None
) -> tuple[Model, Observations]:
    """Return the model with its regressors, and the series with all that the model reads."""
    model, y = as_model(model), jnp.asarray(y, float)
    if y.ndim != 1 or len(y) <= model.mean.hold_back:
        raise ValueError(
            f"y must be one series of more than {model.mean.hold_back} returns, not of shape "
            f"{y.shape}. For several series, use jax.vmap or jv.filter."
        )
    model, regressors = read_regressor_columns(model, x, variance_x, len(y))
    given = read_input_columns(model, inputs, len(y))
    if lacking := [name for name in model.input_names if name not in given]:
        raise ValueError(
            f"{model} needs {described(model)}. Pass inputs={{{lacking[0]!r}: values}}, with one "
            "value for each return."
        )
    return model, Observations(y, regressors, tuple(given[name] for name in model.input_names))


def read_regressor_columns(
    model: Model, x: Any, variance_x: Any, length: int
) -> tuple[Model, Columns]:
    """Return the model with a coefficient for each regressor, and the regressors in its order."""
    mean, of_mean = _regressors("x", x, model.mean.regressors, length)
    variance, of_variance = _regressors("variance_x", variance_x, model.variance_regressors, length)
    return model.with_regressors(mean, variance), (*of_mean, *of_variance)


def _regressors(
    argument: str, given: Any, names: tuple[str, ...], length: int
) -> tuple[tuple[str, ...], Columns]:
    """`names` are those of the regressors that the model already has, if any."""
    if given is None:
        if names:
            raise ValueError(f"The model has the regressors {', '.join(names)}. Pass {argument}=.")
        return (), ()
    if isinstance(given, Mapping):
        raise TypeError(
            f"{argument} must be an array of time x regressor, since JAX reorders a mapping. "
            "Use jnp.column_stack."
        )
    values = jnp.asarray(given, float)
    if values.ndim not in (1, 2) or len(values) != length:
        raise ValueError(
            f"{argument} must be time x regressor, with {length} rows, not of shape "
            f"{values.shape}. For several series, use jax.vmap."
        )
    columns = tuple(values.reshape(length, -1).T)
    is_labelled = isinstance(given, pd.Series | pd.DataFrame)
    labels = pd.DataFrame(given).columns if is_labelled else pd.RangeIndex(len(columns))
    given_names = regressor_names(labels)
    if not names:
        return given_names, columns
    if is_labelled and set(given_names) == set(names):
        return names, tuple(columns[given_names.index(name)] for name in names)
    if len(columns) != len(names) or given_names != regressor_names(pd.RangeIndex(len(columns))):
        raise ValueError(f"{argument} must hold one column for each of {', '.join(names)}.")
    return names, columns


def read_input_columns(
    model: Model, inputs: Mapping[str, Any] | None, length: int
) -> dict[str, jax.Array]:
    """Return the inputs that are given, each with its `missing_value` where it is unusable."""
    if not isinstance(inputs, Mapping | None):
        raise TypeError('inputs must map names to arrays, as in {"realised": measures}.')
    columns = {}
    for name, given in (inputs or {}).items():
        if name not in model.input_names:
            hint = nearest(name, model.input_names)
            raise ValueError(f"{model} reads no input {name!r}.{hint} Leave it out.")
        values, missing = jnp.asarray(given, float), missing_value(name)
        if values.shape != (length,):
            raise ValueError(
                f"inputs[{name!r}] must hold one value for each of the {length} periods, not the "
                f"shape {values.shape}. For several series, use jax.vmap."
            )
        columns[name] = jnp.where((values > missing) & (values < jnp.inf), values, missing)
    return columns


def read_param_vector(model: Model, params: Any) -> jax.Array:
    """Return the parameters in the model's order. A mapping may leave out the derived ones."""
    names = model.param_names
    if isinstance(params, Mapping | pd.Series):
        params = as_elements(model.parameters, dict(params))
        derived = [parameter.name for parameter in model.parameters if parameter.derived]
        require_names("params", list(params.keys()), names, derived)
        params = [0.0 if name in derived else params[name] for name in names]
    values = jnp.asarray(params, float)
    if values.shape != (len(names),):
        raise ValueError(f"params must hold one number for each of {names}, not {values.shape}.")
    return values
