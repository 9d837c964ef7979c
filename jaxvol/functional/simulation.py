"""A model run forwards on the caller's draws, as a plain `lax.scan`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxvol.forecasting.strategy import forecast_strategy
from jaxvol.functional.arguments import (
    Columns,
    read_input_columns,
    read_param_vector,
    read_regressor_columns,
)
from jaxvol.models.inputs import require_drawn
from jaxvol.models.model import Model, State, as_model
from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.recursion import start_stage


class Simulated(NamedTuple):
    """What `simulate` returns. Each array has one entry for each period.

    Attributes:
        returns: The simulated returns.
        mean, variance: Their moments given the past and, in a regime model, the regime in force.
        inputs: By name, what the variance read beside the returns, as `filter` and `fit` take it.
        regimes: A regime model's path, counted from 1, or else None.
    """

    returns: jax.Array
    mean: jax.Array
    variance: jax.Array
    inputs: dict[str, jax.Array]
    regimes: jax.Array | None


def simulate(
    model: Model | str,
    params: Any,
    innovations: Any,
    *,
    x: Any = None,
    variance_x: Any = None,
    inputs: Mapping[str, Any] | None = None,
    init: str | State = "unconditional",
) -> Simulated:
    """Turn draws into one series of returns, by the recursion of `jv.simulate`, with no burn-in.

    It computes in the caller's precision, and is differentiable with the draws held fixed.

    Args:
        model, params, x, variance_x: As in `filter`.
        innovations: Draws from the model's distribution, with mean 0 and variance 1, of shape
            (time,). A model that draws more takes (time, 1 + `model.n_auxiliary_draws`). The
            further columns are one uniform draw, which picks the regime, or a standard normal
            draw for each input. If the variance sets a `shape`, give standard normal draws:
            each becomes the innovation of the same rank in its period's distribution.
        inputs: Values of the variance's inputs, (time,) by name, to use in place of drawn ones.
            If all are given, the innovations need no further columns.
        init: "unconditional" starts from the long-run state, as `jv.simulate` does. The `state`
            of a `filter` starts after its last return.

    Returns:
        A `Simulated`, whose `returns`, `mean` and `variance` have the shape (time,).

    Examples:
        >>> simulate("zero+arch(1)", [0.5, 0.5], [1.0, 7.0, -1.0]).returns.tolist()
        [1.0, 7.0, -5.0]
    """
    require_xla()
    model, draws = as_model(model), jnp.atleast_1d(jnp.asarray(innovations, float))
    given = read_input_columns(model, inputs, len(draws))
    draws = _with_auxiliary_draws(model, draws, len(given))
    model, regressors = read_regressor_columns(model, x, variance_x, len(draws))
    if not isinstance(init, State) and not (isinstance(init, str) and init == "unconditional"):
        raise ValueError(
            f"init is {init!r}, but a simulation has no sample to start from. Use "
            "'unconditional', or the state that jv.functional.filter returns."
        )
    origin = init if isinstance(init, State) else None
    return _simulate(model, read_param_vector(model, params), draws, regressors, given, origin)


def _with_auxiliary_draws(model: Model, draws: jax.Array, n_given: int) -> jax.Array:
    """Return time x (1 + auxiliary draws), with zeros for those of inputs that are all given."""
    width = 1 + model.n_auxiliary_draws
    if n_given < len(model.input_names):
        require_drawn(model.variance)
    if draws.ndim == 1 and n_given == model.n_auxiliary_draws:
        return jnp.pad(draws[:, None], ((0, 0), (0, n_given)))
    if draws.shape[1:] != (width,):
        wanted = f"(time, {width}): an innovation, then the draws for its regimes or inputs"
        raise ValueError(
            f"innovations have the shape {draws.shape}, but {model} takes "
            f"{wanted if width > 1 else '(time,)'}. For several series, use jax.vmap."
        )
    return draws


@partial(jax.jit, static_argnums=0)
def _simulate(
    model: Model,
    values: jax.Array,
    draws: jax.Array,
    regressors: Columns,
    given: dict[str, jax.Array],
    origin: State | None,
) -> Simulated:
    (stage,) = forecast_strategy(model).generator.stages()
    has_regimes = model.variance.n_components > 1
    means = jnp.array([column.mean() for column in regressors])
    params, first = start_stage(stage, values, means, None, draws.dtype)
    if origin is not None:
        first = (origin, origin.variance.belief) if has_regimes else origin

    def step(state: Any, period: Any) -> tuple[Any, Simulated]:
        (innovation, *auxiliary), known, observed = period
        following, outputs = stage.step(params, state, (innovation, *known, *auxiliary))
        y, volatility, mean, *drawn = (jnp.asarray(output, float) for output in outputs)
        regime = drawn.pop().astype(int) if has_regimes else None
        inputs = dict(zip(model.input_names, drawn, strict=True)) | observed
        if observed:
            following, _ = model.step(params, state, y, *known, *inputs.values())
        following = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), following)
        return following, Simulated(y, mean, volatility**2, inputs, regime)

    return jax.lax.scan(step, first, (draws, regressors, given))[1]
