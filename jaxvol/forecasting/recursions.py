"""A model's step run forwards: on innovations, or in expectation."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxvol._util.typing import Scalars
from jaxvol.estimation.filtering import Resumed
from jaxvol.models.inputs import missing_value
from jaxvol.models.model import State
from jaxvol.models.parameters import Params
from jaxvol.models.variances.base import Presample
from jaxvol_kernels import Stage


@dataclass(frozen=True)
class FromInnovations(Resumed):
    """From rows of an innovation, regressors and auxiliary innovations, to `generate`'s outputs."""

    from_distribution: bool = True

    def step(self, params: Params, state: State, row: Scalars) -> tuple[State, Scalars]:
        return self.model.generate(params, state, *row, from_distribution=self.from_distribution)


@dataclass(frozen=True)
class FromLongRun(FromInnovations):
    """Simulates from the process's long-run state. The constants are the regressors' means."""

    def start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, State]:
        model = self.model
        params = model.prepared(model.named(values))
        level = model.mean.long_run_mean(model.pooled(params))
        presample_returns = (jnp.where(jnp.isfinite(level), level, 0.0),) * model.mean.hold_back
        resting = model.extras.initial_simulation_variance(
            model.on_average(params, constants), model.dist
        )
        return params, model.initial(params, presample_returns, Presample(resting, "backcast"))


@dataclass(frozen=True)
class AsRawRows:
    """A simulation whose outputs are what an estimator reads: the return, then these inputs."""

    simulation: FromInnovations
    inputs: tuple[str, ...]

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.simulation.start, self._step),)

    def _step(self, context: Any, state: State, row: Scalars) -> tuple[State, Scalars]:
        state, (y, _, _, *drawn) = self.simulation.step(context, state, row)
        named = dict(zip(self.simulation.model.input_names, drawn, strict=True))
        inputs = (
            jnp.where(jnp.isfinite(named[name]), jnp.maximum(named[name], missing), missing)
            for name, missing in zip(self.inputs, map(missing_value, self.inputs), strict=True)
        )
        # A path that overflows must fail its fit, and not pass for one with gaps.
        return state, (jnp.where(jnp.isfinite(y), y, jnp.inf), *inputs)


@dataclass(frozen=True)
class ExpectedState(Resumed):
    """The expected path of the state, with each step's mean and variance along it."""

    def step(self, params: Params, state: State, row: Scalars) -> tuple[State, Scalars]:
        model = self.model
        mean, variance, carried = model.predict(params, state, row[1 : 1 + model.n_regressors])
        expected = model.variance.expected_update(params, model.dist, carried)
        following = State(model.mean.update(state.mean, mean, 0.0), expected)
        return following, (mean, variance)
