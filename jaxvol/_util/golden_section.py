"""Minimising a cost in one decay rate, for many series at once."""

import math
from collections.abc import Callable

import numpy as np

from jaxvol._util.typing import Floats

_GRID_POINTS = 24
_GOLDEN_STEPS = 36
_GOLDEN = (math.sqrt(5) - 1) / 2


def best_decay(cost: Callable[[Floats], Floats], lower: float, upper: float, count: int) -> Floats:
    """Minimise each series' cost on a grid that crowds towards one, and then by golden section."""
    grid = 1 - np.geomspace(1 - lower, max(1 - upper, 1e-4), _GRID_POINTS)
    grid[[0, -1]] = lower, upper
    costs = np.array([cost(np.full(count, point)) for point in grid])
    best = costs.argmin(axis=0)
    low, high = grid[np.maximum(best - 1, 0)], grid[np.minimum(best + 1, len(grid) - 1)]
    inner = low + _GOLDEN * (high - low)
    inner_cost = cost(inner)
    for _ in range(_GOLDEN_STEPS):
        # `high` is the end nearer to `inner`, whichever side that is.
        trial = high + _GOLDEN * (low - high)
        trial_cost = cost(trial)
        better = trial_cost < inner_cost
        low, high = np.where(better, low, high), np.where(better, inner, trial)
        inner, inner_cost = np.where(better, trial, inner), np.minimum(trial_cost, inner_cost)
    return np.where(inner_cost < costs.min(axis=0), inner, grid[best])
