"""What a fitted regime model predicts.

In order: the predictive mixture of the standardised residual, the regimes' probabilities, exact
forecasts of the mean and the variance, and simulated paths with their regimes.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.data.inputs import for_each_series
from jaxvol.data.zeros import without_zeros
from jaxvol.estimation.filtering import Resumed, unflatten
from jaxvol.estimation.fitted_state import FittedState, OutputReader
from jaxvol.estimation.regimes.multistart import transition_matrices
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.base import FilteredStep, SquaredResidual, lookup_by_prefix
from jaxvol.models.regimes.filter import FLOOR, ByPath, marginal
from jaxvol.models.regimes.model import RegimeModel, as_regime_model, pick
from jaxvol.parallel.chunks import slices
from jaxvol_kernels import Panel, Recursion, Stage
from jaxvol_kernels.recursion import PyTree

# The distribution of z pooled over time is approximated by this many of its components.
_COMPONENTS_POOLED = 256
# Solving for a quantile holds about this many numbers for each component.
_WORKING_COPIES = 16


class _Mixtures(NamedTuple):
    """Location-scale mixtures of one distribution. The last axis is the component's."""

    dist: Distribution
    params: dict[str, Floats]
    probabilities: Floats
    centres: Floats
    spreads: Floats

    def cdf(self, z: Floats) -> Floats:
        below = self.dist.cdf(self.params, (z[..., None] - self.centres) / self.spreads)
        return np.sum(self.probabilities * below, axis=-1)

    def quantile(self, p: Floats) -> Floats:
        """Return where each CDF is p, which lies between its components' quantiles."""
        from scipy.optimize.elementwise import find_root

        each = self.centres + self.spreads * self.dist.quantile(self.params, p[..., None])
        roots = np.full(each.shape[:-1], np.nan)
        places = np.nonzero(np.isfinite(each).all(axis=-1))
        targets = np.broadcast_to(p, roots.shape)[places]

        def excess(z: Floats, rows: Indices) -> Floats:
            at = tuple(axis[rows] for axis in places)

            def chosen(values: Floats) -> Floats:
                return np.broadcast_to(values, (*roots.shape, values.shape[-1]))[at]

            params = {name: chosen(values) for name, values in self.params.items()}
            some = _Mixtures(self.dist, params, *map(chosen, self[2:]))
            return some.cdf(z) / targets[rows] - 1

        if len(targets):
            bracket = each[places].min(axis=1) - 1e-6, each[places].max(axis=1) + 1e-6
            rows, limits = np.arange(len(targets)), {"fatol": 1e-13, "xatol": 1e-14}
            roots[places] = find_root(excess, bracket, args=(rows,), tolerances=limits).x
        return roots

    def partial_mean(self, z: Floats) -> Floats:
        own = (z[..., None] - self.centres) / self.spreads
        below, means = self.dist.cdf(self.params, own), self.dist.partial_mean(self.params, own)
        return np.sum(self.probabilities * (self.centres * below + self.spreads * means), axis=-1)


