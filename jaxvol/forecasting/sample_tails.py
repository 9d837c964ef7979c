"""A quantile and an expected shortfall from one set of paths, with their Monte Carlo errors."""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices

_BATCHES = 16


class SampleTail(NamedTuple):
    quantile: Floats
    shortfall: Floats
    quantile_error: Floats
    shortfall_error: Floats


def lowest_needed(count: int, level: float) -> int:
    """Return how many of the lowest of `count` values the figures at this level depend on."""
    return _places(count, level)[2] + 1


def batch_numbers(count: int) -> Indices:
    """Return each path's batch. The few that are left over get one of their own."""
    return np.arange(count) // (count // min(_BATCHES, count))


def sample_tail(returns: Floats, level: float) -> SampleTail:
    """Reduce the last axis, of the paths. Both figures rise with the level."""
    count = returns.shape[-1]
    found = tail_of_lowest(returns, batch_numbers(count), count, level)
    # A path that failed would otherwise sort last, and pass for a gain.
    return SampleTail(*np.where(np.isnan(returns).any(axis=-1), np.nan, found))


def tail_of_lowest(values: Floats, batches: Indices, count: int, level: float) -> SampleTail:
    """The same from some of `count` values, among them the `lowest_needed`, with their batches.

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
