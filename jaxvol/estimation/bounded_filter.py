"""Bounds on a filter that can explode, and the Lyapunov exponent that tells whether it may.

A non-invertible filter amplifies its own errors (Wintenberger, 2013). One that is invertible in
a sample may still do so on later returns, so its volatility is kept near the recent residuals.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Scalars
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params, Scalar

# Multiples of the exponential average of the absolute residuals.
_VOLATILITY_RANGE = (1 / 6, 12.0)
_DECAY = 0.97
_TINY = 1e-150


def may_explode(model: Model) -> bool:
    """Return whether the variance feeds back on itself, through z or through the mean."""
    extras = model.extras
    through_z = (extras.exponential and not model.input_names) or extras.may_be_noninvertible
    return "to_level" in extras.own and (through_z or model.mean.in_mean == "var")


def paths_may_explode(model: Model) -> bool:
    """Return whether a simulated variance may, which a filter that reads inputs does not."""
    return may_explode(model) or model.extras.exponential


class Monitor(NamedTuple):
    """What a bounded filter carries beside the model's state.

    Attributes:
        clipped: How many times a bound has acted.
        log_growth: The sum of the logs of the factors by which an error in the state grew.
        size: The exponential average of the absolute residuals.
        shift: What the variance's regressors add to omega at their means.
        error: The direction of that error.
    """

    clipped: Scalar
    log_growth: Scalar
    size: Scalar
    shift: Scalar
    error: Scalars

    @classmethod
    def width(cls, model: Model) -> int:
        if not may_explode(model):
            return 0
        return len(cls._fields) - 1 + len(jax.tree.leaves(model.state_shape.variance))

    @classmethod
    def unflatten(cls, flat: Any) -> "Monitor":
        clipped, log_growth, size, shift, *error = flat
        return cls(clipped, log_growth, size, shift, tuple(error))


@dataclass(frozen=True)
class BoundedFilter:
    """The steps of a model for which `may_explode` holds."""

    model: Model

    def initial(self, params: Params, state: State, averages: Scalars) -> Monitor:
        model = self.model
        of_variance = averages[len(averages) - len(model.variance_regressors) :]
        regressors = (0.0,) * len(model.mean.regressors) + tuple(of_variance)
        first = model.predict(params, state, regressors).variance
        error = (jnp.ones(()),) * len(jax.tree.leaves(state.variance))
        return Monitor(0.0, 0.0, jnp.sqrt(first), model.omega_shift(params, averages), error)

    def step(
        self, params: Params, state: State, monitor: Monitor, row: Scalars
    ) -> tuple[State, Monitor, Any]:
        model, (entries, structure) = self.model, jax.tree.flatten(state.variance)

        def advance(levels: Scalars) -> tuple[Scalars, Any]:
            before = state._replace(variance=jax.tree.unflatten(structure, levels))
            following, day = model.step(params, before, *row)
            return tuple(jax.tree.leaves(following.variance)), (following.mean, day)

        levels, error, (history, day) = jax.jvp(
            advance, (tuple(entries),), (monitor.error,), has_aux=True
        )
        growth = sum(map(jnp.abs, error), jnp.asarray(_TINY))
        latest = jnp.abs(row[0] - day.mean)
        if model.mean.in_mean:  # The residual then explodes with the variance.
            latest = jnp.minimum(latest, jnp.abs(row[0]))
        size = _DECAY * monitor.size + (1 - _DECAY) * latest
        size = jnp.where(row[0] == 0, monitor.size, size)
        lowest, highest = (
            model.extras.to_level(params, (factor * size) ** 2) - monitor.shift
            for factor in _VOLATILITY_RANGE
        )
        level = jnp.minimum(jnp.maximum(levels[0], lowest), highest)
        clipped = monitor.clipped + jnp.where(level == levels[0], 0.0, 1.0)
        log_growth, error = monitor.log_growth + jnp.log(growth), tuple(x / growth for x in error)
        following = State(history, jax.tree.unflatten(structure, (level, *levels[1:])))
        return following, Monitor(clipped, log_growth, size, monitor.shift, error), day


def instability(monitors: Floats) -> tuple[Floats, Floats]:
    """Return how often each series' filter was bounded, and its errors' total log growth."""
    monitor = Monitor.unflatten(monitors.T)
    return np.asarray(monitor.clipped), np.asarray(monitor.log_growth)
