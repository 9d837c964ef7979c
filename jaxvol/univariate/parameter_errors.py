"""The limits of a fit's standard errors.

Where the normal approximation fails, a Wald interval is widened or withheld. Where an estimate has
no standard error at all, a text says why.
"""

import numpy as np
from numpy.typing import NDArray

from jaxvol._util.status import has_estimates
from jaxvol._util.typing import Floats, Mask
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.models.model import Model

# The widening sets in over these standard errors of beta, as fractions of its distance from 1.
_ONSET, _LONGEST_DISTANCE = (0.25, 0.3), 0.2
# From simulations of 500 returns with t innovations, in which the sandwich is noisy.
_WIDENING, _MAX_WIDENING = 1.3, 2.5
# From simulations of symmetric returns, in which this gives the test of gamma its size.
_WIDENING_ON_A_BOUND = 2.0


def unidentified(fitted: FittedState) -> Mask:
    """Return series x parameter: the estimates that a flag shows to be far from normal."""
    model, flags = fitted.model, fitted.flags
    arma = [*model.mean.ar_names, *model.mean.ma_names, model.intercepts[0] or ""]
    affected = {"no_arch": list(model.variance.default_start), "cancelling_roots": arma}
    marked = np.zeros(fitted.estimates.params.shape, dtype=bool)
    for flag in affected.keys() & flags.keys():
        marked |= flags[flag].raised[:, None] & np.isin(model.param_names, affected[flag])
    return marked


def bound_error_factors(fitted: FittedState) -> Floats:
    """Return series x parameter: factors on the errors that a bound makes too small for a test.

    With one side of GJR's news held at zero, gamma carries the whole ARCH effect, and its error
    given that bound leaves out how little is known of the other side.
    """
    model, factors = fitted.model, np.ones(fitted.estimates.params.shape)
    for name, sides in model.extras.one_sided_bounds.items():
        held = fitted.estimates.at_bound[:, np.isin(fitted.bound_names, sides)].any(axis=1)
        factors[held, model.param_names.index(name)] = _WIDENING_ON_A_BOUND
    return factors


def margin_factors(
    model: Model, params: Floats, errors: Floats, quantile: float
) -> tuple[Floats, Floats]:
    """Return the factors on the lower and upper margins of Wald intervals.

    An imprecise beta that comes out too high has too small an error, and so do the omega and alpha
    that then come out too low. On that side each interval is one for ln(1 - beta), or for the log.
    """
    betas = np.array([p.role == "memory" for p in model.parameters])
    positive = np.array(
        [p.lower >= 0 and p.role in ("intercept", "news") for p in model.parameters]
    )
    with np.errstate(all="ignore"):
        relative = errors / np.where(betas, 1 - params, params)
        imprecision = np.fmax(relative, errors / _LONGEST_DISTANCE)[:, betas]
        logs = np.fmin(np.expm1(quantile * relative) / (quantile * relative), _MAX_WIDENING)
    weight = np.interp(np.nan_to_num(imprecision).max(axis=1, initial=0.0), _ONSET, (0, 1))[:, None]
    omega = positive & np.equal(model.param_names, model.intercepts[1] or "")
    both = np.where(betas | omega, _WIDENING, 1.0)
    below, above = (both * np.where(side, np.maximum(logs, 1), 1.0) for side in (betas, positive))
    return 1 + weight * (below - 1), 1 + weight * (above - 1)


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
        return "on a cusp or a bound" if bounds else "on a cusp"
    return "held by a bound" if bounds else "follows from fixed values"
