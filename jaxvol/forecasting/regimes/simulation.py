"""Simulating the hidden regimes along with the returns."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxvol._util.typing import Scalars
from jaxvol.models.model import State
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.model import RegimeModel, pick
from jaxvol_kernels import Recursion, Stage


@dataclass(frozen=True)
class WithRegimes:
    """From rows of an innovation, regressors and a uniform draw, to `Model.generate`'s outputs.

    Here the mean and the volatility are the true regime's, whose number comes last. The filter
    runs alongside, since some models' variances feed on it. `origin` gives the first state.
    """

    model: RegimeModel
    origin: Recursion

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(
        self, values: Scalars, constants: Scalars, _: None
    ) -> tuple[Params, tuple[State, Any]]:
        params, state = self.origin.stages()[0].start(values, constants, None)
        return params, (state, state.variance.belief)

    def _step(self, params: Any, both: Any, row: Scalars) -> tuple[Any, Any]:
        model, (state, truth), (innovation, *regressors, uniform) = self.model, both, row
        taken = pick(model.filter.predicted(params, truth), uniform)
        components = model.components(params, state, tuple(regressors))
        mean, variance = components._replace(probabilities=taken).moments()
        y = mean + jnp.sqrt(variance) * innovation
        regime = sum((path[0] + 1) * flag for path, flag in taken.items())
        state, _ = model.step(params, state, y, *regressors)
        following = state, model.filter.advanced(params, taken)
        return following, (y, jnp.sqrt(variance), mean, regime)
