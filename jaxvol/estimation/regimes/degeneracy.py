"""Finding degenerate fits, in which a regime's variance collapses onto a few returns.

The likelihood has no bound there, so such a point is no estimate, however high it is.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Mask, Scalars
from jaxvol.estimation.parameter_space import FreeLikelihood
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.models.model import State
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.regimes.model import RegimeModel
from jaxvol_kernels import Order, Stage

# Against the square of a typical return. A real regime may be as quiet, but not on zeros alone.
_QUIET = 1e-3
# For standardised data, whose least omega is 1e-12.
_VANISHED = 1e-10


@dataclass(frozen=True)
class _LogSizes:
    """The sum of the logs of the returns' squares, leaving zeros out."""

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(lambda *_: ((), ()), self._step),)

    def _step(self, context: Any, state: Any, row: Scalars) -> tuple[Any, Scalars]:
        return state, (jnp.log(jnp.where(row[0] == 0, 1.0, row[0] ** 2)),)


@dataclass(frozen=True)
class _Spikes:
    """Counts the zero returns that quiet regimes explain, less the other returns that they do.

    Any return that a vanished variance explains outweighs all that. The last constant is where
    quiet begins.
    """

    likelihood: FreeLikelihood
    model: RegimeModel

    def stages(self) -> tuple[Stage, ...]:
        def without_last_constant(stage: Stage) -> Stage:
            return stage._replace(start=lambda x, known, last: stage.start(x, known[:-1], last))

        *presample_stages, main = map(without_last_constant, self.likelihood.stages())

        def start(
            values: Scalars, constants: Scalars, sums: Any
        ) -> tuple[tuple[Params, Scalar], State]:
            *_, quiet = constants
            params, state = main.start(values, constants, sums)
            return (params, quiet), state

        return *presample_stages, Stage(start, self._step)

    def _step(self, context: Any, state: Any, row: Scalars) -> tuple[Any, Any]:
        (params, quiet), y = context, row[0]
        components = self.model.components(params, state, row[1:])
        _, posterior = self.model.weigh(params, components, y)
        count = sum(
            posterior[path]
            * jnp.where(h < _VANISHED, 1e9, jnp.where(h < quiet, jnp.where(y == 0, 1, -1), 0))
            for path, h in components.variances.items()
        )
        return self.model.step(params, state, *row)[0], (count,)


def collapsed(problem: Problem, model: RegimeModel, points: Floats) -> Mask:
    panel, engine = problem.panel, problem.engine
    logs = engine.totals(_LogSizes(), points[:, :0], panel, Order.VALUE).value
    constants = np.column_stack([panel.constants, _QUIET * np.exp(logs / panel.lengths)])
    recursion, panel = _Spikes(problem.space.likelihood, model), panel.with_constants(constants)
    return engine.totals(recursion, points, panel, Order.VALUE).value > 0.5
