"""Which estimates have no standard error, and why."""

import numpy as np
from numpy.typing import NDArray

from jaxvol._util.status import has_estimates
from jaxvol._util.typing import Floats, Mask
from jaxvol.estimation.fitted_state import FittedState


def missing_error_reasons(fitted: FittedState, errors: Floats) -> NDArray[np.object_]:
    """Return for each series text such as "alpha[1]: on a bound; nu: fixed"."""
    texts, missing = np.full(len(errors), "", dtype=object), np.isnan(errors)
    estimator, estimates = fitted.estimator, fitted.estimates
    for series in np.flatnonzero(missing.any(axis=1)).tolist():
        if not has_estimates(estimates.status[series]) and missing[series].all():
            texts[series] = "all: not fitted"
        elif not estimator.n_estimated:
            texts[series] = "all: not estimated"
        else:
            by_reason: dict[str, list[str]] = {}
            for column in np.flatnonzero(missing[series]).tolist():
                reason = _reason(fitted, series, column, missing[series])
                by_reason.setdefault(reason, []).append(fitted.model.param_names[column])
            texts[series] = "; ".join(f"{', '.join(x)}: {why}" for why, x in by_reason.items())
    return texts


def _reason(fitted: FittedState, series: int, column: int, missing: Mask) -> str:
    estimator, estimates = fitted.estimator, fitted.estimates
    name, active = fitted.model.param_names[column], np.flatnonzero(estimates.at_bound[series])
    bounds = [fitted.bound_names[constraint] for constraint in active]
    if name in estimator.fixed:
        return "fixed"
    if name in estimator.first_step:
        return "calibrated in a first step"
    if any(bound.startswith(f"{name} at its") for bound in bounds):
        return "on a bound"
    if np.isfinite(estimates.covariances[series, 1, column, column]) and not missing.all():
        return "too few observations bear on it"
    if missing.all() and len(bounds) < estimator.n_free:
        return "the information matrix is singular"
    if fitted.flags["cusp"].raised[series]:
        return "on a cusp" + " or a bound" * bool(bounds)
    return "held by a bound" if bounds else "follows from fixed values"
