"""The means and variances of future returns under regimes, where they have a closed form."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxvol._util.typing import Floats, Scalars
from jaxvol.data.regressor_layout import for_each_series
from jaxvol.estimation.filtering import Resumed, unflatten
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.regimes.transitions import transition_matrices
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.base import FilteredStep, SquaredResidual
from jaxvol.models.regimes.filter import FLOOR, marginal
from jaxvol.models.regimes.model import RegimeModel, as_regime_model
from jaxvol_kernels.recursion import PyTree


@dataclass(frozen=True)
class ExpectedPaths(Resumed):
    """Each step's mean and variance, from each regime path's probability and expected memory.

    The mean must not switch, and the memory's update must be affine.
    """

    model: RegimeModel

    def start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, Any]:
        params, (history, (belief, memory)) = super().start(values, constants, None)
        probabilities = self.model.filter.predicted(params, belief)
        return params, (history, probabilities, dict.fromkeys(probabilities, memory))

    def step(self, params: Params, state: Any, row: Scalars) -> tuple[Any, Any]:
        model, regimes = self.model, self.model.variance
        history, probabilities, memories = state
        mean = model.mean.predict(params, history, row[1:])
        variances = {p: regimes.variance_on(params, memories[p], p) for p in probabilities}
        updated = {}
        for path, variance in variances.items():
            innovation = SquaredResidual(variance, model.dist.downside_variance(params) * variance)
            observed = FilteredStep({(): innovation}, {}, {}, innovation, variance)
            updated[path] = regimes.update(params, memories[path], observed)

        longer = model.filter.extended(params, probabilities)
        following = marginal(longer, slice(-1))

        def blended(path: tuple[int, ...]) -> PyTree:
            oldest = range(regimes.k)
            shares = [longer[*path, i] / (following[path] + FLOOR) for i in oldest]
            return jax.tree.map(
                lambda *leaves: sum(a * b for a, b in zip(shares, leaves, strict=True)),
                *(updated[(*path, i)[1:]] for i in oldest),
            )

        state = model.mean.update(history, mean, 0.0), following, {p: blended(p) for p in following}
        return state, (mean, sum(probabilities[path] * variances[path] for path in probabilities))


def _regime_probabilities(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    probabilities = as_regime_model(model).components(params, state, row[1:]).probabilities
    return tuple(marginal(probabilities, slice(1)).values())


def regression_moments(fitted: FittedState, regressors: Floats) -> Floats:
    """Return the fields of `Moments`, for a mean that switches and variances that are constant.

    With z the vector of the lagged returns, their sum so far and 1, each regime moves z linearly.
    So the means of `z z' 1[S = i]` follow from one another.
    """
    model = as_regime_model(fitted.model)
    k, lags, count = model.variance.k, model.mean.hold_back, len(fitted.estimates.params)
    named = dict(zip(model.param_names, fitted.estimates.params.T, strict=True))

    def by_regime(name: str) -> Floats:
        values = [model.variance.own(named, name, i) + np.zeros(count) for i in range(k)]
        return np.column_stack(values)

    history = unflatten(model, fitted.end.state.T).mean.returns
    z = np.column_stack([*history, np.zeros(count), np.ones(count)])
    probabilities = fitted.next_outputs(_regime_probabilities, regressors[0])[:, :, 0].T
    products = np.einsum("nk,ni,nj->nkij", probabilities, z, z)
    moves = transition_matrices(model, fitted.estimates.params)
    # Where the new return goes in the next z, and where the rest of z goes.
    entry, rest = np.zeros(lags + 2), np.eye(lags + 2)
    entry[[0, lags]], rest[:lags] = 1.0, np.eye(lags, lags + 2, -1)

    found = np.empty((4, count, len(regressors)))
    for step, x in enumerate(for_each_series(regressors, count)):
        slopes = np.zeros((count, k, lags + 2))
        for lag in model.mean.p:
            slopes[:, :, lag - 1] = by_regime(f"ar[{lag}]")
        effects = zip(map(by_regime, model.mean.regressors), x.T[:, :, None], strict=True)
        slopes[:, :, -1] = by_regime("mu") + sum(b * value for b, value in effects)
        probabilities = products[:, :, -1, -1]
        noise = probabilities * by_regime("omega")
        mean = np.einsum("nki,nki->n", slopes, products[:, :, -1])
        surprise = slopes - np.einsum("nk,nki->ni", probabilities, slopes)[:, None]
        about_mean = slopes - mean[:, None, None] * np.eye(lags + 2)[-1]
        spreads = [np.einsum("nki,nkij,nkj->n", a, products, a) for a in (surprise, about_mean)]
        linear = rest + entry[:, None] * slopes[:, :, None]
        products = linear @ products @ linear.swapaxes(2, 3)
        products += noise[:, :, None, None] * np.outer(entry, entry)
        total = products.sum(axis=1)[:, lags]
        variances = noise.sum(axis=1) + spreads
        found[:, :, step] = mean, *variances, total[:, lags] - total[:, -1] ** 2
        products = np.einsum("nlk,nlij->nkij", moves, products)
    return found
