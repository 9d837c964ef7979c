"""Which constraints are active at a point: the finite bounds, and then the inequalities."""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.small_linalg import largest
from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.parameter_space import Box
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.estimation.solvers.projection import ACTIVE_TOLERANCE
from jaxvol_kernels import Subroutine


class ActiveConstraints(NamedTuple):
    """What the compiled `find_active` reads and fills, in an engine's memory.

    Attributes:
        inequalities: As in `Region`. Its `params` are the points.
        normals: Series x constraint x coordinate: the constraints' gradients.
        active: Series x constraint. An inequality that no move can change is never active.
        counts: How many are active.
    """

    inequalities: Subroutine
    box: Box
    normals: Floats
    active: Indices
    counts: Indices

    @classmethod
    def of(cls, problem: Problem, inequalities: Subroutine) -> "ActiveConstraints":
        box, empty, (count, size) = (
            problem.space.box,
            problem.engine.empty,
            inequalities.params.shape,
        )
        total = len(box.axes) + inequalities.results.shape[1] // (1 + size + size**2)
        normals, active = empty((count, total, size)), empty((count, total), np.int64)
        return cls(inequalities, box, normals, active, empty((count,), np.int64))


def find_active(work: ActiveConstraints, items: Indices, first: int, count: int) -> int:
    if len(work.active[0]) > len(work.box.axes) and work.inequalities(items, first, count) != 0:
        return 1
    for k in range(first, first + count):
        _list_active(work, items[k])
    return 0


def _list_active(work: ActiveConstraints, i: int) -> None:
    point, expansion = work.inequalities.params[i], work.inequalities.results[i]
    box, normals, active = work.box, work.normals[i], work.active[i]
    size, n_bounds = len(point), len(box.axes)
    n_inequalities = len(active) - n_bounds
    for c in range(n_bounds):
        for j in range(size):
            normals[c, j] = box.signs[c] if j == box.axes[c] else 0.0
        active[c] = (point[box.axes[c]] - box.levels[c]) * box.signs[c] <= 0
    for c in range(n_inequalities):
        normal, total = normals[n_bounds + c], expansion[c]
        for j in range(size):
            normal[j] = expansion[n_inequalities + c * size + j]
            total += normal[j]
        movable = math.isfinite(total) and largest(normal) > 0
        active[n_bounds + c] = movable and abs(expansion[c]) <= ACTIVE_TOLERANCE
    work.counts[i] = 0
    for c in range(len(active)):
        work.counts[i] += active[c]
