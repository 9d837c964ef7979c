"""The quantile and expected shortfall of simulated returns, with their Monte Carlo errors.

`sample_tail` takes them from whole paths. `lower_tails` gives the same figures for the paths of a
`PathSimulator`, but keeps only the lowest values of each step. Its loops keep to what
`jaxvol_kernels.compiled` takes.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask, Scalars
from jaxvol.estimation.filtering import paths_may_explode
from jaxvol.forecasting.recursions import FromInnovations
from jaxvol.forecasting.simulated_paths import (
    PathSimulator,
    Stratifying,
    net,
    series_generators,
    stratify,
)
from jaxvol_kernels import Panel, Rows, Stage, compiled
from jaxvol_kernels.threads import parallel_map, usable_threads

_BATCHES = 16
# The paths of a series are shared among so many lanes, each of which runs its own end to end.
_LANES, _PATHS_PER_PASS = 8, 8_192
_MAX_LEVEL, _MAX_HORIZON = 0.06, 64
_PILOT_PATHS, _SERIES_PER_GROUP = 1_024, 16


class SampleTail(NamedTuple):
    """A quantile and the mean below it, with the Monte Carlo standard error of each."""

    quantile: Floats
    shortfall: Floats
    quantile_error: Floats
    shortfall_error: Floats

    def figure(self, shortfall: bool) -> Floats:
        return self.shortfall if shortfall else self.quantile


def _lowest_needed(count: int, level: float) -> int:
    """Return how many of the lowest of `count` values the figures at this level depend on."""
    return _places(count, level)[2] + 1


def _batch_numbers(count: int) -> Indices:
    """Return each path's batch. The few that are left over get one of their own."""
    return np.arange(count) // (count // min(_BATCHES, count))


def sample_tail(returns: Floats, level: float) -> SampleTail:
    """Reduce the last axis, of the paths. Both figures rise with the level."""
    count = returns.shape[-1]
    tail = _tail_of_lowest(returns, _batch_numbers(count), count, level)
    # A path that failed would otherwise sort last, and pass for a gain.
    return SampleTail(*np.where(np.isnan(returns).any(axis=-1), np.nan, tail))


def _tail_of_lowest(values: Floats, batches: Indices, count: int, level: float) -> SampleTail:
    """Return the figures of `count` values, given at least the `_lowest_needed` and their batches.

    The errors are from batch means of each figure's influence function.
    """
    place, first, last = _places(count, level)
    lowest = np.sort(np.partition(values, last, axis=-1)[..., : last + 1], axis=-1)
    below, above = lowest[..., math.floor(place)], lowest[..., math.ceil(place)]
    whole, part = divmod(level * count, 1)
    with np.errstate(all="ignore"):
        quantile = below + place % 1 * (above - below)
        total = lowest[..., : int(whole)].sum(axis=-1) + part * lowest[..., min(int(whole), last)]
        shortfall = np.minimum(total / (level * count), quantile)
        sparsity = (lowest[..., last] - lowest[..., first]) * count / (last - first)
        of_count, of_excess = _batch_errors(values, batches, quantile, count)
        return SampleTail(quantile, shortfall, sparsity * of_count, of_excess / level)


def _places(count: int, level: float) -> tuple[float, int, int]:
    """Return the quantile's place in the sorted values, and two around it that give the density."""
    place = min(max(level * count - 0.5, 0), count - 1)
    reach = max(math.sqrt(min(place, count - place)), 1)
    return place, max(math.floor(place - reach), 0), min(math.ceil(place + reach), count - 1)


def _batch_errors(values: Floats, batches: Indices, quantile: Floats, count: int) -> Floats:
    """Return the standard errors of the share of values below the quantile, and of their excess."""
    n_batches, below = min(_BATCHES, count), np.flatnonzero(values < quantile[..., None])
    rows = below // values.shape[-1]
    chosen = batches.take(below) if batches.ndim > 1 else batches[below % values.shape[-1]]
    cells, shape = rows * (n_batches + 1) + np.minimum(chosen, n_batches), quantile.shape
    excess = values.take(below) - quantile.take(rows)
    sums = [np.bincount(cells, x, quantile.size * (n_batches + 1)) for x in (None, excess)]
    means = np.reshape(sums, (2, *shape, n_batches + 1))[..., :-1] / (count // n_batches)
    return np.asarray(means.std(axis=-1, ddof=1) / math.sqrt(n_batches))


@dataclass(frozen=True)
class _PathAfterPath:
    """Goes back to the first state every `horizon` steps. It outputs the returns, or their sums."""

    recursion: FromInnovations
    summed: bool

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Any, Any]:
        params, state = self.recursion.start(values, constants[1:], None)
        return (params, state, constants[0]), (state, 0.0, 1.0)

    def _step(self, context: Any, carried: Any, row: Scalars) -> tuple[Any, Scalars]:
        (params, first, horizon), (state, total, step) = context, carried
        state, (value, *_) = self.recursion.step(params, state, row)
        total = total + value if self.summed else value
        restart, onward = (first, 0.0, 1.0), (state, total, step + 1)
        carried = jax.tree.map(lambda x, y: jnp.where(step == horizon, x, y), restart, onward)
        return carried, (total,)


