"""The expected Hessian of a non-smooth likelihood, from secants of its gradient.

Where a residual of zero is a kink or a cusp, the few residuals nearest zero decide the observed
Hessian in the mean's parameters. A difference of gradients across many residuals averages them
out, as in Powell's (1991) estimator for quantile regression.
"""

import numpy as np

from jaxvol._util.linalg import diagonal_scale, outer
from jaxvol._util.typing import Floats
from jaxvol.estimation.likelihood import ResidualSum
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.estimation.solvers.starts import typical_size
from jaxvol_kernels import Order

_LEAST_EIGENVALUE = 1e-8


def secant_matrices(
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
    found = problem.engine.totals(likelihood, beside.reshape(len(panel), -1), panel, Order.OUTER)

    gradients = found.gradient.reshape(beside.shape)
    rows = np.linalg.solve(steps, (gradients[:, 0] - gradients[:, 1]) / 2)
    secant = hessian.copy()
    secant[:, located], secant[:, :, located] = rows, rows.mT
    scores = found.scores.reshape(count, 2 * size, *hessian.shape[1:])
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
