"""The generalised Pareto distribution (GPD) of peaks over threshold (Davison and Smith 1990).

Many series are fitted at once, by the one-dimensional profile likelihood of Grimshaw (1993).
Unless the threshold is given, the rule of Reiss and Thomas (1997) chooses it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.status import Status, Statuses, succeeded
from jaxvol._util.typing import Floats, Indices, Mask, Scalars
from jaxvol_kernels import Engine, Order, Panel, Stage

# Fewer excesses say next to nothing about two parameters.
MIN_EXCESSES = 10
# Unless told otherwise, the tail reaches the 5% quantile of series up to 20,000 long.
_MIN_FRACTION = 0.05
_K_MIN_RANGE = (20, 1_000)
_WIDTH_IN_ROOTS = 3
# Newton's method runs on log1p(theta), with theta = shape / scale in units of the greatest excess.
_LOWER_BOUND, _UPPER_BOUND = -20.0, 200.0
_MAX_ITERATIONS = 100
# The last Newton step is taken too, which leaves an error near its square.
_STEP_TOLERANCE = 1e-4
# Nearer to 0 than this, the derivatives of log1p(z) / z cancel, and its Taylor series takes over.
_NEAR_ZERO = 1e-3
_TERMS = 5


class _Excesses(NamedTuple):
    """Sets of excesses. Each is the first `k` of row `series` of `ranked`, less `threshold`."""

    ranked: Floats  # The largest losses of each series, in descending order.
    series: Indices
    threshold: Floats
    k: Indices

    @classmethod
    def over(cls, ranked: Floats, threshold: Floats) -> Self:
        """Return one set per series."""
        k = (ranked > threshold[:, None]).sum(axis=1)
        return cls(ranked, np.arange(len(ranked)), threshold, k)

    @classmethod
    def largest(cls, ranked: Floats, series: Indices, k: Indices) -> Self:
        """Return the excesses over the (k+1)-th largest losses."""
        # A loss that ties with the threshold is left out: an excess of 0 unbounds the likelihood.
        positions = np.arange(ranked.shape[1])
        falls = np.hstack([np.ones((len(ranked), 1), bool), ranked[:, 1:] != ranked[:, :-1]])
        above = np.maximum.accumulate(np.where(falls, positions, 0), axis=1)
        return cls(ranked, series, ranked[series, k], above[series, k])

    @property
    def span(self) -> Floats:
        """The greatest excess of each set, which serves as its unit."""
        return self.ranked[self.series, 0] - self.threshold

    def take(self, sets: Indices) -> "_Excesses":
        return _Excesses(self.ranked, self.series[sets], self.threshold[sets], self.k[sets])

    def panel(self) -> Panel:
        """Return the sets over one buffer, each with its threshold and span as constants."""
        rows = np.ascontiguousarray(self.ranked).reshape(-1, 1)
        constants = np.column_stack([self.threshold, self.span, self.k])
        return Panel(rows, self.series * self.ranked.shape[1], self.k, constants)

    def weighted_moments(self) -> tuple[Floats, Floats]:
        """Return the probability-weighted moments E x and E x (1 - F(x)), in units of the span."""
        drops, last = self.ranked - self.ranked[:, :1], (self.series, self.k - 1)
        survivors = np.arange(drops.shape[1]) + 0.5
        plain, weighted = drops.cumsum(axis=1)[last], (drops * survivors).cumsum(axis=1)[last]
        unit = self.span * self.k
        return 1 + plain / unit, 0.5 + weighted / self.k / unit


class ThresholdSearch(NamedTuple):
    """The settings of the automatic choice of k. Limits left as None follow a series' length."""

    k_min: int | None = None
    k_max: int | None = None
    exponent: float = 0.25

    def limits(self, nobs: Indices) -> tuple[Indices, Indices]:
        """Return the minimum and the maximum k. They cross for a series that is too short."""
        k_min = np.clip(np.ceil(_MIN_FRACTION * nobs), *_K_MIN_RANGE).astype(np.int64)
        if self.k_min is not None:
            k_min = np.full_like(nobs, self.k_min)
        if self.k_max is None:
            searched = (_WIDTH_IN_ROOTS * np.sqrt(nobs)).astype(np.int64)
            return k_min, np.minimum(k_min + searched, nobs // 2)
        return np.minimum(k_min, self.k_max), np.minimum(self.k_max, nobs - 1)


def _reiss_thomas_k(shapes: Floats, k_min: Indices, exponent: float) -> Indices:
    """Return the k, from `k_min` up, at which the shapes so far deviate least from their median.

    `shapes` is series x k, with k from 0, and NaN where there is no fit. A series with no fit in
    range gets 0.
    """
    fitted = ~np.isnan(shapes)
    counts, rows = fitted.cumsum(axis=1), np.arange(len(shapes))
    weights = np.where(fitted, np.arange(shapes.shape[1]) ** exponent, 0.0)
    filled, ordered = np.where(fitted, shapes, 0.0), np.where(fitted, shapes, np.inf)
    eligible = fitted & (np.arange(shapes.shape[1]) >= k_min[:, None])
    criterion = np.full(shapes.shape, np.inf)
    for k in np.flatnonzero(eligible.any(axis=0)):
        path, count = slice(MIN_EXCESSES, k + 1), np.maximum(counts[:, k], 1)
        ordered[:, path].sort(axis=1)
        lower, upper = MIN_EXCESSES + (count - 1) // 2, MIN_EXCESSES + count // 2
        median = np.where(fitted[:, k], ordered[rows, lower] + ordered[rows, upper], 0.0) / 2
        deviations = np.abs(filled[:, path] - median[:, None])
        deviations *= weights[:, path]
        criterion[:, k] = np.where(eligible[:, k], deviations.sum(axis=1) / count, np.inf)
    return criterion.argmin(axis=1)


class Tails(NamedTuple):
    """One fitted tail per series: `k` of its `nobs` losses lie above `threshold`.

    A probability `p` is a scalar, which gives one value per series, or is series x m (or 1 x m).
    """

    shape: Floats
    scale: Floats
    threshold: Floats
    k: Indices
    nobs: Indices
    status: Statuses

    def take(self, series: Indices) -> "Tails":
        return Tails._make(field[series] for field in self)

    def quantile(self, p: float | Floats) -> Floats:
        """Return the loss that is exceeded with probability p."""
        shape, scale, threshold, fraction = self._broadcast(p)
        with np.errstate(all="ignore"):
            log_ratio = np.log(fraction / p)
            excess = np.where(shape == 0, log_ratio, np.expm1(shape * log_ratio) / shape)
            return threshold + scale * excess

    def tail_mean(self, p: float | Floats) -> Floats:
        """Return the mean of the losses beyond `quantile(p)`."""
        shape, scale, threshold, _ = self._broadcast(p)
        with np.errstate(all="ignore"):
            mean = threshold + (self.quantile(p) - threshold + scale) / (1 - shape)
        return np.where(shape >= 1, np.inf, mean)

    def covers(self, p: float | Floats) -> Mask:
        """Return whether `quantile(p)` lies in the fitted tail, which it never does without one."""
        return p <= self._broadcast(p)[3]

    def _broadcast(self, p: float | Floats) -> list[Floats]:
        fraction = np.where(np.isnan(self.shape), np.nan, self.k / np.maximum(self.nobs, 1))
        values = [self.shape, self.scale, self.threshold, fraction]
        return [each[:, None] for each in values] if np.ndim(p) else values


def fit_tails(
    losses: Floats,
    engine: Engine,
    *,
    k: int | Indices | None = None,
    threshold: float | Floats | None = None,
    search: ThresholdSearch | None = None,
) -> Tails:
    """Fit the largest losses (series x time): `k` of them, those over `threshold`, or by `search`.

    Losses that tie with the threshold do not count, so fewer than `k` may be fitted.
    """
    count, search = len(losses), search or ThresholdSearch()
    kinds = (np.float64, np.float64, np.float64, np.int64, np.int64, np.int8)
    tails = Tails._make(np.empty(count, kind) for kind in kinds)
    for series, ranked, nobs, status in _ranked_chunks(losses):
        if threshold is not None:
            excesses = _Excesses.over(ranked, np.broadcast_to(threshold, count)[series])
        else:
            if k is None:
                k_min, k_max = search.limits(nobs)
                k_max = np.where(k_min <= k_max, k_max, 0)
                shapes = _shape_path(ranked, k_max, engine)[0]
                sizes = _reiss_thomas_k(shapes, k_min, search.exponent)
                # Where no k gave a fit, trying the greatest again yields the reason.
                sizes = np.where(sizes > 0, sizes, k_max)
            else:
                sizes = np.broadcast_to(k, count)[series]
            sizes = np.where(sizes < nobs, sizes, 0)
            excesses = _Excesses.largest(ranked[:, : sizes.max() + 1], np.arange(len(nobs)), sizes)
        tails.shape[series], tails.scale[series], ended = _fit(excesses, engine)
        tails.threshold[series] = np.where(succeeded(ended), excesses.threshold, np.nan)
        tails.k[series], tails.nobs[series] = excesses.k, nobs
        tails.status[series] = np.where(status == Status.CONVERGED, ended, status)
    return tails


def tail_std_errors(losses: Floats, tails: Tails, engine: Engine) -> Floats:
    """Return the standard errors of shape and scale (series x 2), from the Hessian."""
    errors = np.full((len(losses), 2), np.nan)
    for series, ranked, _, _ in _ranked_chunks(losses):
        excesses = _Excesses.over(ranked, tails.threshold[series])
        errors[series] = _std_errors(excesses, tails.shape[series], tails.scale[series], engine)
    return errors


def shape_paths(losses: Floats, k_max: Indices, engine: Engine) -> Floats:
    """Return the shape, its standard error and the threshold, each series x k from 0 to `k_max`."""
    paths = np.full((3, len(losses), k_max.max(initial=0) + 1), np.nan)
    for series, ranked, _, _ in _ranked_chunks(losses):
        path = _shape_path(ranked, k_max[series], engine, in_full=True)
        paths[:, series, : path.shape[2]] = path
    return paths


def _ranked_chunks(losses: Floats) -> Iterator[tuple[slice, Floats, Indices, Statuses]]:
    """Yield a few series' losses in descending order, or NaN with a status that says why."""
    for series in row_chunks(*losses.shape) if len(losses) else ():
        ranked = np.pad(-np.sort(-losses[series], axis=1), ((0, 0), (0, 1)), constant_values=np.nan)
        nobs = (~np.isnan(ranked)).sum(axis=1)
        constant = ranked[:, 0] == ranked[np.arange(len(nobs)), nobs - 1]
        faults = [np.isinf(ranked).any(axis=1), nobs < MIN_EXCESSES, constant]
        status = np.select(faults, [Status.NON_FINITE, Status.TOO_SHORT, Status.CONSTANT])
        ranked[status != Status.CONVERGED] = np.nan
        yield series, ranked, nobs, status.astype(np.int8)


def _shape_path(ranked: Floats, k_max: Indices, engine: Engine, *, in_full: bool = False) -> Floats:
    sizes = np.arange(k_max.max(initial=0) + 1)
    wanted = (sizes >= MIN_EXCESSES) & (sizes <= k_max[:, None]) & ~np.isnan(ranked[:, :1])
    excesses = _Excesses.largest(ranked[:, : len(sizes)], *np.nonzero(wanted))
    shape, scale, _ = _fit(excesses, engine)
    path = np.full((3 if in_full else 1, *wanted.shape), np.nan)
    path[0, wanted] = shape
    if in_full:
        path[1, wanted] = _std_errors(excesses, shape, scale, engine)[:, 0]
        path[2, wanted] = excesses.threshold
    return path


def _fit(excesses: _Excesses, engine: Engine) -> tuple[Floats, Floats, Statuses]:
    """Return the shape, scale and status of each set."""
    shapes, scales = np.full((2, len(excesses.k)), np.nan)
    statuses = np.full(len(excesses.k), Status.TOO_SHORT, np.int8)
    enough = np.flatnonzero(excesses.k >= MIN_EXCESSES)
    if not len(enough):
        return shapes, scales, statuses
    excesses = excesses.take(enough)
    with np.errstate(all="ignore"):
        point = _maximise_profile(excesses, engine)
        best_scale, panel = _ProfileLikelihood(of_scale=True), excesses.panel()
        scale = engine.totals(best_scale, point[:, None], panel, Order.VALUE).value
        shape = scale * np.expm1(point)
        # With a shape of -1 the best fit is uniform up to the greatest excess, of likelihood 1.
        uniform = (shape <= -1) | (np.log(scale) + shape + 1 >= 0)
        shapes[enough] = np.where(uniform, -1.0, shape)
        scales[enough] = np.where(uniform, 1.0, scale) * excesses.span
    statuses[enough] = np.select([np.isnan(shape), uniform], [Status.FAILED, Status.BOUNDARY])
    return shapes, scales, statuses


def _maximise_profile(excesses: _Excesses, engine: Engine) -> Floats:
    """Maximise the profile likelihood by a safeguarded Newton's method. NaN is a failure."""
    mean, weighted = excesses.weighted_moments()
    theta = (mean - 4 * weighted) / (2 * mean * weighted)  # Hosking and Wallis (1987).
    point = np.log1p(np.fmin(np.fmax(theta, 1 / excesses.k - 1), 1e6))
    maxima, active = np.full(len(point), np.nan), np.arange(len(point))
    low, high = np.full(len(point), -np.inf), np.full(len(point), np.inf)
    panel = excesses.panel()
    for _ in range(_MAX_ITERATIONS):
        totals = engine.totals(_ProfileLikelihood(), point[:, None], panel, Order.HESSIAN)
        slope, curvature = totals.gradient[:, 0], totals.hessian[:, 0, 0]
        low, high = np.where(slope > 0, point, low), np.where(slope < 0, point, high)
        max_step = 1 + np.abs(point) / 4
        step = np.where(curvature < 0, -slope / curvature, slope * np.inf).clip(-max_step, max_step)
        point = point + step
        converged = np.abs(step) < _STEP_TOLERANCE
        point = np.where(~converged & ((point <= low) | (point >= high)), (low + high) / 2, point)
        converged |= point <= _LOWER_BOUND
        maxima[active[converged]] = point[converged]
        left = np.flatnonzero(~converged & (point < _UPPER_BOUND))
        if not len(left):
            break
        active, panel = active[left], panel.take(left)
        point, low, high = point[left], low[left], high[left]
    return maxima


def _std_errors(excesses: _Excesses, shape: Floats, scale: Floats, engine: Engine) -> Floats:
    errors, inside = np.full((len(shape), 2), np.nan), np.flatnonzero(shape > -1)
    if len(inside):
        excesses, scale = excesses.take(inside), scale[inside]
        params = np.column_stack([shape[inside], np.log(scale / excesses.span)])
        hessian = engine.totals(_GpdLikelihood(), params, excesses.panel(), Order.HESSIAN).hessian
        first, cross, second = hessian[:, 0, 0], hessian[:, 0, 1], hessian[:, 1, 1]
        with np.errstate(all="ignore"):
            roots = np.sqrt(np.array([second, first]) / (cross**2 - first * second))
        errors[inside] = np.column_stack([roots[0], roots[1] * scale])
    return errors


@dataclass(frozen=True)
class _ProfileLikelihood:
    """The mean profile log-likelihood in log1p(theta), or with `of_scale` the ML scale."""

    of_scale: bool = False

    def stages(self) -> tuple[Stage, ...]:
        return Stage(self._start, self._add), Stage(self._finish, self._report, limit=1)

    def _start(self, params: Scalars, constants: Scalars, _: None) -> tuple[Any, Any]:
        threshold, span, _k = constants
        return (jnp.exp(params[0]) - 1, threshold, 1 / span), (0.0, (0.0,) * _TERMS)

    def _add(self, context: Any, sums: Any, row: Scalars) -> tuple[Any, Scalars]:
        theta, threshold, per_span = context
        excess = (row[0] - threshold) * per_span
        powers = tuple(total + excess**n for n, total in enumerate(sums[1], 1))
        return (sums[0] + jnp.log1p(theta * excess), powers), ()

    def _finish(self, params: Scalars, constants: Scalars, sums: Any) -> tuple[Any, Any]:
        theta, k = jnp.exp(params[0]) - 1, constants[-1]
        near = abs(theta) < _NEAR_ZERO
        small, large = jnp.where(near, theta, 0.0), jnp.where(near, 1.0, theta)
        series = sum((-small) ** n * total / (n + 1) for n, total in enumerate(sums[1]))
        scale = jnp.where(near, series, sums[0] / large) / k
        return scale if self.of_scale else -jnp.log(scale) - theta * scale - 1, ()

    def _report(self, value: Any, state: Any, row: Scalars) -> tuple[Any, Scalars]:
        return state, (value,)


@dataclass(frozen=True)
class _GpdLikelihood:
    """The log-likelihood in the shape and the log of the scale."""

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, params: Scalars, constants: Scalars, _: None) -> tuple[Any, Any]:
        (shape, log_scale), (threshold, span, _k) = params, constants
        return (shape, log_scale, threshold, jnp.exp(-log_scale) / span), ()

    def _step(self, context: Any, state: Any, row: Scalars) -> tuple[Any, Scalars]:
        shape, log_scale, threshold, per_scale = context
        excess = (row[0] - threshold) * per_scale
        z = shape * excess
        near = abs(z) < _NEAR_ZERO
        small, large = jnp.where(near, z, 0.0), jnp.where(near, 1.0, z)
        series = sum((-small) ** n / (n + 1) for n in range(_TERMS))
        ratio = jnp.where(near, series, jnp.log1p(large) / large)
        return state, (-log_scale - (1 + shape) * excess * ratio,)
