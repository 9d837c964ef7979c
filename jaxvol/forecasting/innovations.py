"""Sources of innovations, and of their quantiles: parametric, empirical or extreme-value.

The empirical source gives filtered historical simulation, and the extreme-value one is that of
McNeil and Frey (2000).

Each source can give the means of equally likely strata, from which paths are simulated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from numbers import Real

import numpy as np

from jaxvol._util.ragged import hazen_quantiles
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_choice, require_count
from jaxvol.draws.tables import Tables, pool_tables, quantile_tables
from jaxvol.estimation.fitted_state import FittedState, OutputReader
from jaxvol.forecasting.recursions import FromInnovations
from jaxvol.forecasting.strategy import fitted_distribution
from jaxvol.models.parameters import Params
from jaxvol.risk.evt.gpd import MIN_EXCESSES, Tails, fit_tails

METHODS = ("model", "empirical", "evt")
# A quantile function is interpolated between this many nodes, except in the outermost strata.
_NODES = 257
_OUTER_STRATA = 24

_Quantiles = Callable[[Floats], Floats]


def beyond_sample(level: float, count: Indices | int) -> Mask:
    """Say whether a sample of this size expects less than one value in the tail of `level`."""
    return np.greater(count, 0) & (np.multiply(count, min(level, 1 - level)) < 1 - 1e-9)


@dataclass(frozen=True)
class Innovations:
    """Innovations from the fitted distribution."""

    fitted: FittedState

    @property
    def recursion(self) -> FromInnovations:
        """What turns these innovations into returns."""
        return FromInnovations(self.fitted.model, from_distribution=type(self) is Innovations)

    def tail(self, level: float | Floats, shortfall: bool, read_outputs: OutputReader) -> Floats:
        """Return the quantile at `level`, or the mean below it. Both may be series x time."""
        return fitted_distribution(self.fitted, read_outputs=read_outputs).tail(level, shortfall)

    def draw(self, series: int, rng: np.random.Generator, size: int) -> Floats:
        return self.fitted.model.shock_distribution.sample(self._params(series), rng, size)

    def tables(self, series: Sequence[int]) -> Tables:
        """Return these series' distributions as tables, for an engine to draw from."""
        return quantile_tables(self.fitted.model, self.fitted.estimates.params[list(series)])

    def stratum_means(self, series: int, count: int) -> Floats:
        """Return the means of `count` equally likely strata, in rising order."""
        dist, params = self.fitted.model.shock_distribution, self._params(series)
        return _continuous_stratum_means(
            partial(dist.quantile, params), partial(dist.tail_mean, params), count
        )

    def outside(self, level: float) -> Mask:
        """Return for each series whether this level lies beyond what the method can estimate."""
        return np.zeros(len(self.fitted.estimates.params), dtype=bool)

    def infinite_mean(self) -> Mask:
        """Return for each series whether the lower tail is too heavy to have a mean."""
        return np.zeros(len(self.fitted.estimates.params), dtype=bool)

    def _params(self, series: int) -> Params:
        names = self.fitted.model.param_names
        return dict(zip(names, self.fitted.estimates.params[series], strict=True))


class ResampledInnovations(Innovations):
    """Draws from all the standardised residuals so far, brought to mean 0 and variance 1."""

    def draw(self, series: int, rng: np.random.Generator, size: int) -> Floats:
        return rng.choice(self._pool(series), size)

    def tables(self, series: Sequence[int]) -> Tables:
        return pool_tables([self._pool(i) for i in series])

    def stratum_means(self, series: int, count: int) -> Floats:
        return _sample_stratum_means(np.sort(self._pool(series)), count)

    def _pool(self, series: int) -> Floats:
        pool = self.fitted.std_residuals[series]
        pool = pool[np.isfinite(pool)]
        return (pool - pool.mean()) / pool.std()

    def outside(self, level: float) -> Mask:
        return beyond_sample(level, np.isfinite(self.fitted.std_residuals).sum(axis=1))


class _EmpiricalInnovations(Innovations):
    """The standardised residuals of the rows that were fitted, as they are."""

    @cached_property
    def _ordered(self) -> Floats:
        return np.sort(self.fitted.fitted_std_residuals, axis=1)

    def tail(self, level: float | Floats, shortfall: bool, read_outputs: OutputReader) -> Floats:
        quantile = hazen_quantiles(self._ordered, np.atleast_2d(level))
        if not shortfall or not self._ordered.size:
            return quantile
        pairs = zip(self._ordered, quantile, strict=True)
        counts = np.array([np.searchsorted(row, cuts, side="right") for row, cuts in pairs])
        sums = np.take_along_axis(self._ordered.cumsum(axis=1), np.maximum(counts - 1, 0), axis=1)
        return np.where(np.isnan(quantile), np.nan, sums / np.maximum(counts, 1))

    def draw(self, series: int, rng: np.random.Generator, size: int) -> Floats:
        return self._at(series, 1 - rng.random(size))

    def tables(self, series: Sequence[int]) -> Tables:
        raise NotImplementedError("Paths from these innovations are always stratified.")

    def stratum_means(self, series: int, count: int) -> Floats:
        return self._at(series, (np.arange(count) + 0.5) / count)

    def outside(self, level: float) -> Mask:
        return beyond_sample(level, np.isfinite(self._ordered).sum(axis=1))

    def _at(self, series: int, probabilities: Floats) -> Floats:
        return hazen_quantiles(self._ordered[series, None], probabilities)[0]


