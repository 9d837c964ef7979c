"""Checking what a user's own variance says of its parameters' units."""

from typing import Any

import numpy as np

from jaxvol.estimation.batched_formulas import evaluate
from jaxvol.models.identity import is_built_in
from jaxvol.models.model import Model
from jaxvol.models.observation import observed
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Presample

_PROBE_SCALE = 7.0
_PROBE_RESIDUALS = (-1.3, 0.6, 2.1)


def require_right_units(model: Model) -> None:
    """Raise if scaling the data and the parameters together does not scale the variance.

    Fits run on standardised data, so wrong units would give wrong estimates in silence.
    """
    variance = model.variance
    if not model.scalable or is_built_in(variance):
        return

    def after_probe(params: Params, scale: float) -> Scalar:
        params = model.prepared(model.rescale(params, scale))
        state = variance.initial(params, model.dist, Presample(scale**2, "backcast"))
        total = 0.0
        for residual in _PROBE_RESIDUALS:
            # Inputs keep their own units when the returns are scaled.
            inputs: Any = (abs(residual),) * len(variance.inputs) or (0.0,)
            state, density = observed(variance, params, state, scale * residual, inputs)
            total += 0.0 if density is None else density
        return variance.variance(params, state) / scale**2 + total

    start = model.dist.starts()[0] | variance.starts()[0][0]
    # Nudged, since a parameter that starts at zero would hide its units.
    point = np.array([[start.get(name, 0.0) + 1e-3 for name in model.param_names]])
    plain, scaled = evaluate(
        model, "units", lambda p: [after_probe(p, 1.0), after_probe(p, _PROBE_SCALE)], point
    )[0]
    if abs(scaled - plain) > 1e-9 * abs(plain):
        raise ValueError(
            f"The units of the parameters of {variance} are wrong: rescaling the data and the "
            "parameters changes the model. Correct each Parameter's units, or give none at all."
        )
