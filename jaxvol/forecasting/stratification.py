"""Randomised quasi-Monte Carlo: a Sobol net of equally likely strata of the innovations.

Each step of the paths takes every stratum once, so that only how the steps combine is sampled.
A random rotation of each step (Cranley and Patterson, 1976) makes series' errors independent.

The loops keep to what `jaxvol_kernels.compiled` takes.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol_kernels import Batch, Engine, Panel, Rows

# Further steps are paired at random, as in a Latin hypercube, since Sobol's get no better.
_SOBOL_STEPS = 64
_NODES = 257
_OUTER_STRATA = 24

Quantiles = Callable[[Floats], Floats]


class Strata(NamedTuple):
    """For each series: one value for each stratum, and the `rotations` of its steps."""

    values: Floats
    rotations: Indices


class Stratifying(NamedTuple):
    """The target has the paths of one series after another. `net` is as that function gives it."""

    target: Rows
    strata: Strata
    net: Indices


def draw_stratified(engine: Engine, panel: Panel, strata: Strata) -> None:
    """Fill the first column. A longer horizon extends a shorter."""
    placed = engine.place(net(strata.values.shape[1], strata.rotations.shape[1]))
    engine.run(Batch(stratify, Stratifying(Rows.of(panel, engine), strata, placed), panel.lengths))


def stratify(work: Stratifying, first: int, stop: int) -> int:
    target, count = work.target, len(work.net)
    for series in range(first // count, (stop + count - 1) // count):
        values, shifts = work.strata.values[series], work.strata.rotations[series]
        for i in range(max(first, series * count), min(stop, (series + 1) * count)):
            strata, offset = work.net[i - series * count], target.offsets[i]
            for step in range(len(strata)):
                stratum = strata[step] + shifts[step]
                value = values[stratum - count if stratum >= count else stratum]
                target.rows[offset + step * target.stride, 0] = value
    return 0


def rotations(count: int, horizon: int, rng: np.random.Generator) -> Indices:
    """Return by how many strata each step of the net is turned."""
    return (rng.random(horizon) * count).astype(np.int64)


@lru_cache(maxsize=2)
def net(count: int, horizon: int) -> Indices:
    """Return path x step: each column is a permutation of the strata."""
    from scipy.stats.qmc import Sobol  # Slow to import, and one step never needs it.

    found, steps = np.empty((horizon, count), dtype=np.int32), min(horizon, _SOBOL_STEPS)
    points = Sobol(steps, scramble=False).random_base2((count - 1).bit_length())[:count]
    for step in range(horizon):
        keys = points[:, step] if step < steps else np.random.default_rng(step).random(count)
        found[step, np.argsort(keys)] = np.arange(count)
    return np.array(found.T, np.int64, order="C")


def stratum_means(quantile: Quantiles, tail_mean: Quantiles, count: int) -> Floats:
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


def sample_stratum_means(ordered: Floats, count: int) -> Floats:
    """Return the same for a sample's empirical distribution."""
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
