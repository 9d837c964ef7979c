"""Checks of a user's own model: its parameters' units, and its density's moments and kinks."""

import math
from functools import lru_cache

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.estimation.batched_formulas import evaluate
from jaxvol.models.identity import is_built_in
from jaxvol.models.model import Model
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample
from jaxvol.models.variances.garch import ConstantVariance

_PROBE_SCALE = 7.0
_PROBE_RETURNS = (-1.3, 0.6, 2.1, -0.4)
# Midpoints in asinh(z), out to |z| = 1e10: fine enough for a density that jumps, as at the end of
# a bounded support, to integrate to well within the tolerance.
_STEP, _REACH = 2.5e-4, 24.0
_MOMENT_TOLERANCE = 5e-3
# A smooth log density would need a curvature of 1,000 to pass for kinked.
_KINK_STEP, _LEAST_KINK = 1e-4, 0.1


def require_right_units(model: Model) -> None:
    """Raise if scaling the data and the parameters together does not scale the variance.

    Fits run on standardised data, so wrong units would give wrong estimates in silence.
    """
    variance = model.variance
    if not model.scalable or is_built_in(variance):
        return

    def after_probe(params: Params, scale: float) -> Scalar:
        params = model.prepared(model.rescale(params, scale))
        presample_returns = (0.0,) * model.mean.hold_back
        state = model.initial(params, presample_returns, Presample(scale**2, "backcast"))
        total = 0.0
        for y in _PROBE_RETURNS:
            # Inputs keep their own units when the returns are scaled.
            state, output = model.step(params, state, scale * y, *(abs(y),) * model.n_inputs)
            total += output.loglik + math.log(scale) + output.variance / scale**2
        return total

    # Nudged, since a parameter that starts at zero would hide its units. The mean stays at zero.
    start = model.dist.starts()[0] | variance.default_start | variance.starts()[0][0]
    point = np.array([[start[name] + 1e-3 if name in start else 0.0 for name in model.param_names]])
    plain, scaled = evaluate(
        model, "units", lambda p: [after_probe(p, 1.0), after_probe(p, _PROBE_SCALE)], point
    )[0]
    if abs(scaled - plain) > 1e-9 * abs(plain):
        raise ValueError(
            f"The units of the parameters of {variance} are wrong: rescaling the data and the "
            "parameters changes the model. Correct each Parameter's units, or give none at all. "
            "A quasi_log_density must be a density of the residual itself."
        )


@lru_cache(maxsize=256)
def require_standardised(model: Model) -> None:
    """Raise unless a user's density has mass 1, mean 0 and variance 1.

    Otherwise the recursion's variance would not be the returns'. The density is integrated at its
    starting values, and beside them, since a skewness that starts at zero would hide a mean.
    """
    dist = model.dist
    if is_built_in(dist):
        return
    u = np.arange(-_REACH + _STEP / 2, _REACH, _STEP)
    z, weights = np.sinh(u), _STEP * np.cosh(u)
    start = dist.default_start | dist.starts()[0]
    nearby = {p.name: _beside(p, start[p.name]) for p in dist.parameters}
    for shape in [start, nearby] if nearby else [start]:
        with np.errstate(all="ignore"):
            values = _log_density(model, shape, z)
            masses = np.nan_to_num(np.exp(values[:, 0]), posinf=0.0) * weights
        if not masses.any() or (values[0, 1:] < 0).any():
            continue  # The distribution is not defined at these parameters.
        mass = masses.sum()
        mean = masses @ z / mass
        variance = masses @ (z - mean) ** 2 / mass
        if max(abs(mass - 1), abs(mean), abs(variance - 1)) > _MOMENT_TOLERANCE:
            where = f" at {shape}" if shape else ""
            raise ValueError(
                f"The density of {dist}{where} integrates to {mass:.3g}, with mean "
                f"{round(mean, 3) + 0:.3g} and variance {variance:.3g}. These must be 1, 0 and 1: "
                "give log_density its normalising constant, and standardise z."
            )


def is_kinked(model: Model) -> bool:
    """Return whether the likelihood is declared or seen to be non-smooth."""
    return model.kinked or has_undeclared_kink(model)


@lru_cache(maxsize=256)
def has_undeclared_kink(model: Model) -> bool:
    """Return whether the slope of a user's log density jumps between the points of a fine grid."""
    dist = model.dist
    if is_built_in(dist) or dist.kinked:
        return False
    z = np.arange(-4, 4, _KINK_STEP)
    with np.errstate(all="ignore"):
        values = _log_density(model, dist.default_start | dist.starts()[0], z)[:, 0]
        jumps = np.abs(np.diff(values, 2)) / _KINK_STEP
    return bool((jumps[np.isfinite(jumps)] > _LEAST_KINK).any())


def _log_density(model: Model, shape: Start, z: Floats) -> Floats:
    """Return, for each z, the log density and then the distribution's `conditions`."""

    model = Model(ConstantVariance(), dist=model.dist)  # In it, no shape moves.

    def formula(params: Params, at: Scalar) -> list[Scalar]:
        return [model.dist.log_density(params, at), *model.dist.conditions(params).values()]

    point = [shape.get(name, 0.5) for name in model.param_names]
    return evaluate(model, "density", formula, np.tile(point, (len(z), 1)), z)


def _beside(parameter: Parameter, value: float) -> float:
    """Return a value a little above this one, and inside the parameter's bounds."""
    return value + min(0.2 * max(abs(value), 1.0), (parameter.upper - value) / 4)