class _Lowest(NamedTuple):
    """For each step: the values found below its threshold, their batches, and their count."""

    outputs: Floats
    thresholds: Floats
    batch_of: Indices
    values: Floats
    batches: Indices
    counts: Indices


def is_suitable(simulator: PathSimulator, levels: tuple[float, ...]) -> bool:
    """Return whether `lower_tails` can give these levels, in place of keeping whole paths."""
    model, n_paths = simulator.fitted.model, simulator.n_paths
    is_plain = not (
        model.n_inputs
        or model.n_auxiliary_draws
        or paths_may_explode(model)
        or model.extras.convolves
    )
    is_short = max(levels) <= _MAX_LEVEL and len(simulator.regressors) <= _MAX_HORIZON
    return (
        is_plain
        and is_short
        and n_paths % _PATHS_PER_PASS == 0
        and simulator.fitted.estimator.engine.concurrent
    )


def lower_tails(
    simulator: PathSimulator, levels: tuple[float, ...], *, summed: bool
) -> tuple[Floats, Mask]:
    """Return (level, figure) x series x step, and which series are still to be done."""
    fitted, horizon, n_paths = simulator.fitted, len(simulator.regressors), simulator.n_paths
    fitted.model._require_unchanged()
    usable = simulator.usable
    figures = np.full((len(levels) * len(SampleTail._fields), len(usable), horizon), np.nan)
    unfinished = usable & fitted.zero_inflated
    generators = series_generators(fitted.in_sample, simulator.seed)
    needed = _lowest_needed(n_paths, max(levels))
    expected = needed * _PILOT_PATHS / n_paths
    # Each step's threshold lies at this rank among the pilot paths, four deviations to be safe.
    rank = int(expected + 4 * expected**0.5 + 3)

    def run(group: Indices) -> None:
        capacity = int((rank + 5 * rank**0.5) * n_paths / _PILOT_PATHS)
        shape = len(group), horizon, capacity
        values, batches = np.full(shape, np.inf), np.zeros(shape, dtype=np.int64)
        for k, series in enumerate(group.tolist()):
            counts = _collect(
                simulator, series, generators[series], summed, rank, values[k], batches[k]
            )
            unfinished[series] = counts.min() < needed or counts.max() >= capacity
        tails = [_tail_of_lowest(values, batches, n_paths, level) for level in levels]
        figures[:, group] = np.concatenate(tails)

    series = np.flatnonzero(usable & ~unfinished)
    groups = [series[i : i + _SERIES_PER_GROUP] for i in range(0, len(series), _SERIES_PER_GROUP)]
    parallel_map(run, groups, usable_threads(None))
    return figures, unfinished


def _collect(
    simulator: PathSimulator,
    series: int,
    rng: np.random.Generator,
    summed: bool,
    rank: int,
    values: Floats,
    batches: Indices,
) -> Indices:
    """Keep what lies below that `rank` among the first paths, and return each step's count."""
    fitted, horizon, n_paths = simulator.fitted, len(simulator.regressors), simulator.n_paths
    offsets, lengths, batch_of = _by_path(n_paths, horizon)
    rows, strata = np.empty((_PATHS_PER_PASS * horizon, 1)), simulator.strata([series], [rng])
    work = Stratifying(Rows(rows, offsets, lengths, 1), strata, net(n_paths, horizon))
    draw = compiled(stratify, work)
    constants = np.tile(np.append(horizon, fitted.end.state[series]), (_LANES, 1))
    panel = Panel.packed(rows, np.full(_LANES, len(rows) // _LANES), constants)
    params = np.tile(fitted.estimates.params[series], (_LANES, 1))
    recursion = _PathAfterPath(simulator.innovations.recursion, summed)
    thresholds, counts = np.empty(horizon), np.zeros(horizon, dtype=np.int64)
    for first in range(0, n_paths, _PATHS_PER_PASS):
        draw(first, first + _PATHS_PER_PASS)
        outputs = fitted.estimator.engine.paths(recursion, params, panel).outputs
        outputs = outputs.reshape(-1, horizon)
        if not first:
            thresholds[:] = np.partition(outputs[:_PILOT_PATHS].T.copy(), rank, axis=1)[:, rank]
        compiled(_keep, _Lowest(outputs, thresholds, batch_of, values, batches, counts))(first, 0)
    return counts


@lru_cache(maxsize=2)
def _by_path(n_paths: int, horizon: int) -> tuple[Indices, Indices, Indices]:
    """Return each path's offset within its pass, its length and its batch."""
    offsets = np.arange(n_paths) % _PATHS_PER_PASS * horizon
    return offsets, np.full(n_paths, horizon), _batch_numbers(n_paths)


def _keep(work: _Lowest, first: int, _: int) -> int:
    """Keep the outputs below the thresholds. A NaN fills its step, to have it done in full."""
    capacity = len(work.values[0])
    for path in range(len(work.outputs)):
        row = work.outputs[path]
        for step in range(len(row)):
            if not row[step] >= work.thresholds[step] and work.counts[step] < capacity:
                work.values[step, work.counts[step]] = row[step]
                work.batches[step, work.counts[step]] = work.batch_of[first + path]
                work.counts[step] = work.counts[step] + 1 if row[step] == row[step] else capacity
    return 0
