"""The unconditional variance and kurtosis, and the news impact curve of Engle and Ng (1993)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from jaxvol._util.typing import Floats, Indices
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.batched_formulas import evaluate, variance_property
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.models.inputs import missing_value, with_dist
from jaxvol.models.model import Model
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Presample

_DEFAULT_SHOCKS = np.linspace(-5, 5, 101)
# EGARCH's infinite product is cut where a shock's effect on the log variance has fallen this low.
_FADED = 1e-7
_LONGEST_MEMORY = 200_000
_SERIES_AT_ONCE = 16


def news_impact(fitted: FittedState, shocks: Any) -> FrameOrSeries:
    """Return shock x series: the variance one step after that shock to the long-run state."""
    model, params = fitted.model, fitted.typical_params
    grid = _DEFAULT_SHOCKS if shocks is None else np.atleast_1d(np.asarray(shocks, dtype=float))
    if grid.ndim != 1 or not grid.size:
        raise ValueError("shocks must be a list of numbers, in standard deviations.")
    level = variance_property(model, "long_run_variance", params)
    unbounded = ~np.isfinite(level) & ~np.isnan(params).any(axis=1)
    if unbounded.any():
        level[unbounded] = np.nanmean(fitted.residuals[unbounded] ** 2, axis=1)

    def formula(named: Params, level: Scalar, shock: Scalar, *known: Scalar) -> list[Scalar]:
        named, zeros = model.prepared(named), (0.0,) * (model.n_regressors - len(known))
        inputs = *zeros, *known, *map(missing_value, model.input_names)
        presample_returns = (0.0,) * model.mean.hold_back
        state = model.initial(named, presample_returns, Presample(level, "unconditional"))
        y = model.predict(named, state, inputs).mean + shock * jnp.sqrt(level)
        return [model.predict(named, model.step(named, state, y, *inputs)[0], inputs).variance]

    # Known inputs rest at their means. Those of the variance's regressors are in omega already.
    n_known = len(model.variance.known_inputs)
    known = fitted.end.averages.T[-n_known:] if n_known else ()
    curve = [
        evaluate(model, "news", formula, params, level, np.full_like(level, z), *known)
        for z in grid
    ]
    return fitted.in_sample.by_column(np.hstack(curve), pd.Index(grid, name="shock")).T


def unconditional_variance(fitted: FittedState) -> Floats:
    """Return the residuals' long-run variance, with the Jensen correction of a log variance."""
    model, params = fitted.model, fitted.typical_params
    variance = variance_property(model, "long_run_variance", params)
    if "forecast_factors" in model.extras.own:
        variance *= _jensen_factors(model, params)
    if fitted.zero_inflated.any():
        variance[fitted.zero_inflated] *= fitted.trade_probability[:, -1]
    return variance


def _jensen_factors(model: Model, params: Floats) -> Floats:
    """Return the mean of the variance, over the variance at the mean of the state."""
    dist = model.dist

    def moments(named: Params) -> list[Scalar]:
        return [dist.absolute_mean(named), dist.downside_variance(named)]

    absolute_mean, downside_variance = evaluate(model, "moments of the size", moments, params).T

    def factor(named: Params, days: int, series: Indices) -> Floats:
        known = {
            "absolute_mean": absolute_mean[series],
            "downside_variance": downside_variance[series],
        }
        return np.asarray(model.extras.long_run_factor({**named, **known}, dist, days))

    return _in_the_limit(model, params, factor)


def unconditional_kurtosis(fitted: FittedState) -> Floats:
    """Return the residuals' kurtosis: infinite if it does not exist, NaN with no closed form."""
    model, params = fitted.model, fitted.estimates.params
    persistence = variance_property(model, "persistence", params)
    if model.extras.convolves or np.all(persistence[~np.isnan(persistence)] >= 1):
        # Without its truncation, FIGARCH has not even a variance.
        return np.where(np.isnan(persistence), np.nan, np.inf)
    if model.variance.n_components > 1 or not model.forecasts_exactly:
        return np.full(len(params), np.nan)
    if "forecast_factors" in model.extras.own:  # A log variance, as EGARCH's.
        kurtosis = _exponential_kurtosis(model, params)
    elif model.input_names or model.variance.known_inputs:
        return np.full(len(params), np.nan)
    else:
        kurtosis = evaluate(model, "kurtosis", partial(_affine_kurtosis, model), params)[:, 0]
    kurtosis = np.where(persistence < 1 - 1e-10, kurtosis, np.inf)
    return np.where(np.isnan(persistence), np.nan, kurtosis)


def _affine_kurtosis(model: Model, params: Params) -> list[Scalar]:
    """Solve a Lyapunov equation for Var(h), given that the state's surprise is h times f(z)."""
    variance, dist = model.variance, model.dist
    state = variance.initial(params, dist, Presample(1.0, "backcast"))
    flat, rebuild = ravel_pytree(state)
    h, size = variance.variance(params, state), len(flat)

    def expected(flat: jax.Array) -> jax.Array:
        return ravel_pytree(variance.expected_update(params, dist, rebuild(flat)))[0]

    def surprise(z: Scalar) -> jax.Array:
        following = with_dist(variance.update, dist)(params, state, z * jnp.sqrt(h))
        return (ravel_pytree(following)[0] - expected(flat)) / h

    def covariance(i: Scalar, j: Scalar) -> Scalar:
        def product(side: int, distances: jax.Array) -> jax.Array:
            moves = jax.vmap(surprise)(side * distances)
            return moves[:, i] * moves[:, j]

        sides = (dist.expect_beyond(params, partial(product, side), 0.0, side) for side in (-1, 1))
        return sum(sides)

    noise = jax.vmap(covariance)(*np.divmod(np.arange(size**2), size))
    decay = jax.jacfwd(expected)(flat)
    spread = jnp.linalg.solve(jnp.eye(size**2) - jnp.kron(decay, decay), noise).reshape(size, size)
    loading = jax.grad(lambda flat: variance.variance(params, rebuild(flat)))(flat)
    share = loading @ spread @ loading
    return [jnp.where(share < 1, dist.kurtosis(params) / (1 - share), math.inf)]


def _exponential_kurtosis(model: Model, params: Floats) -> Floats:
    def ratio(named: Params, days: int, _: Indices) -> Floats:
        mean, square = (model.extras.forecast_factors(named, days, k)[-1] for k in (1, 2))
        return np.where(np.isinf(square), np.inf, square / mean**2)

    tails = evaluate(model, "tails", lambda p: [model.dist.kurtosis(p)], params)[:, 0]
    return _in_the_limit(model, params, ratio) * tails


def _in_the_limit(
    model: Model, params: Floats, value: Callable[[Params, int, Indices], Floats]
) -> Floats:
    """Return `value(named, horizon, series)` at a horizon where shocks have faded, or NaN."""
    limits = np.full(len(params), np.nan)
    persistence = variance_property(model, "persistence", params)
    with np.errstate(all="ignore"):
        memory = np.log(_FADED) / np.log(np.clip(np.abs(persistence), 0.9, None))
        memory *= max(len(jax.tree.leaves(model.state_shape.variance)), 1)  # The longest lag.
        feasible = np.flatnonzero((memory > 0) & (memory < _LONGEST_MEMORY))
        ordered = feasible[np.argsort(memory[feasible])]
        for first in range(0, len(ordered), _SERIES_AT_ONCE):
            series = ordered[first : first + _SERIES_AT_ONCE]
            named = dict(zip(model.param_names, params[series].T, strict=True))
            limits[series] = value(named, math.ceil(memory[series].max()), series)
    return limits
