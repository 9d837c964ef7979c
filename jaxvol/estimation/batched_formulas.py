"""A model's formulas in its parameters, evaluated for a whole batch of series x parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats, Scalars
from jaxvol.models.model import Model
from jaxvol.models.parameters import Params
from jaxvol_kernels import Pointwise

Formula = Callable[..., list[Any]]

_MAX_KEPT = 2048
_traced: dict[object, Pointwise] = {}


def evaluate(model: Model, key: object, formula: Formula, params: Floats, *extra: Floats) -> Floats:
    """Return series x output of `formula(named, *extra)`. It is traced once for a model and key."""
    traced = _traced.get((model, key))
    if traced is None:

        def function(values: Scalars, constants: Scalars) -> list[Any]:
            return formula(model.named(values), *constants)

        if len(_traced) >= _MAX_KEPT:
            _traced.clear()
        traced = _traced[model, key] = Pointwise(
            function, len(model.parameters), len(extra), key=(evaluate, model, key)
        )
    return traced(params, np.column_stack([np.empty((len(params), 0)), *extra])).value


def completed(model: Model, params: Floats) -> Floats:
    """Return the parameters with the derived ones filled in."""
    return evaluate(model, "completed", lambda named: _listed(model, named), params)


def rescaled(model: Model, params: Floats, scale: Floats) -> Floats:
    """Return the parameters of each series multiplied by its `scale`."""
    return evaluate(
        model, "rescaled", lambda *at: _listed(model, model.rescale(*at)), params, scale
    )


def on_average(model: Model, params: Floats, averages: Floats) -> Floats:
    """Return the parameters for the variance's regressors and inputs about these averages."""
    if not model.n_averages:
        return params

    def formula(named: Params, *regressors: Any) -> list[Any]:
        return _listed(model, model.centred(named, regressors))

    return evaluate(model, "on average", formula, params, *averages.T)


def embedded(large: Model, case: int, params: Floats) -> Floats:
    """Return the parameters of a model's special case, by its position, as the model's own."""
    small, embed = large.special_cases()[case]

    def formula(named: Params) -> list[Any]:
        starts = {parameter.name: parameter.start for parameter in large.parameters}
        return _listed(large, {**starts, **named, **embed(named)})

    return evaluate(small, (large, case), formula, params)


def variance_property(model: Model, name: str, params: Floats) -> Floats:
    """Evaluate the variance's method `name(params, dist)`. NaN parameters give NaN."""
    method = getattr(model.variance, name)
    values = evaluate(model, name, lambda named: [method(named, model.dist)], params)[:, 0]
    return np.where(np.isnan(params).any(axis=1), np.nan, values)


def columns(model: Model, params: Floats) -> dict[str, Floats]:
    """Name the parameters, each as a column that broadcasts against series x anything."""
    return dict(zip(model.param_names, params.T[:, :, None], strict=True))


def _listed(model: Model, params: Params) -> list[Any]:
    return [params[name] for name in model.param_names]
