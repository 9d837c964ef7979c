"""Where the normal approximation to an estimate fails, and what then becomes of its interval."""

import numpy as np

from jaxvol._util.typing import Floats, Mask
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.models.model import Model

# The widening sets in over these standard errors of beta, as fractions of its distance from 1.
_ONSET, _LONGEST_DISTANCE = (0.25, 0.3), 0.2
# From simulations of 500 returns with t innovations, in which the sandwich is noisy.
_WIDENING_OF_BETA, _MAX_WIDENING = 1.3, 2.5


def unidentified(fitted: FittedState) -> Mask:
    """Return series x parameter: the estimates that a flag shows to be far from normal."""
    model, flags = fitted.model, fitted.flags
    arma = [name for name in model.param_names if name.startswith(("ar[", "ma[")) or name == "mu"]
    affected = {"no_arch": list(model.variance.default_start), "cancelling_roots": arma}
    found = np.zeros(fitted.estimates.params.shape, dtype=bool)
    for flag in affected.keys() & flags.keys():
        found |= flags[flag].raised[:, None] & np.isin(model.param_names, affected[flag])
    return found


def widening(
    model: Model, params: Floats, errors: Floats, quantile: float
) -> tuple[Floats, Floats]:
    """Return the factors on the lower and upper margins of Wald intervals.

    An imprecise beta that comes out too high has too small an error, and so do the omega and alpha
    that then come out too low. On that side each interval is one for ln(1 - beta), or for the log.
    """
    betas = np.array([name.startswith("beta[") for name in model.param_names])
    positive = np.array(
        [p.lower >= 0 and p.name.startswith(("omega", "alpha[")) for p in model.parameters]
    )
    with np.errstate(all="ignore"):
        relative = errors / np.where(betas, 1 - params, params)
        imprecision = np.fmax(relative, errors / _LONGEST_DISTANCE)[:, betas]
        logs = np.fmin(np.expm1(quantile * relative) / (quantile * relative), _MAX_WIDENING)
    weight = np.interp(np.nan_to_num(imprecision).max(axis=1, initial=0.0), _ONSET, (0, 1))[:, None]
    below = np.where(betas, _WIDENING_OF_BETA * np.maximum(logs, 1), 1.0)
    above = np.select([betas, positive], [_WIDENING_OF_BETA, np.maximum(logs, 1)], 1.0)
    return 1 + weight * (below - 1), 1 + weight * (above - 1)
