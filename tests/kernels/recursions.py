"""Small recursions that know no finance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvol_kernels import Panel, Signature, Stage


@dataclass(frozen=True)
class OfParams:
    """One step, whose output is `function(*params)`."""

    function: Callable

    def stages(self):
        return (Stage(lambda params, *_: (params, ()), lambda p, *_: ((), (self.function(*p),))),)


@dataclass(frozen=True)
class OfRows:
    """No state: each step's output is `function(*row)`."""

    function: Callable

    def stages(self):
        return (Stage(lambda *_: ((), ()), lambda _, __, row: ((), (self.function(*row),))),)


@dataclass(frozen=True)
class Smoother:
    """Two passes, the first of them limited, with two inputs, two outputs and a constant."""

    signature = Signature(params=3, constants=1, inputs=2)
    limit = 5

    def stages(self):
        return Stage(self._presample_start, self._presample_step, self.limit), Stage(
            self._start, self._step
        )

    def _presample_start(self, params, constants, _):
        return params[0], constants[0]

    def _presample_step(self, centre, total, row):
        return total + (row[0] - centre) ** 2, ()

    def _start(self, params, _, total):
        return params, {"level": total, "lags": jnp.zeros(2)}

    def _step(self, params, state, row):
        centre, decay, weight = params
        level, lags, error = state["level"], state["lags"], row[0] - centre
        output = jnp.log(level) + jnp.log1p(error**2 / level) + lags[1] * row[1]
        level = decay * level + error**2 + jnp.exp(-weight)
        return {"level": level, "lags": jnp.stack([weight * error, lags[0]])}, (output, level)

    def by_loop(self, params, constant, rows):
        """Return the same outputs from plain Python."""
        centre, decay, weight = params
        errors = [x - centre for x, _ in rows]
        level, outputs = constant + sum(error**2 for error in errors[: self.limit]), []
        for t, error in enumerate(errors):
            lagged = weight * errors[t - 2] * rows[t][1] if t >= 2 else 0.0
            output = math.log(level) + math.log1p(error**2 / level) + lagged
            level = decay * level + error**2 + math.exp(-weight)
            outputs.append((output, level))
        return np.reshape(outputs, (-1, 2))


def smoother_batch(lengths, seed=0):
    """Return parameters and a panel for `Smoother`."""
    rng, lengths = np.random.default_rng(seed), np.array(lengths, dtype=np.int64)
    rows, constants = rng.standard_normal((lengths.sum(), 2)), rng.uniform(1, 2, (len(lengths), 1))
    return rng.uniform(0.1, 0.9, (len(lengths), 3)), Panel.packed(rows, lengths, constants)


def single_steps(count):
    """Return a panel of `count` series, each one row long."""
    return Panel.packed(np.zeros((count, 1)), np.ones(count, dtype=np.int64))
