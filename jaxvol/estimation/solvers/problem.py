"""A batch of constrained minimisation problems, as the solvers see it, and its active constraints.

`Problem` is a model's likelihood on an engine. `BoxProblem` is any function within bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from jaxvol._util.small_linalg import largest
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.likelihood import Constants
from jaxvol.estimation.model_checks import is_kinked
from jaxvol.estimation.parameter_space import Box, Space, space_of
from jaxvol.estimation.solvers.projection import ACTIVE_TOLERANCE, VIOLATED, Region, projected
from jaxvol.models.model import Model
from jaxvol_kernels import (
    Engine,
    HostMemory,
    Order,
    Panel,
    Pointwise,
    SimdEngine,
    Subroutine,
    Totals,
)

# The curvature of a frozen coordinate.
RIGID = 1e30


Solver = Callable[["Problem", Floats], "Solution"]


class Solution(NamedTuple):
    """Where each search ended. `cost` is minus the log-likelihood."""

    point: Floats
    cost: Floats
    status: Indices
    iterations: Indices

    def copy(self) -> "Solution":
        return Solution._make(np.array(field, order="C") for field in self)

    def followed_by(self, other: "Solution") -> "Solution":
        pairs: list[Any] = list(zip(self, other, strict=True))
        return Solution(*map(np.concatenate, pairs))

    def take(self, rows: Indices) -> "Solution":
        fields: list[Any] = [field.take(rows, axis=0) for field in self]
        return Solution(*fields)


@dataclass(frozen=True)
class Problem:
    """Minimise minus the log-likelihood of each series in `panel`.

    `known` holds a local minimum found before for each series, or NaN. A solver may abandon a
    search that is heading there, with an infinite cost. The coordinates flagged in `frozen`, one
    row per series, get a zero gradient, so that they stay where they start. With `bhhh`, the outer
    product of the scores (OPG) replaces the Hessian, as in Berndt, Hall, Hall and Hausman (1974).
    """

    space: Space
    panel: Panel
    engine: Engine
    known: Floats | None = None
    frozen: Mask | None = None
    bhhh: bool = False

    def __len__(self) -> int:
        return len(self.panel)

    @property
    def model(self) -> Model:
        return self.space.likelihood.model

    @property
    def _order(self) -> Order:
        return Order.OUTER if self.bhhh else Order.HESSIAN

    def objective(self, points: Floats) -> Subroutine:
        return self.totals(points, self._order)

    @property
    def starts_in_float32(self) -> bool:
        return self.engine.starts_in_float32 and self.model._suits_float32 and self.frozen is None

    @property
    def non_smooth(self) -> bool:
        return is_kinked(self.model)

    def region(self, points: Floats) -> Region:
        return Region.of(
            points, self.panel, self.space.slack_expansion, self.space.bounds, self.engine
        )

    def pointwise(self, function: Pointwise, points: Floats) -> Subroutine:
        """Return a function of each point and its series' constants, with room for its results."""
        results = self.engine.empty((len(self), function.width))
        return Subroutine(function, points, self.panel, results)

    def totals(self, points: Floats, order: Order, *, in_float32: bool = False) -> Subroutine:
        """Return the log-likelihood and its derivatives likewise, packed as `Totals` are."""
        results = self.engine.empty((len(self), order.width(points.shape[1])))
        return Subroutine((self.space.likelihood, order), points, self.panel, results, in_float32)

    def of_model(self, model: Model, zeros: tuple[str, ...] = ()) -> "Problem":
        """Return the problem of another model with the same mean.

        Nothing but the `zeros` is fixed in it, unless the variance is calibrated.
        """
        fixed = self.space.likelihood.fixed
        kept = [
            name
            for name in fixed
            if model.extras.first_step_parameters and name in model.param_names
        ]
        likelihood = replace(self.space.likelihood, model=model, fixed=(*kept, *zeros))
        values = self.constants.fixed[:, [fixed.index(name) for name in kept]]
        constants = self.constants._replace(fixed=np.pad(values, ((0, 0), (0, len(zeros)))))
        space = space_of(likelihood, self.space.constraints, False)
        return Problem(space, self.panel.with_constants(constants.packed()), self.engine)

    @property
    def constants(self) -> Constants:
        return Constants.of(self.model, self.panel.constants)

    def take(self, series: Indices) -> "Problem":
        known = None if self.known is None else self.known[series]
        frozen = None if self.frozen is None else self.frozen[series]
        return Problem(self.space, self.panel.take(series), self.engine, known, frozen, self.bhhh)

    def invertible_only(self) -> Self:
        return replace(self, space=space_of(self.space.likelihood, self.space.constraints, True))

    def cost(self, points: Floats) -> Floats:
        """Return minus the log-likelihood, or infinity where that is not finite."""
        value = self.engine.totals(self.space.likelihood, points, self.panel, Order.VALUE).value
        return np.where(np.isfinite(value), -value, np.inf)

    def loglik_expansion(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, with the gradient and the Hessian that a search follows."""
        totals = self.engine.totals(self.space.likelihood, points, self.panel, self._order)
        value, gradient, hessian, scores = totals
        if self.bhhh:
            hessian = -scores
        if self.frozen is not None:
            gradient = np.where(self.frozen, 0.0, gradient)
            either = self.frozen[:, :, None] | self.frozen[:, None, :]
            hessian = np.where(either, -RIGID * np.eye(points.shape[1]), hessian)
        return value, gradient, hessian

    def feasible(self, points: Floats) -> Mask:
        slack = self.space.slack(points, self.panel.constants).value
        return np.all(np.hstack([slack >= VIOLATED, np.isfinite(points)]), axis=1)

    def project(self, points: Floats) -> Floats:
        """Return feasible points near these, or NaN where none was found."""
        points, slack = np.array(points, float, order="C"), self.space.slack_expansion
        return projected(Region.of(points, self.panel, slack, self.space.bounds, HostMemory()))


# Which constraints are active at a point: the finite bounds, and then the inequalities.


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


# Searches within bounds, of a log-likelihood that a Python function evaluates.


@dataclass(frozen=True)
class BoxProblem:
    """`count` searches of one function, which gives the value, gradient and Hessian at points."""

    totals: Callable[[Floats], Totals]
    count: int
    lower: Floats
    upper: Floats
    engine = SimdEngine(1)
    bhhh = non_smooth = starts_in_float32 = False
    known = frozen = None

    @property
    def panel(self) -> Panel:
        return Panel.packed(np.empty((0, 1)), np.zeros(self.count, dtype=np.int64))

    def take(self, series: Indices) -> Self:
        return self

    def region(self, points: Floats) -> Region:
        slack, bounds = _unconstrained(len(self.lower)), (self.lower, self.upper)
        return Region.of(points, self.panel, slack, bounds, self.engine)

    def objective(self, points: Floats) -> Subroutine:
        results = np.empty((len(points), Order.HESSIAN.width(len(self.lower))))

        def fill(items: Indices) -> None:
            results[items] = self.totals(points[items]).packed()

        return Subroutine(fill, points, self.panel, results)


@cache
def _unconstrained(size: int) -> Pointwise:
    return Pointwise(lambda *_: [], size, 0, order=2, key="unconstrained")
