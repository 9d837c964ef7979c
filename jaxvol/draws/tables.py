"""Tables that turn a uniform draw into a draw from another distribution, by inversion.

A continuous distribution's quantile function is a cubic on each interval of the eighth root of the
tail probability, in which even a power tail is smooth. Each cubic passes through the four nearest
nodes, unless it must be flattened to stay monotone (Fritsch and Carlson, 1980).

`inverted` keeps to what `jaxvol_kernels.compiled` takes.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.model import Model
from jaxvol_kernels.panel import packed_offsets

_UNIFORM, _QUANTILES, _POOLS = range(3)
# On each side of the median.
INTERVALS = 1_024
# A draw from further out in a tail is moved in to this probability.
_LEAST_PROBABILITY = 2.0**-40
_FIRST_ROOT, _LAST_ROOT = _LEAST_PROBABILITY**0.125, 0.5**0.125
_INTERVALS_PER_UNIT = INTERVALS / (_LAST_ROOT - _FIRST_ROOT)
_TAIL_PROBABILITIES = np.linspace(_FIRST_ROOT, _LAST_ROOT, INTERVALS + 1) ** 8


class Tables(NamedTuple):
    """Distributions of one kind. The i-th has `sizes[i]` of the entries, from `starts[i]` on."""

    kind: int
    entries: Floats
    starts: Indices
    sizes: Indices


UNIFORM = Tables(_UNIFORM, np.empty(0), np.zeros(1, np.int64), np.zeros(1, np.int64))


def quantile_tables(model: Model, params: Floats, shift: float = 0, scale: float = 1) -> Tables:
    """Return the distribution of `shift + scale * shock` at each row of a model's parameters."""
    dist = model.shock_distribution
    names = [parameter.name for parameter in dist.parameters]
    shapes = params[:, [model.param_names.index(name) for name in names]]
    if not names:
        shapes = shapes[:1]
    quantiles = (_quantiles(dist, dict(zip(names, row, strict=True))) for row in shapes)
    return _joined(_QUANTILES, [_cubics(shift + scale * each).ravel() for each in quantiles])


@cache
def normal_table() -> Tables:
    return _joined(_QUANTILES, [_cubics(_quantiles(Normal(), {})).ravel()])


def pool_tables(pools: Sequence[Floats]) -> Tables:
    """Return the distributions in which each value of a pool is equally likely."""
    if not all(map(len, pools)):
        raise ValueError("A series has no residuals to draw from.")
    return _joined(_POOLS, pools)


def _joined(kind: int, tables: Sequence[Floats]) -> Tables:
    sizes = np.array([len(table) for table in tables], np.int64)
    return Tables(kind, np.concatenate(tables), packed_offsets(sizes), sizes)


def _quantiles(dist: Distribution, params: dict[str, float]) -> Floats:
    """Return side x node, from each tail to the median."""
    if dist.is_symmetric:
        lower = dist.quantile(params, _TAIL_PROBABILITIES)
        return np.stack([lower, -lower])
    return dist.quantile(params, np.stack([_TAIL_PROBABILITIES, 1 - _TAIL_PROBABILITIES]))


def _cubics(nodes: Floats) -> Floats:
    """Return side x interval x coefficient, in rising powers of the place within the interval."""
    rises = np.diff(nodes)
    # The first and the last interval lie on their neighbours' cubics.
    ends = 3 * (rises[:, [0, -1]] - rises[:, [1, -2]]) + rises[:, [2, -3]]
    padded = np.hstack([ends[:, :1], rises, ends[:, 1:]])
    before, after = padded[:, :-2], padded[:, 2:]
    limits = np.minimum(3 * rises, 0), np.maximum(3 * rises, 0)
    left = np.clip((2 * before + 5 * rises - after) / 6, *limits)
    right = np.clip((2 * after + 5 * rises - before) / 6, *limits)
    powers = nodes[:, :-1], left, 3 * rises - 2 * left - right, left + right - 2 * rises
    return np.stack(powers, axis=2)


def inverted(tables: Tables, start: int, size: int, u: float) -> float:
    """Return the draw that a uniform one stands for, in the table with this start and size."""
    entries = tables.entries
    if tables.kind == _UNIFORM:
        return u
    if tables.kind == _POOLS:
        return entries[start + int(u * size)]
    root = np.sqrt(np.sqrt(np.sqrt(max(min(u, 1 - u), _LEAST_PROBABILITY))))
    place = (root - _FIRST_ROOT) * _INTERVALS_PER_UNIT
    interval = min(int(place), INTERVALS - 1)
    x, at = place - interval, start + 4 * (int(2 * u) * INTERVALS + interval)
    return entries[at] + x * (entries[at + 1] + x * (entries[at + 2] + x * entries[at + 3]))
