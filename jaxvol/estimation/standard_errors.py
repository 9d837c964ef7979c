"""The likelihood at the estimates, with the derivatives that give their standard errors.

Two cases need more than the exact derivatives: a non-smooth likelihood takes its Hessian from
secants, and a coefficient that a few observations decide gets a floor on its variance.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import diagonal_scale, outer
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.covariances import Derivatives, covariances
from jaxvol.estimation.likelihood import ResidualSum
from jaxvol.estimation.model_checks import has_undeclared_kink, is_kinked
from jaxvol.estimation.solvers.problem import ActiveConstraints, Problem, find_active
from jaxvol.estimation.solvers.starts import typical_size
from jaxvol_kernels import Batch, Order, Pointwise, Subroutine
from jaxvol_kernels.panel import packed_offsets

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
    derivatives, n_params, size = (
        work.derivatives,
        len(work.params[i]),
        len(work.natural.results[i]),
    )
    is_sound = math.isfinite(totals[0])
    for p in range(n_params):
        is_sound = is_sound and math.isfinite(expansion[p])
    work.loglik[i] = totals[0] if is_sound else math.nan
    for p in range(n_params):
        work.params[i, p] = expansion[p] if is_sound else math.nan
        for j in range(size):
            derivatives.jacobian[i, p, j] = expansion[n_params + p * size + j]
    for j in range(len(derivatives.hessian[i])):
        for k in range(size):
            derivatives.hessian[i, j, k] = totals[1 + size + j * size + k]
            derivatives.scores[i, j, k] = totals[1 + size + (size + j) * size + k]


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
        floors = _least_variances(problem, np.asarray(at.natural.results), by_hessian)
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
    smoothed, points = (
        Derivatives._make(map(np.asarray, at.derivatives)),
        np.asarray(at.natural.results),
    )
    for half_width in _HALF_WIDTHS:
        if not len(rows):
            break
        some = problem.take(rows), points[rows], smoothed.hessian[rows]
        smoothed.hessian[rows], beside = _secant_matrices(*some, half_width)
        smoothed.scores[rows[among_cusps[rows]]] = beside[among_cusps[rows]]
        theirs = Derivatives._make(field[rows] for field in smoothed)
        rows = rows[np.asarray(covariances(theirs, engine).definite) == 0]
    return smoothed, on_cusp


def _floored(matrices: Floats, floors: Floats) -> Floats:
    diagonal = np.einsum("nii->ni", matrices)
    np.maximum(diagonal, floors, out=diagonal)
    matrices[np.isnan(outer(floors, floors))] = np.nan
    return matrices


# The expected Hessian of a non-smooth likelihood, from secants of its gradient.
#
# Where a residual of zero is a kink or a cusp, the few residuals nearest zero decide the observed
# Hessian in the mean's parameters. A difference of gradients across many residuals averages them
# out, as in Powell's (1991) estimator for quantile regression.

_LEAST_EIGENVALUE = 1e-8


def _secant_matrices(
    problem: Problem, points: Floats, hessian: Floats, half_width: float
) -> tuple[Floats, Floats]:
    """Return the Hessian with secants for the location parameters, and the OPG beside the point.

    `half_width` is in least-squares standard errors.
    """
    model, likelihood = problem.model, problem.space.likelihood
    of_mean = [parameter.name for parameter in model.mean.parameters]
    free = [parameter.name for parameter in likelihood.free]
    locations = *of_mean, *model.names_in_role("shift")
    located = [i for i, name in enumerate(free) if name in locations]
    if not located:
        return hessian, problem.engine.totals(likelihood, points, problem.panel, Order.OUTER).scores
    steps = half_width * _steps(problem, points, [free[i] for i in located])
    count, size = len(points), len(located)
    beside = np.tile(points[:, None, None], (1, 2, size, 1))
    beside[..., located] += np.stack([steps, -steps], axis=1)
    panel = problem.panel.take(np.arange(count).repeat(2 * size))
    totals = problem.engine.totals(likelihood, beside.reshape(len(panel), -1), panel, Order.OUTER)

    gradients = totals.gradient.reshape(beside.shape)
    rows = np.linalg.solve(steps, (gradients[:, 0] - gradients[:, 1]) / 2)
    secant = hessian.copy()
    secant[:, located], secant[:, :, located] = rows, rows.mT
    scores = totals.scores.reshape(count, 2 * size, *hessian.shape[1:])
    # A point that lies near another cusp has outsize scores.
    with np.errstate(all="ignore"):
        sizes = np.log(scores.diagonal(axis1=2, axis2=3)[..., located]).sum(axis=2)
    smoothest = np.nan_to_num(sizes, nan=np.inf).argmin(axis=1)
    return (secant + secant.mT) / 2, scores[np.arange(count), smoothest]


def _steps(problem: Problem, points: Floats, names: list[str]) -> Floats:
    """Return series x step x parameter: the regressors' principal axes, one error long."""
    mean, panel = problem.model.mean, problem.panel
    products = panel.lengths[:, None, None] * np.eye(len(names))
    linear = [p.name for p in mean.changed(in_mean=None).parameters]
    if shared := [linear.index(name) for name in names if name in linear]:
        values = problem.space.standardised(points, panel.constants).value[
            :, : len(mean.parameters)
        ]
        # The scores of the absolute residuals are the regressors, but for their sign.
        totals = problem.engine.totals(ResidualSum(mean, 1), values.copy(), panel, Order.OUTER)
        products[:, : len(shared), : len(shared)] = totals.scores[:, shared][:, :, shared]
    products = np.nan_to_num(products, posinf=0.0, neginf=0.0)
    scale = diagonal_scale(products)
    sizes, axes = np.linalg.eigh(products / outer(scale, scale))
    steps = axes.mT / np.sqrt(np.maximum(sizes, _LEAST_EIGENVALUE))[:, :, None] / scale[:, None]
    return typical_size(problem)[:, None, None] * steps


