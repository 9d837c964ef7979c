"""The first step of two-step estimation: variance parameters found by moments or least squares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats, Scalars
from jaxvol.models.model import Model
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Presample
from jaxvol.models.variances.extras import FirstStepData
from jaxvol_kernels import Engine, Order, Panel, Stage


@dataclass(frozen=True)
class _SquaredErrors:
    """The squared errors of a variance's state, as a forecast of `proxy` of the next residual."""

    model: Model
    proxy: Callable[[Scalar], Scalar]
    names: tuple[str, ...]

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, Scalar]:
        params, model = dict(zip(self.names, values, strict=True)), self.model
        return params, model.variance.initial(params, model.dist, Presample(1.0, "sample"))

    def _step(self, params: Any, state: Any, row: Scalars) -> tuple[Scalar, Scalars]:
        error = self.proxy(row[0]) - state
        return self.model.variance.update(params, state, row[0]), (error**2,)


def first_step(
    model: Model, residuals: Floats, inputs: Floats, engine: Engine
) -> dict[str, Floats]:
    """Return the first step's parameters, from series x time (x input) with NaN for gaps."""

    @cache
    def standardised() -> Panel:
        present = ~np.isnan(residuals)
        lengths = np.count_nonzero(present, axis=1)
        sizes = np.sqrt(np.nansum(residuals**2, axis=1) / lengths)
        return Panel.packed((residuals / sizes[:, None])[present][:, None], lengths)

    def squared_errors(proxy: Callable[[Scalar], Scalar], params: Mapping[str, Floats]) -> Floats:
        errors, values = _SquaredErrors(model, proxy, tuple(params)), [*params.values()]
        return engine.totals(errors, np.column_stack(values), standardised(), Order.VALUE).value

    return model.extras.first_step(FirstStepData(residuals, inputs, squared_errors))
