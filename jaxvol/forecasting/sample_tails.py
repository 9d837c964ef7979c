"""A quantile and an expected shortfall from one set of paths, with their Monte Carlo errors."""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Mask

_BATCHES = 16


class SampleTail(NamedTuple):
    quantile: Floats
    shortfall: Floats
    quantile_error: Floats
    shortfall_error: Floats


def sample_tail(returns: Floats, level: float) -> SampleTail:
    """Reduce the last axis, of the paths. Both figures rise with the level.

    The errors are from batch means of each figure's influence function.
    """
    count = returns.shape[-1]
    place = min(max(level * count - 0.5, 0), count - 1)
    reach = max(math.sqrt(min(place, count - place)), 1)
    ends = max(math.floor(place - reach), 0), min(math.ceil(place + reach), count - 1)
    lowest = np.sort(np.partition(returns, ends[1], axis=-1)[..., : ends[1] + 1], axis=-1)
    below, above = lowest[..., math.floor(place)], lowest[..., math.ceil(place)]
    whole, part = divmod(level * count, 1)
    with np.errstate(all="ignore"):
        quantile = below + place % 1 * (above - below)
        total = (
            lowest[..., : int(whole)].sum(axis=-1) + part * lowest[..., min(int(whole), ends[1])]
        )
        shortfall = np.minimum(total / (level * count), quantile)
        sparsity = (lowest[..., ends[1]] - lowest[..., ends[0]]) * count / (ends[1] - ends[0])
        excess = np.minimum(returns - quantile[..., None], 0)
        found = (
            quantile,
            shortfall,
            sparsity * _batch_error(excess < 0),
            _batch_error(excess) / level,
        )
    # A path that failed would otherwise sort last, and pass for a gain.
    return SampleTail(*np.where(np.isnan(excess.sum(axis=-1)), np.nan, found))


def _batch_error(values: Floats | Mask) -> Floats:
    batches = min(_BATCHES, values.shape[-1])
    size = values.shape[-1] // batches
    means = values[..., : batches * size].reshape(*values.shape[:-1], batches, size).mean(axis=-1)
    return np.asarray(means.std(axis=-1, ddof=1) / math.sqrt(batches))