@dataclass(frozen=True)
class _EvtInnovations(_EmpiricalInnovations):
    """The standardised residuals, with a generalised Pareto distribution as their lower tail."""

    k: int | None
    threshold: float | None

    @cached_property
    def _tails(self) -> Tails:
        losses, engine = -self.fitted.fitted_std_residuals, self.fitted.estimator.engine
        return fit_tails(losses, engine, k=self.k, threshold=self.threshold)

    def tail(self, level: float | Floats, shortfall: bool, read_outputs: OutputReader) -> Floats:
        tails, levels = self._tails, np.atleast_2d(level)
        losses = tails.tail_mean if shortfall else tails.quantile
        # Beyond the fitted tail, a figure must not fall back below the one at its edge.
        edge = -losses((tails.k / np.maximum(tails.nobs, 1))[:, None])
        beyond = np.maximum(
            super().tail(level, shortfall, read_outputs), np.nan_to_num(edge, nan=-np.inf)
        )
        return np.where(tails.covers(levels), -losses(levels), beyond)

    def stratum_means(self, series: int, count: int) -> Floats:
        values, tail = super().stratum_means(series, count), self._tails.take(np.array([series]))
        edges = np.arange(1, count + 1)[None] / count
        edges = edges[tail.covers(edges)]
        if edges.size and tail.shape[0] < 1:  # From a shape of 1 on, the tail has no mean.
            below = -edges * tail.tail_mean(edges[None])[0]
            values[: len(edges)] = np.diff(below, prepend=0.0) * count
        return values

    def outside(self, level: float) -> Mask:
        return ~self._tails.covers(level) & (self._tails.nobs > 0)

    def infinite_mean(self) -> Mask:
        return self._tails.shape >= 1

    def _at(self, series: int, probabilities: Floats) -> Floats:
        tail = self._tails.take(np.array([series]))
        within, losses = tail.covers(probabilities[None]), tail.quantile(probabilities[None])
        return np.where(within, -losses, super()._at(series, probabilities))[0]


@dataclass(frozen=True)
class InnovationSource:
    """The `method` of a VaR, checked. `k` and `threshold` are for "evt"."""

    method: str = "model"
    k: int | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        given = [name for name in ("k", "threshold") if getattr(self, name) is not None]
        if given and self.method != "evt":
            raise ValueError(f"{given[0]} sets the tail of method='evt'. Pass that, or drop it.")
        if len(given) > 1:
            raise ValueError("k and threshold both set where the tail begins. Keep one.")
        if self.k is not None:
            require_count("k", self.k, minimum=MIN_EXCESSES)
        if self.threshold is not None and not (
            isinstance(self.threshold, Real) and float(self.threshold) >= 0
        ):
            raise ValueError(
                "threshold is a loss in standard deviations, so it must be a positive number such "
                f"as 1.5, not {self.threshold!r}."
            )

    def innovations(self, fitted: FittedState) -> Innovations:
        if self.method == "evt":
            return _EvtInnovations(fitted, self.k, self.threshold)
        return _EmpiricalInnovations(fitted) if self.method == "empirical" else Innovations(fitted)


def _continuous_stratum_means(quantile: _Quantiles, tail_mean: _Quantiles, count: int) -> Floats:
    """Return the mean of each stratum of a continuous distribution whose own mean is zero.

    The median stands for an inner stratum's. An outer one's would understate heavy tails.
    """
    probabilities, repeats, fractions = _interpolation(count)
    at_nodes = quantile(probabilities)
    values = np.diff(at_nodes).repeat(repeats) * fractions + at_nodes[:-1].repeat(repeats)
    outer = min(_OUTER_STRATA, count // 2)
    edges = np.arange(outer + 1) / count
    edges = np.stack([edges, 1 - edges[::-1]])
    with np.errstate(invalid="ignore"):
        below = np.where(edges > 0, edges * tail_mean(edges), 0.0)
    values[:outer], values[count - outer :] = np.diff(below) * count
    return values


def _sample_stratum_means(ordered: Floats, count: int) -> Floats:
    """Return the mean of each stratum of a sorted sample's empirical distribution."""
    sums = np.append(0.0, ordered.cumsum()) / len(ordered)
    edges = np.arange(count + 1) / count
    return np.diff(np.interp(edges, np.linspace(0, 1, len(sums)), sums)) * count


@lru_cache(maxsize=4)
def _interpolation(count: int) -> tuple[Floats, Indices, Floats]:
    """Interpolate in normal scores, in which quantiles are smooth.

    Returns the nodes' probabilities, the strata between each two, and each stratum's place there.
    """
    from scipy.special import ndtr, ndtri

    scores = ndtri((np.arange(count) + 0.5) / count)
    nodes = np.linspace(scores[0], scores[-1], _NODES)
    places = np.interp(scores, nodes, np.arange(_NODES))
    intervals = np.minimum(places.astype(np.int64), _NODES - 2)
    return ndtr(nodes), np.bincount(intervals, minlength=_NODES - 1), places - intervals