def _standardised(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    components = as_regime_model(model).components(params, state, row[1:])
    probabilities, means, variances = components
    mean, variance = components.moments()
    centres = ((lookup_by_prefix(means, p) - mean) / jnp.sqrt(variance) for p in probabilities)
    return *probabilities.values(), *centres, *(jnp.sqrt(h / variance) for h in variances.values())


@dataclass(frozen=True)
class PredictiveMixture:
    """Each series' distribution at each of some times. It stands in for `FittedDistribution`."""

    fitted: FittedState
    read_outputs: OutputReader

    @classmethod
    def of(cls, fitted: FittedState, series: Indices | slice, read_outputs: OutputReader) -> Self:
        return cls(fitted.take(series), read_outputs)

    def cdf(self, z: Any) -> Floats:
        return self._mixtures(self.fitted).cdf(np.asarray(z, dtype=np.float64))

    def quantile(self, p: Any) -> Floats:
        """Return quantiles of z pooled over time."""
        daily, p = self._mixtures(self.fitted), np.atleast_2d(p)
        count, _, size = daily.probabilities.shape
        quantiles = np.full((count, p.shape[1]), np.nan)
        for series, scored in enumerate(
            map(np.flatnonzero, ~np.isnan(daily.probabilities[:, :, 0]))
        ):
            if len(scored):
                # Evenly spaced in rank, a few observations stand for all.
                ranked = scored[np.argsort(daily.spreads[series, scored, 0], kind="stable")]
                kept = min(max(_COMPONENTS_POOLED // size, 1), len(ranked))
                days = ranked[((np.arange(kept) + 0.5) * len(ranked) / kept).astype(int)]
                probabilities, centres, spreads = (each[series, days].ravel() for each in daily[2:])
                params = {name: values[series, 0] for name, values in daily.params.items()}
                pooled = _Mixtures(daily.dist, params, probabilities / len(days), centres, spreads)
                quantiles[series] = pooled.quantile(p[series % len(p)])
        return quantiles

    def tail(self, level: float | Floats, shortfall: bool) -> Floats:
        count, length = self.fitted.data.shape
        size, tails = len(as_regime_model(self.fitted.model).filter.paths), []
        for chunk in slices(count, _WORKING_COPIES * size * length):
            mixtures = self._mixtures(self.fitted.take(chunk))
            levels = np.asarray(level)[chunk] if np.ndim(level) else np.asarray(level)
            quantile = mixtures.quantile(levels)
            tails.append(mixtures.partial_mean(quantile) / levels if shortfall else quantile)
        return np.vstack(tails)

    def _mixtures(self, fitted: FittedState) -> _Mixtures:
        dist, named = fitted.model.dist, fitted.model.param_names
        values = fitted.estimates.params[:, None, None]
        params = {name: values[..., named.index(name), None][:, 0] for name in dist.default_start}
        parts = np.split(np.moveaxis(self.read_outputs(fitted, _standardised), 0, -1), 3, axis=-1)
        return _Mixtures(dist, params, *parts)


# Predicted and filtered (Hamilton, 1989) and smoothed (Kim, 1994) regime probabilities.

KINDS = ("smoothed", "filtered", "predicted")


def regime_probabilities(fitted: FittedState, kind: str) -> Floats:
    """Return series x regime x time."""
    model, (count, length) = as_regime_model(fitted.model), fitted.data.shape
    k, paths = model.variance.k, len(model.filter.paths)
    result = np.full((count, k, length), np.nan)
    for chunk in slices(count, paths * length):
        part = fitted.take(chunk)
        probabilities = part.outputs(_predicted if kind == "predicted" else _filtered)
        probabilities[:, np.isnan(without_zeros(part.data, part.zero_inflated).values)] = np.nan
        if kind == "smoothed":
            result[chunk] = _smoothed(part, probabilities)
        else:
            by_regime = probabilities.reshape(k, -1, *probabilities.shape[1:])
            result[chunk] = by_regime.sum(axis=1).swapaxes(0, 1)
    return np.clip(result, 0, 1)


def _predicted(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    return tuple(as_regime_model(model).components(params, state, row[1:]).probabilities.values())


def _filtered(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    model = as_regime_model(model)
    return tuple(model.weigh(params, model.components(params, state, row[1:]), row[0])[1].values())


@dataclass(frozen=True)
class _Backwards:
    """Kim's smoother, on rows of filtered probabilities in reverse time."""

    model: RegimeModel

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, ByPath]:
        return self.model.named(values), dict.fromkeys(self.model.filter.paths, 0.0)

    def _step(self, params: Params, later: ByPath, row: Scalars) -> tuple[ByPath, Any]:
        filtered = dict(zip(self.model.filter.paths, row, strict=True))
        smoothed = self.model.filter.smoothed(params, filtered, later)
        is_last = sum(later.values()) == 0
        probabilities = {p: jnp.where(is_last, filtered[p], smoothed[p]) for p in filtered}
        return probabilities, tuple(marginal(probabilities, slice(1)).values())


def _smoothed(fitted: FittedState, probabilities: Floats) -> Floats:
    model, backwards = as_regime_model(fitted.model), probabilities.transpose(1, 2, 0)[:, ::-1]
    scored = ~np.isnan(backwards).any(axis=2)
    smoothed = np.full((*scored.shape, model.variance.k), np.nan)
    if scored.any():
        panel = Panel.packed(np.ascontiguousarray(backwards[scored]), scored.sum(axis=1))
        engine = fitted.estimator.engine
        smoothed[scored] = engine.paths(_Backwards(model), fitted.estimates.params, panel).outputs
    return smoothed[:, ::-1].swapaxes(1, 2)


# Exact forecasts of the mean and the variance.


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

    coefficients = [model.mean_coefficients(named, i) for i in range(k)]
    regime_variances = np.column_stack([model.variance.intercept(named, i) for i in range(k)])

    history = unflatten(model, fitted.end.state.T).mean.returns
    z = np.column_stack([*history, np.zeros(count), np.ones(count)])
    probabilities = fitted.next_outputs(_regime_probabilities, regressors[0])[:, :, 0].T
    products = np.einsum("nk,ni,nj->nkij", probabilities, z, z)
    moves = transition_matrices(model, fitted.estimates.params)
    # Where the new return goes in the next z, and where the rest of z goes.
    entry, rest = np.zeros(lags + 2), np.eye(lags + 2)
    entry[[0, lags]], rest[:lags] = 1.0, np.eye(lags, lags + 2, -1)

    moments = np.empty((4, count, len(regressors)))
    for step, x in enumerate(for_each_series(regressors, count)):
        slopes = np.zeros((count, k, lags + 2))
        for i, (intercept, by_lag, of_regressors) in enumerate(coefficients):
            for lag, slope in by_lag.items():
                slopes[:, i, lag - 1] = slope
            effects = (b * value for b, value in zip(of_regressors, x.T, strict=True))
            slopes[:, i, -1] = intercept + sum(effects)
        probabilities = products[:, :, -1, -1]
        noise = probabilities * regime_variances
        mean = np.einsum("nki,nki->n", slopes, products[:, :, -1])
        surprise = slopes - np.einsum("nk,nki->ni", probabilities, slopes)[:, None]
        about_mean = slopes - mean[:, None, None] * np.eye(lags + 2)[-1]
        spreads = [np.einsum("nki,nkij,nkj->n", a, products, a) for a in (surprise, about_mean)]
        linear = rest + entry[:, None] * slopes[:, :, None]
        products = linear @ products @ linear.swapaxes(2, 3)
        products += noise[:, :, None, None] * np.outer(entry, entry)
        total = products.sum(axis=1)[:, lags]
        variances = noise.sum(axis=1) + spreads
        moments[:, :, step] = mean, *variances, total[:, lags] - total[:, -1] ** 2
        products = np.einsum("nlk,nlij->nkij", moves, products)
    return moments


# Simulating the hidden regimes along with the returns.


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
