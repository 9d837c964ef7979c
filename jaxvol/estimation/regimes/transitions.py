"""The fitted transition matrix, and the flags of regimes that mean little."""

import numpy as np

from jaxvol._util.typing import Floats, Mask
from jaxvol.estimation.estimates import Estimates
from jaxvol.models.parameters import Parameter
from jaxvol.models.regimes.chain import Independent
from jaxvol.models.regimes.model import RegimeModel


def transition_matrices(model: RegimeModel, params: Floats) -> Floats:
    """Return series x from x to."""
    named = dict(zip(model.param_names, params.T, strict=True))
    return np.array(model.variance.chain.matrix(named)).transpose(2, 0, 1)


def raised_flags(model: RegimeModel, estimates: Estimates) -> dict[str, Mask]:
    """Return which fits are "flipping", and which "weak"."""
    stays = np.diagonal(transition_matrices(model, estimates.params), axis1=1, axis2=2)
    extra = _n_free(model.parameters) - _n_free(model.single.parameters)
    # SWARCH has leverage at its first lag alone, and so has the fit with equal regimes.
    extra += len(model.lacking)
    return {
        "flipping": (stays.min(axis=1) < 0.5) & (not isinstance(model.variance.chain, Independent)),
        "weak": np.isfinite(estimates.loglik_over_single_regime)
        & (2 * estimates.loglik_over_single_regime < extra * np.log(np.maximum(estimates.nobs, 1))),
    }


def _n_free(parameters: tuple[Parameter, ...]) -> int:
    return sum(not parameter.derived for parameter in parameters)
