"""Restoring feasibility, by projecting onto the most violated constraint until none is.

The loops keep to what `jaxvol_kernels.compiled` takes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol_kernels import Batch, Engine, HostMemory, Panel, Pointwise, Subroutine
from jaxvol_kernels.native.batch import run_batch

# A constraint with less slack than the first is active, and with less than the second violated.
ACTIVE_TOLERANCE, VIOLATED = 1e-10, -1e-12
_PROJECTIONS = 60
_POINTS_AT_ONCE = 64


class Region(NamedTuple):
    """Bounds and inequality constraints, for points with one row each.

    Attributes:
        inequalities: At its `params`, the points: the slack, its gradients and its Hessians.
        items: Room for a list of rows.
    """

    inequalities: Subroutine
    n_inequalities: int
    items: Indices
    lower: Floats
    upper: Floats

    @classmethod
    def of(
        cls,
        points: Floats,
        panel: Panel,
        slack: Pointwise,
        bounds: tuple[Floats, Floats],
        memory: Engine | HostMemory,
    ) -> "Region":
        rows, size = points.shape
        inequalities = Subroutine(slack, points, panel, memory.empty((rows, slack.width)))
        count = slack.width // (1 + size + size**2)
        return cls(inequalities, count, memory.empty((rows,), np.int64), *bounds)


def projected(region: Region) -> Floats:
    """Move points on the host to feasible ones near them, or to NaN where none was found."""
    region.items[:] = np.arange(len(region.items))
    run_batch(Batch(_project_all, region, np.zeros_like(region.items)), None, 1)
    return region.inequalities.params


def _project_all(region: Region, first: int, stop: int) -> int:
    start, width = first, max(region.inequalities.width, _POINTS_AT_ONCE)
    for _ in range(first, stop):
        if start >= stop:
            break
        if project(region, start, min(width, stop - start)) != 0:
            return 1
        start += width
    return 0


def project(region: Region, first: int, count: int) -> int:
    """Project the rows listed in `items` from `first` on, and leave their inequalities found."""
    for k in range(first, first + count):
        _clip(region, region.inequalities.params[region.items[k]])
    for _ in range(_PROJECTIONS if region.n_inequalities > 0 else 0):
        if region.inequalities(region.items, first, count) != 0:
            return 1
        violating = 0
        for k in range(first, first + count):
            if _step_towards_feasibility(region, region.items[k]):
                region.items[first + violating] = region.items[k]
                violating += 1
        count = violating
        if count == 0:
            break
    for k in range(first, first + (count if region.n_inequalities > 0 else 0)):
        for j in range(len(region.lower)):
            region.inequalities.params[region.items[k], j] = math.nan
    return 0


def _clip(region: Region, point: Floats) -> None:
    for j in range(len(point)):
        point[j] = min(max(point[j], region.lower[j]), region.upper[j])


def _step_towards_feasibility(region: Region, i: int) -> bool:
    """Take a Newton step onto the worst constraint, and return whether there was one."""
    point, inequalities = region.inequalities.params[i], region.inequalities.results[i]
    worst, least = -1, VIOLATED
    for c in range(region.n_inequalities):
        if inequalities[c] < least:
            worst, least = c, inequalities[c]
    if worst < 0:
        return False
    normal, length = np.zeros(len(point)), 0.0
    for j in range(len(point)):
        slope = inequalities[region.n_inequalities + worst * len(point) + j]
        on_lower, on_upper = point[j] <= region.lower[j], point[j] >= region.upper[j]
        normal[j] = 0.0 if (on_lower and slope < 0) or (on_upper and slope > 0) else slope
        length += normal[j] * normal[j]
    for j in range(len(point)):
        point[j] -= normal[j] * (least / length)
    _clip(region, point)
    return True
