"""A model's formulas in its parameters, evaluated for a whole batch."""

from functools import lru_cache
from typing import Any

import numpy as np

from jaxvol.models.model import Model
from jaxvol_kernels import Pointwise, Scalars
from jaxvol_kernels.panel import Floats


def rescaled(model: Model, params: Floats, scale: Floats) -> Floats:
    """Return the parameters (series x name) of each series multiplied by its `scale`."""
    return _rescaler(model)(params, scale[:, None]).value


def variance_property(model: Model, name: str, params: Floats) -> Floats:
    """Evaluate the variance's method `name(params, law)`. NaN parameters give NaN."""
    values = _property(model, name)(params, np.empty((len(params), 0))).value[:, 0]
    return np.where(np.isnan(params).any(axis=1), np.nan, values)


@lru_cache(maxsize=256)
def _rescaler(model: Model) -> Pointwise:
    def rescale(values: Scalars, scale: Scalars) -> list[Any]:
        params = model.rescale(dict(zip(model.param_names, values, strict=True)), *scale)
        return [params[name] for name in model.param_names]

    return Pointwise(rescale, len(model.parameters), 1)


@lru_cache(maxsize=256)
def _property(model: Model, name: str) -> Pointwise:
    def evaluate(values: Scalars, _: Scalars) -> list[Any]:
        params = dict(zip(model.param_names, values, strict=True))
        return [getattr(model.variance, name)(params, model.dist)]

    return Pointwise(evaluate, len(model.parameters), 0)
