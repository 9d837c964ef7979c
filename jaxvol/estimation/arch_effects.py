"""Whether residuals show any ARCH effect, without which a variance's dynamics are unidentified.

It is a one-sided score test against each of several decays, on winsorised absolute residuals so
that no outlier decides it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxvol._util.typing import Floats, Mask, Scalars
from jaxvol.estimation.batched_formulas import evaluate
from jaxvol.estimation.likelihood import mean_params, mean_step
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.models.mean import ARMA, History
from jaxvol.models.model import Model
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Presample
from jaxvol_kernels import Stage

_DECAYS = (0.0, 0.7, 0.9, 0.97)
# In root mean squares of the residuals.
_LARGEST_SIZE = 3.0
# The largest of the z ratios exceeds this in about 1% of independent series.
_CRITICAL_VALUE = 2.7
_NO_IMPACT = 1e-9


class _Sums(NamedTuple):
    squares: Scalar
    products: Scalars
    averages: Scalars
    history: History


@dataclass(frozen=True)
class _SizeCovariances:
    """Sums each centred size's products with exponential averages of the earlier ones."""

    mean: ARMA

    def stages(self) -> tuple[Stage, ...]:
        return Stage(self._start_mean, self._add_size), Stage(self._start, self._step)

    def _start_mean(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, Any]:
        history = self.mean.initial(constants[: self.mean.hold_back])
        return mean_params(self.mean, values), (0.0, 0.0, history)

    def _size(self, params: Params, history: History, row: Scalars) -> tuple[History, Scalar]:
        history, residual = mean_step(self.mean, params, history, row)
        return history, jnp.minimum(jnp.abs(residual), _LARGEST_SIZE)

    def _add_size(self, params: Params, state: Any, row: Scalars) -> tuple[Any, Scalars]:
        total, count, history = state
        history, size = self._size(params, history, row)
        return (total + size, count + 1, history), ()

    def _start(self, values: Scalars, constants: Scalars, first: Any) -> tuple[Any, _Sums]:
        params, (_, _, history) = self._start_mean(values, constants, None)
        zeros: Any = (0.0,) * len(_DECAYS)
        return (params, first[0] / first[1]), _Sums(0.0, zeros, zeros, history)

    def _step(self, context: Any, sums: _Sums, row: Scalars) -> tuple[_Sums, Scalars]:
        params, centre = context
        history, size = self._size(params, sums.history, row)
        excess = size - centre
        products = (x + excess * past for x, past in zip(sums.products, sums.averages, strict=True))
        averages = (x * past + excess for x, past in zip(_DECAYS, sums.averages, strict=True))
        return _Sums(sums.squares + excess**2, tuple(products), tuple(averages), history), ()


def lacks_arch(problem: Problem, params: Floats) -> Mask:
    """Return the series with no ARCH effect in their data or in their standardised `params`."""
    model, lengths = problem.model, problem.panel.lengths
    coefficients = np.ascontiguousarray(params[:, : len(model.mean.parameters)])
    state = problem.engine.paths(_SizeCovariances(model.mean), coefficients, problem.panel).state
    squares, products = state[:, :1], state[:, 1 : 1 + len(_DECAYS)]
    with np.errstate(all="ignore"):
        ratios = products / squares * np.sqrt(lengths[:, None] * (1 - np.square(_DECAYS)))
    return (ratios.max(axis=1) < _CRITICAL_VALUE) | _ignores_news(model, params)


def _ignores_news(model: Model, params: Floats) -> Mask:
    """Return the series whose next state is the same after a quiet period as after a wild one."""
    if model.variance_regressors or model.extras.convolves:
        return np.zeros(len(params), dtype=bool)

    def impacts(named: Params) -> list[Scalar]:
        named, mean_inputs = model.prepared(named), (0.0,) * model.n_regressors
        state = model.initial(named, (0.0,) * model.mean.hold_back, Presample(1.0, "backcast"))
        mean = model.predict(named, state, mean_inputs).mean

        def after(shock: float) -> Scalar:
            inputs = (1 + abs(shock),) * len(model.input_names)
            following, _ = model.step(named, state, mean + shock, *mean_inputs, *inputs)
            return ravel_pytree(following.variance)[0]

        return [jnp.abs(after(shock) - after(0.25)).sum() for shock in (-2.0, 2.0)]

    return np.all(evaluate(model, "impacts", impacts, params) < _NO_IMPACT, axis=1)
