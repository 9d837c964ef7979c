"""The generalised error distribution (GED), as in Nelson (1991)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma

from jaxvol._util.typing import Floats, Mask
from jaxvol.models.distributions import special
from jaxvol.models.distributions.base import SymmetricDistribution
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.distributions.tabulation import Arrays
from jaxvol.models.parameters import Parameter, Params, Scalar, SpecialCase, Start

# The density is 0 long before its exponent is exp of this, and products of derivatives stay finite.
_MAX_LOG = 200.0
# Where |z / scale|^nu is below this, and may underflow, the density is flat to double precision.
_FLAT = 1e-17
# The second derivative goes as |z|^(nu - 2), whose variance is infinite up to nu = 1.5.
_ERRATIC_BELOW = 1.6


@dataclass(frozen=True)
class GED(SymmetricDistribution):
    """The generalised error distribution, as in Nelson (1991).

    A density like exp(-|z / scale|^nu): Laplace at `nu` = 1, normal at 2, uniform at inf.

    Examples:
        >>> print(GED().quantile({"nu": 1}, 0.01).round(3))
        -2.766
    """

    kinked = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("nu", 1.01, 500.0, domain=(0.0, math.inf), reciprocal=True),)

    def starts(self) -> list[Start]:
        return [{"nu": 1.3}, {"nu": 1.05}, {"nu": 1.8}]

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(Normal(), lambda params: {"nu": 2.0})]

    def needs_secant_hessian(self, params: Params) -> Mask:
        return np.less(params["nu"], _ERRATIC_BELOW)

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        nu = params["nu"]
        log_scale = _log_scale(nu)
        # Returns are often exactly zero, where a power has no derivatives.
        vanishes = jnp.where(z**2 > 0, 0.0, 1.0)
        log_power = jnp.minimum(nu * (jnp.log(z**2 + vanishes) / 2 - log_scale), _MAX_LOG)
        log_peak = jnp.log(nu / 2) - log_scale - lgamma(1 / nu)
        return log_peak - (1 - vanishes) * jnp.exp(log_power)

    def absolute_moment(self, params: Params, power: Scalar) -> Scalar:
        nu = params["nu"]
        return jnp.exp(power * _log_scale(nu) + lgamma((power + 1) / nu) - lgamma(1 / nu))

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> Floats:
        nu = self._param_arrays(params)["nu"]
        # A gamma variate of the small shape 1 / nu would underflow.
        magnitude = _scale(nu) * rng.standard_gamma(1 + 1 / nu, size) ** (1 / nu)
        return magnitude * rng.uniform(-1, 1, size)

    def _cdf(self, params: Arrays, z: Floats) -> Floats:
        outside = _tail_fraction(params["nu"], z, 0) / 2
        return np.where(z < 0, outside, 1 - outside)

    def _quantile(self, params: Arrays, p: Floats) -> Floats:
        nu = params["nu"]
        power = special.gammainccinv(1 / nu, 2 * np.minimum(p, 1 - p))
        flat = np.abs(2 * p - 1) * special.gamma(1 + 1 / nu)
        return np.sign(p - 0.5) * _scale(nu) * np.where(power < _FLAT, flat, power ** (1 / nu))

    def _partial_mean(self, params: Arrays, z: Floats) -> Floats:
        nu = params["nu"]
        absolute_mean = _scale(nu) * special.poch(1 / nu, 1 / nu)
        return -absolute_mean / 2 * _tail_fraction(nu, z, 1)


def _log_scale(nu: Scalar) -> Scalar:
    return (lgamma(1 / nu) - lgamma(3 / nu)) / 2


def _scale(nu: Floats) -> Floats:
    return 1 / np.sqrt(special.poch(1 / nu, 2 / nu))


def _tail_fraction(nu: Floats, z: Floats, order: int) -> Floats:
    """Return the fraction of an absolute moment that comes from further out than z."""
    distance, shape = np.abs(z) / _scale(nu), (order + 1) / nu
    flat = 1 - distance ** (order + 1) / special.gamma(1 + shape)
    return np.where(distance**nu < _FLAT, flat, special.gammaincc(shape, distance**nu))
