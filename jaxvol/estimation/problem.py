"""A batch of constrained minimisations, as the solvers see it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxvol.estimation.likelihood import Constants, ResidualSum
from jaxvol.estimation.linalg import dot
from jaxvol.estimation.space import Space, space_of
from jaxvol.estimation.status import Statuses
from jaxvol.models.model import Model
from jaxvol_kernels import Engine, Order, Panel, Totals
from jaxvol_kernels.panel import Flags, Floats, Indices

# A condition with less slack than this holds with equality.
TOUCHING = 1e-10
VIOLATED = -1e-12
_PROJECTIONS = 60
_RIGID = 1e30


class Walls(NamedTuple):
    """The constraints at a point, batch x wall (x coordinate): finite bounds, then conditions."""

    normals: Floats
    touching: Flags


Solver = Callable[["Problem", Floats], "Solution"]


class Solution(NamedTuple):
    """Where each search ended. `cost` is minus the log-likelihood."""

    point: Floats
    cost: Floats
    status: Statuses
    passes: Indices

    def copy(self) -> "Solution":
        return self.take(np.arange(len(self.cost)))

    def followed_by(self, other: "Solution") -> "Solution":
        pairs: list[Any] = list(zip(self, other, strict=True))
        return Solution(*map(np.concatenate, pairs))

    def take(self, rows: Indices) -> "Solution":
        return Solution(self.point[rows], self.cost[rows], self.status[rows], self.passes[rows])


@dataclass(frozen=True)
class Problem:
    """Minimise minus the log-likelihood of each series in `panel`.

    `known` holds a minimum found before for each series, or NaN. A solver may give up a search
    that is heading there, with an infinite cost. The coordinates flagged in `held`, one row a
    series, are given no slope, so that they stay where they start. If it is `approximate`, the
    scores' outer product stands in for the Hessian.
    """

    space: Space
    panel: Panel
    engine: Engine
    known: Floats | None = None
    held: Flags | None = None
    approximate: bool = False

    def __len__(self) -> int:
        return len(self.panel)

    @property
    def model(self) -> Model:
        return self.space.likelihood.model

    def of_model(self, model: Model, zeros: tuple[str, ...] = ()) -> "Problem":
        """Return the problem of another model with the same mean.

        Nothing but the `zeros` is fixed in it, unless the variance is calibrated.
        """
        fixed = self.space.likelihood.fixed
        kept = [name for name in fixed if model.variance.calibrated and name in model.param_names]
        likelihood = replace(self.space.likelihood, model=model, fixed=(*kept, *zeros))
        shared = self.panel.constants.shape[1] - len(fixed)
        columns = [*range(shared), *(shared + fixed.index(name) for name in kept)]
        constants = np.pad(self.panel.constants[:, columns], ((0, 0), (0, len(zeros))))
        space = space_of(likelihood, self.space.constraints, False)
        return Problem(space, replace(self.panel, constants=constants), self.engine)

    @property
    def least_squares(self) -> Floats:
        """Estimates of the mean's linear terms."""
        return Constants.split(self.model, self.panel.constants.T).least_squares.T

    @property
    def scale(self) -> Floats:
        """What each series was divided by."""
        return Constants.split(self.model, self.panel.constants.T).rest[0]

    def residual_moment(self, power: int) -> Floats:
        """Return the mean of `|residual|^power`, for the least-squares residuals."""
        total = ResidualSum(self.model.mean.linear, power)
        sums = self.engine.totals(total, self.least_squares, self.panel, Order.VALUE).value
        return sums / self.panel.lengths

    def take(self, series: Indices) -> "Problem":
        known = None if self.known is None else self.known[series]
        held = None if self.held is None else self.held[series]
        return Problem(
            self.space, self.panel.take(series), self.engine, known, held, self.approximate
        )

    def stabilised(self) -> Self:
        return replace(self, space=space_of(self.space.likelihood, self.space.constraints, True))

    def cost(self, points: Floats, order: Order) -> Totals:
        """Return the cost and its derivatives. Where any is not finite, the cost is infinite."""
        cheaply = self.approximate and order == Order.HESSIAN
        value, gradient, hessian, scores = self.engine.totals(
            self.space.likelihood, points, self.panel, Order.OUTER if cheaply else order
        )
        if cheaply:
            hessian = -scores
        if self.held is not None and order >= Order.HESSIAN:
            gradient = np.where(self.held, 0.0, gradient)
            either = self.held[:, :, None] | self.held[:, None, :]
            hessian = np.where(either, -_RIGID * np.eye(points.shape[1]), hessian)
        parts = value[:, None], gradient, hessian.reshape(len(value), math.prod(hessian.shape[1:]))
        sound = np.isfinite(np.concatenate(parts, axis=1)).all(axis=1)
        return Totals(np.where(sound, -value, np.inf), -gradient, -hessian, scores)

    def walls(self, points: Floats) -> Walls:
        lower, upper = self.space.bounds
        below, above = np.isfinite(lower), np.isfinite(upper)
        axes = np.eye(points.shape[1])
        box_normals = np.tile(np.vstack([axes[below], -axes[above]]), (len(points), 1, 1))
        box_slack = np.hstack([(points - lower)[:, below], (upper - points)[:, above]])
        slack, normals, _ = self.space.slack_expansion(points, self.panel.constants)
        movable = normals.any(axis=2) & np.isfinite(slack + normals.sum(axis=2))
        normals[~movable] = 0.0
        return Walls(
            np.concatenate([box_normals, normals], axis=1),
            np.hstack([box_slack <= 0, movable & (np.abs(slack) <= TOUCHING)]),
        )

    def feasible(self, points: Floats) -> Flags:
        slack = self.space.slack(points, self.panel.constants).value
        return np.all(np.hstack([slack >= VIOLATED, np.isfinite(points)]), axis=1)

    def project(self, points: Floats) -> Floats:
        """Return feasible points near these, or NaN where none was found."""
        lower, upper = self.space.bounds
        points = np.clip(points, lower, upper)
        rows = np.arange(len(points))
        for _ in range(_PROJECTIONS):
            slack = self.space.slack(points[rows], self.panel.constants[rows]).value
            rows = rows[(slack < VIOLATED).any(axis=1)]
            if not len(rows):
                return points
            at = points[rows]
            slack, normals, _ = self.space.slack_expansion(at, self.panel.constants[rows])
            worst = np.arange(len(rows)), np.nan_to_num(slack).argmin(axis=1)
            slack, normal = slack[worst], normals[worst]
            normal[((at <= lower) & (normal < 0)) | ((at >= upper) & (normal > 0))] = 0
            with np.errstate(all="ignore"):
                moved = at - normal * (slack / dot(normal, normal))[:, None]
            points[rows] = np.clip(moved, lower, upper)
        points[rows] = np.nan
        return points
