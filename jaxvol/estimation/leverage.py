"""Standard errors for coefficients that a few observations decide, such as a one-day dummy's.

The fit leaves those observations no residual, so the sandwich finds no variance in them
(Chesher and Jewitt, 1987).
"""

import numpy as np

from jaxvol._util.typing import Floats, Mask
from jaxvol.estimation.solvers.problem import Problem
from jaxvol_kernels.panel import packed_offsets

# Effective numbers of observations.
_FEW_FOR_A_MEAN = 30
_FEW_FOR_A_VARIANCE, _TOO_FEW_FOR_A_VARIANCE = 100, 2.5


def least_variances(problem: Problem, points: Floats, by_hessian: Floats) -> Floats:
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