# Standard errors for coefficients that a few observations decide, such as a one-day dummy's.
#
# The fit leaves those observations no residual, so the sandwich finds no variance in them (Chesher
# and Jewitt, 1987).

# Effective numbers of observations.
_FEW_FOR_A_MEAN = 30
_FEW_FOR_A_VARIANCE, _TOO_FEW_FOR_A_VARIANCE = 100, 2.5


def _least_variances(problem: Problem, points: Floats, by_hessian: Floats) -> Floats:
    """Return series x parameter: a floor for each estimate's variance, in the user's units.

    For a mean's regressor with few observations it is the variance under weighted least squares.
    For a variance's it is that `by_hessian`, or NaN if the estimate is far from normal.
    """
    model, panel = problem.model, problem.panel.on_host()
    floors, count = np.zeros((len(points), len(model.parameters))), len(model.mean.regressors)
    of_mean = [model.param_names.index(name) for name in model.mean.regressors]
    of_variance = [model.param_names.index(name) for name in model.omega_slopes]
    variances = problem.engine.paths(problem.space.likelihood, points, problem.panel).outputs[:, 2]
    scales = problem.constants.scale[:, 0]
    for series, first in enumerate(packed_offsets(panel.lengths)):
        length = panel.lengths[series]
        x = panel.rows[panel.offsets[series] :][:length, 1 : 1 + model.n_regressors]
        h = variances[first : first + length]
        if not np.all((h > 0) & np.isfinite(h)):
            continue
        if count:
            weights = _weights(x[:, :count], model.mean.intercept, h**-0.5)
            few = _rests_on_few(weights, _FEW_FOR_A_MEAN)
            floors[series, of_mean] = np.where(
                few, np.sum(weights**2, axis=1) * scales[series] ** 2, 0.0
            )
        if of_variance:
            weights = _weights(x[:, count:], True, 1 / h)
            cases = [
                _rests_on_few(weights, n) for n in (_TOO_FEW_FOR_A_VARIANCE, _FEW_FOR_A_VARIANCE)
            ]
            least = np.nan_to_num(by_hessian[series, of_variance])
            floors[series, of_variance] = np.select(cases, [np.nan, least])
    return floors


def _weights(x: Floats, intercept: bool, precision: Floats) -> Floats:
    """Return regressor x time: each observation's weight in the least-squares coefficient."""
    design = np.column_stack([x, np.ones((len(x), int(intercept)))]) * precision[:, None]
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    return (np.linalg.pinv(design / norms) / norms[:, None])[: x.shape[1]]


def _rests_on_few(weights: Floats, few: float) -> Mask:
    """Compare Satterthwaite's effective number of observations with `few`, and with all."""
    limit = min(few, weights.shape[1] / 10)
    return np.sum(weights**2, axis=1) ** 2 < limit * np.sum(weights**4, axis=1)
