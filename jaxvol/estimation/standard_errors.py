"""The likelihood at the estimates, with the derivatives that give their standard errors."""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import outer
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.covariances import Derivatives, covariances
from jaxvol.estimation.leverage import least_variances
from jaxvol.estimation.model_checks import has_undeclared_kink, is_kinked
from jaxvol.estimation.secant_hessian import secant_matrices
from jaxvol.estimation.solvers.active_constraints import ActiveConstraints, find_active
from jaxvol.estimation.solvers.problem import Problem
from jaxvol_kernels import Batch, Order, Pointwise, Subroutine

# Of the secants. On a curved ridge, such as cancelling roots make, a wide one may not be definite.
_HALF_WIDTHS = (3.0, 1.0, 0.3, 0.03)


class Evaluation(NamedTuple):
    """What a compiled program finds at one point for each series, in the engine's memory.

    Attributes:
        natural: Turns the points into free parameters, at which all else is evaluated.
        params: In the user's units, or NaN unless they and the likelihood are finite.
        loglik: Likewise, for the standardised series.
        derivatives: Without the Hessian and the scores, unless the totals have them.
    """

    natural: Subroutine
    totals: Subroutine
    in_user_units: Subroutine
    constraints: ActiveConstraints
    params: Floats
    loglik: Floats
    derivatives: Derivatives
    items: Indices


def evaluate_at(
    problem: Problem, points: Floats, to_natural: Pointwise, order: Order
) -> Evaluation:
    """The problem's series must rise in length."""
    empty, space, (count, size) = problem.engine.empty, problem.space, points.shape
    natural = problem.pointwise(to_natural, np.ascontiguousarray(points))
    slack = problem.pointwise(space.slack_expansion, natural.results)
    constraints, n_params = ActiveConstraints.of(problem, slack), len(problem.model.parameters)
    square = count, size * (order == Order.SCORES), size
    jacobian = empty((count, n_params, size))
    work = Evaluation(
        natural=natural,
        totals=problem.totals(natural.results, order),
        in_user_units=problem.pointwise(space.to_user_units, natural.results),
        constraints=constraints,
        params=empty((count, n_params)),
        loglik=empty((count,)),
        derivatives=Derivatives(
            empty(square), empty(square), constraints.normals, constraints.active, jacobian
        ),
        items=np.arange(count),
    )
    problem.engine.run(Batch(_evaluate, work, problem.panel.lengths))
    return work


def _evaluate(work: Evaluation, first: int, stop: int) -> int:
    items, count = work.items, stop - first
    if work.natural(items, first, count) != 0 or work.totals(items, first, count) != 0:
        return 1
    if work.in_user_units(items, first, count) != 0:
        return 1
    for i in range(first, stop):
        _unpack(work, i)
    return find_active(work.constraints, items, first, count)


def _unpack(work: Evaluation, i: int) -> None:
    totals, expansion = work.totals.results[i], work.in_user_units.results[i]
    found, n_params, size = work.derivatives, len(work.params[i]), len(work.natural.results[i])
    is_sound = math.isfinite(totals[0])
    for p in range(n_params):
        is_sound = is_sound and math.isfinite(expansion[p])
    work.loglik[i] = totals[0] if is_sound else math.nan
    for p in range(n_params):
        work.params[i, p] = expansion[p] if is_sound else math.nan
        for j in range(size):
            found.jacobian[i, p, j] = expansion[n_params + p * size + j]
    for j in range(len(found.hessian[i])):
        for k in range(size):
            found.hessian[i, j, k] = totals[1 + size + j * size + k]
            found.scores[i, j, k] = totals[1 + size + (size + j) * size + k]


def covariances_at(
    problem: Problem, at: Evaluation, maximum: Mask, places: Indices, n_places: int
) -> tuple[Floats, Mask]:
    """Return the covariances in the user's units, and which estimates sit on a cusp.

    `maximum` marks the points that are estimates. The places are as in `covariances`, and the
    matrices may be left in the engine's memory.
    """
    model, derivatives, on_cusp = problem.model, at.derivatives, np.zeros_like(maximum)
    if is_kinked(model):
        derivatives, on_cusp = _smoothed(problem, at, maximum)
    if model.has_prior:
        derivatives = _with_prior(problem, np.asarray(at.natural.results), derivatives)
    non_smooth = on_cusp if is_kinked(model) else None
    matrices = covariances(derivatives, problem.engine, non_smooth, places, n_places).matrices
    if model.n_regressors and model.variance.n_components == 1:
        matrices, placed = np.asarray(matrices), places >= 0
        by_hessian = matrices[places, 1].diagonal(axis1=1, axis2=2)
        floors = least_variances(problem, np.asarray(at.natural.results), by_hessian)
        matrices[places[placed], 0] = _floored(matrices[places[placed], 0], floors[placed])
    return matrices, on_cusp


def _with_prior(problem: Problem, points: Floats, derivatives: Derivatives) -> Derivatives:
    """Add the prior's curvature to both estimates of the information, as if it were data."""
    curvature = problem.space.log_prior(points, problem.panel.constants).hessian[:, 0]
    hessian, scores = np.asarray(derivatives.hessian), np.asarray(derivatives.scores)
    return derivatives._replace(hessian=hessian + curvature, scores=scores - curvature)


def _smoothed(problem: Problem, at: Evaluation, maximum: Mask) -> tuple[Derivatives, Mask]:
    """Replace erratic Hessians by secants, and find the estimates that sit on a cusp."""
    model, engine = problem.model, problem.engine
    on_cusp = np.asarray(covariances(at.derivatives, engine, maximum).on_cusp) == 1
    named = dict(zip(model.param_names, np.asarray(at.params).T, strict=True))
    among_cusps = on_cusp | (maximum & model.extras.needs_secant_hessian(named))
    rough_density = has_undeclared_kink(model) | model.dist.needs_secant_hessian(named)
    rows = np.flatnonzero(among_cusps | (maximum & rough_density))
    if not len(rows):
        return at.derivatives, on_cusp
    found, points = (
        Derivatives._make(map(np.asarray, at.derivatives)),
        np.asarray(at.natural.results),
    )
    for half_width in _HALF_WIDTHS:
        if not len(rows):
            break
        some = problem.take(rows), points[rows], found.hessian[rows]
        found.hessian[rows], beside = secant_matrices(*some, half_width)
        found.scores[rows[among_cusps[rows]]] = beside[among_cusps[rows]]
        theirs = Derivatives._make(field[rows] for field in found)
        rows = rows[np.asarray(covariances(theirs, engine).definite) == 0]
    return found, on_cusp


def _floored(matrices: Floats, floors: Floats) -> Floats:
    diagonal = np.einsum("nii->ni", matrices)
    np.maximum(diagonal, floors, out=diagonal)
    matrices[np.isnan(outer(floors, floors))] = np.nan
    return matrices
