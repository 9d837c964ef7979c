"""The Newton step within linear constraints, for a batch."""

from typing import NamedTuple

import numpy as np

from jaxvol.estimation.linalg import (
    diagonal_scale,
    dot,
    invert_definite,
    null_projector,
    outer,
    restrict,
    solve_semidefinite,
    times,
)
from jaxvol.estimation.problem import Walls
from jaxvol_kernels.panel import Flags, Floats

_FLATTEST = 1e-8
_PARALLEL = 1e-12


class Step(NamedTuple):
    """A feasible move, the fall in cost that the model expects of it, and if that is convex."""

    move: Floats
    gain: Floats
    convex: Flags


def newton_step(gradient: Floats, hessian: Floats, walls: Walls) -> Step:
    """Minimise the quadratic model along the walls that the gradient presses against.

    A step that meets another wall bends and slides along it. Negative curvature is reversed and
    doubled, so that the step moves away from a saddle, but not far.
    """
    scale = diagonal_scale(hessian)
    gradient, hessian = gradient / scale, hessian / outer(scale, scale)
    normals = walls.normals / scale[:, None, :]
    lengths = np.sqrt(np.einsum("nwi,nwi->nw", normals, normals))
    lengths[lengths == 0] = 1.0
    normals /= lengths[:, :, None]
    held = np.zeros_like(walls.touching)

    at_wall = np.flatnonzero(walls.touching.any(axis=1))
    if len(at_wall):
        pressure = _multipliers(gradient[at_wall], normals[at_wall], walls.touching[at_wall])
        held[at_wall] = pressure > 0
        if walls.curvature.any():
            weights = (np.maximum(pressure, 0) / lengths[at_wall])[:, -walls.curvature.shape[1] :]
            bending = np.einsum("nw,nwij->nij", weights, walls.curvature[at_wall])
            hessian[at_wall] -= bending / outer(scale[at_wall], scale[at_wall])
        free = null_projector(normals[at_wall], held[at_wall])
        hessian[at_wall] = free @ hessian[at_wall] @ free + (np.eye(scale.shape[1]) - free)
    inverse, convex = _definite_inverse(hessian)
    if len(at_wall):
        inverse[at_wall] = free @ inverse[at_wall] @ free

    move, gain = _slide(gradient, inverse, normals, np.maximum(walls.slack, 0) / lengths, held)
    return Step(move / scale, gain, convex)


def _multipliers(gradient: Floats, normals: Floats, touching: Flags) -> Floats:
    """Return how hard the gradient presses against each wall, by least squares."""
    normals = normals * touching[:, :, None]
    ridge = np.where(touching, 1e-11, 1.0)[:, :, None] * np.eye(touching.shape[1])
    gram = normals @ normals.transpose(0, 2, 1) + ridge
    return solve_semidefinite(gram, times(normals, gradient))


def _definite_inverse(hessian: Floats) -> tuple[Floats, Flags]:
    inverse, convex = invert_definite(hessian)
    if not convex.all():
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian[~convex], posinf=0, neginf=0))
        values = np.maximum(np.maximum(values, -2 * values), _FLATTEST)
        inverse[~convex] = (vectors / values[:, None, :]) @ vectors.transpose(0, 2, 1)
    return inverse, convex


def _slide(
    gradient: Floats, inverse: Floats, normals: Floats, slack: Floats, held: Flags
) -> tuple[Floats, Floats]:
    """Head for the model's minimum; at each wall on the way, for the minimum along that wall."""
    move, gain = np.zeros_like(gradient), np.zeros(len(gradient))
    rows = np.arange(len(gradient))
    for _ in range(gradient.shape[1] + 1):
        direction = -times(inverse, gradient)
        approach = -times(normals, direction)
        heading_in = ~held & (approach > _PARALLEL * np.abs(direction).max(axis=1, keepdims=True))
        room = np.where(heading_in, slack / np.where(heading_in, approach, 1.0), np.inf)
        share = room.min(axis=1, initial=1.0)
        move[rows] += share[:, None] * direction
        gain[rows] -= share * (1 - share / 2) * dot(gradient, direction)
        stopped = np.flatnonzero(share < 1)
        if not len(stopped):
            break
        wall, share = room[stopped].argmin(axis=1), share[stopped, None]
        inverse = restrict(inverse[stopped], normals[stopped, wall])
        held[stopped, wall] = True
        slack = np.maximum(slack[stopped] - share * approach[stopped], 0)
        gradient = (1 - share) * gradient[stopped]
        rows, normals, held = rows[stopped], normals[stopped], held[stopped]
    return move, gain
