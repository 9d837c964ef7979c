"""The predictive mixture of a regime model, as a distribution of the standardised residual."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.estimation.fitted_state import FittedState, OutputReader
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.base import lookup_by_prefix
from jaxvol.models.regimes.model import as_regime_model
from jaxvol.parallel.chunks import slices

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
        found = np.full(each.shape[:-1], np.nan)
        places = np.nonzero(np.isfinite(each).all(axis=-1))
        targets = np.broadcast_to(p, found.shape)[places]

        def excess(z: Floats, rows: Indices) -> Floats:
            at = tuple(axis[rows] for axis in places)

            def chosen(values: Floats) -> Floats:
                return np.broadcast_to(values, (*found.shape, values.shape[-1]))[at]

            params = {name: chosen(values) for name, values in self.params.items()}
            some = _Mixtures(self.dist, params, *map(chosen, self[2:]))
            return some.cdf(z) / targets[rows] - 1

        if len(targets):
            bracket = each[places].min(axis=1) - 1e-6, each[places].max(axis=1) + 1e-6
            rows, limits = np.arange(len(targets)), {"fatol": 1e-13, "xatol": 1e-14}
            found[places] = find_root(excess, bracket, args=(rows,), tolerances=limits).x
        return found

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
        found = np.full((count, p.shape[1]), np.nan)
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
                found[series] = pooled.quantile(p[series % len(p)])
        return found

    def tail(self, level: float | Floats, shortfall: bool) -> Floats:
        count, length = self.fitted.data.shape
        size, found = len(as_regime_model(self.fitted.model).filter.paths), []
        for chunk in slices(count, _WORKING_COPIES * size * length):
            mixtures = self._mixtures(self.fitted.take(chunk))
            levels = np.asarray(level)[chunk] if np.ndim(level) else np.asarray(level)
            quantile = mixtures.quantile(levels)
            found.append(mixtures.partial_mean(quantile) / levels if shortfall else quantile)
        return np.vstack(found)

    def _mixtures(self, fitted: FittedState) -> _Mixtures:
        dist, named = fitted.model.dist, fitted.model.param_names
        values = fitted.estimates.params[:, None, None]
        params = {name: values[..., named.index(name), None][:, 0] for name in dist.default_start}
        parts = np.split(np.moveaxis(self.read_outputs(fitted, _standardised), 0, -1), 3, axis=-1)
        return _Mixtures(dist, params, *parts)
