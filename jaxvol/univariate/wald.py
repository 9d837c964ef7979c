"""Where the normal approximation to an estimate fails, and what then becomes of its interval."""

import numpy as np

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
    found = np.zeros(fitted.estimates.params.shape, dtype=bool)
    for flag in affected.keys() & flags.keys():
        found |= flags[flag].raised[:, None] & np.isin(model.param_names, affected[flag])
    return found


def inflation(fitted: FittedState) -> Floats:
    """Return series x parameter: factors on the errors that a bound makes too small for a test.

    With one side of GJR's news held at zero, gamma carries the whole ARCH effect, and its error
    given that bound leaves out how little is known of the other side.
    """
    model, factors = fitted.model, np.ones(fitted.estimates.params.shape)
    for name, sides in model.extras.one_sided_bounds.items():
        held = fitted.estimates.at_bound[:, np.isin(fitted.bound_names, sides)].any(axis=1)
        factors[held, model.param_names.index(name)] = _WIDENING_ON_A_BOUND
    return factors


def widening(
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
    both = np.where(
        betas | (positive & np.equal(model.param_names, model.intercepts[1] or "")), _WIDENING, 1.0
    )
    below, above = (both * np.where(side, np.maximum(logs, 1), 1.0) for side in (betas, positive))
    return 1 + weight * (below - 1), 1 + weight * (above - 1)
