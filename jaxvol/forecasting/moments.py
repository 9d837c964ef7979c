"""The conditional means and variances of future returns, exact or simulated."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.estimation.batched_formulas import columns
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.recursions import FromInnovations
from jaxvol.forecasting.simulated_paths import PathSimulator, SimulatedPaths
from jaxvol.forecasting.strategy import forecast_strategy
from jaxvol.models.model import Model
from jaxvol_kernels import Panel, Recursion


class Moments(NamedTuple):
    """Series x step. `variance` is the return's, and `total_variance` that of their sum so far."""

    mean: Floats
    residual_variance: Floats
    variance: Floats
    total_variance: Floats


def has_closed_form(model: Model, horizon: int) -> bool:
    strategy = forecast_strategy(model)
    if horizon == 1 or strategy.moments:
        return True
    return model.forecasts_exactly and not strategy.random_mean


def exact_moments(fitted: FittedState, regressors: Floats) -> Moments:
    model, horizon = fitted.model, len(regressors)
    if horizon == 1:
        mean, volatility = _without_innovations(fitted, regressors)
        return _propagated(fitted, mean, volatility**2)
    strategy = forecast_strategy(model)
    if strategy.random_mean and strategy.moments:
        return Moments(*strategy.moments(fitted, regressors))
    mean, variance = _without_innovations(fitted, regressors, strategy.expected)
    params = dict(zip(model.param_names, fitted.estimates.params.T, strict=True))
    with np.errstate(all="ignore"):
        factors = np.transpose(model.extras.forecast_factors(params, horizon))
        return _propagated(fitted, mean, variance * factors)


def simulated_moments(simulator: PathSimulator) -> Moments:
    """Average over the paths only what has no closed form."""
    fitted = simulator.fitted
    if forecast_strategy(fitted.model).random_mean:
        return Moments(*simulator.reduce(_path_moments, count=4))
    (variance,) = simulator.reduce(lambda paths: np.mean(paths.volatility**2, axis=2))
    mean, _ = _without_innovations(fitted, simulator.regressors)
    return _propagated(fitted, mean, variance)


def with_zeros(moments: Moments, fitted: FittedState) -> Moments:
    """Turn moments given a trade at every step into those of the returns."""
    if not (zero_inflated := fitted.zero_inflated).any():
        return moments
    p, mixed = fitted.trade_probability[:, -1:], Moments(*np.array(moments))
    mean, residual, variance, total = (values[zero_inflated] for values in moments)
    spread = p * (1 - p) * (variance + mean**2)
    mixed.mean[zero_inflated] = p * mean
    mixed.variance[zero_inflated] = p**2 * variance + spread
    mixed.residual_variance[zero_inflated] = p * (residual + (1 - p) * mean**2)
    mixed.total_variance[zero_inflated] = p**2 * total + spread.cumsum(axis=1)
    return mixed


def _path_moments(paths: SimulatedPaths) -> Floats:
    """A step's own residual is uncorrelated with the past, so its part need not be sampled."""
    means, noise = paths.means, np.mean(paths.volatility**2, axis=2)
    residuals = paths.returns - means
    totals = paths.sums() - residuals
    variances = means.var(axis=2) + noise, totals.var(axis=2) + noise
    return np.stack([means.mean(axis=2), noise, *variances])


def _without_innovations(
    fitted: FittedState, regressors: Floats, step: Recursion | None = None
) -> Floats:
    """Return output x series x step, from the model's own step unless another is given."""
    model, count, horizon = fitted.model, len(fitted.estimates.params), len(regressors)
    if not count:
        return np.empty((2, 0, horizon))
    width = 1 + model.n_regressors + model.n_auxiliary_draws
    if regressors.ndim == 3:  # Each series has regressors, and so rows, of its own.
        rows, offsets = np.zeros((count, horizon, width)), np.arange(count) * horizon
        regressors = regressors.swapaxes(0, 1)
    else:
        rows, offsets = np.zeros((horizon, width)), np.zeros(count, np.int64)
    rows[..., 1 : 1 + model.n_regressors] = regressors
    panel = Panel(rows.reshape(-1, width), offsets, np.full(count, horizon), fitted.end.state)
    recursion = step or FromInnovations(model, from_distribution=False)
    outputs = fitted.estimator.engine.paths(recursion, fitted.estimates.params, panel).outputs
    paths = outputs.T[:2].reshape(2, count, horizon)
    return np.where(np.isfinite(fitted.estimates.loglik)[:, None], paths, np.nan)


def _propagated(fitted: FittedState, mean: Floats, residual_variance: Floats) -> Moments:
    """Pass each step's residual variance on to later returns, by the ARMA impulse response."""
    model, horizon = fitted.model, mean.shape[1]
    responses = model.mean.impulse_response(columns(model, fitted.estimates.params), horizon)
    variance, total, accumulated = np.zeros_like(mean), np.zeros_like(mean), 0.0
    with np.errstate(all="ignore"):
        for lag, response in enumerate(responses):
            accumulated = accumulated + response
            earlier = residual_variance[:, : horizon - lag]
            if np.any(response):
                variance[:, lag:] += response**2 * earlier
            total[:, lag:] += accumulated**2 * earlier
    return Moments(mean, residual_variance, variance, total)
