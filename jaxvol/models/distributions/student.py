"""Student's t distribution, as in Bollerslev (1987)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma

from jaxvol._util.typing import Floats
from jaxvol.models.distributions import special
from jaxvol.models.distributions.base import SymmetricDistribution
from jaxvol.models.distributions.tabulation import Arrays
from jaxvol.models.parameters import Parameter, Params, Scalar, Start

# The range of a tail index, which every distribution that nests this one must cover.
MIN_INDEX, MAX_INDEX = 2.05, 500.0


@dataclass(frozen=True)
class StudentT(SymmetricDistribution):
    """Student's t with `nu` degrees of freedom, scaled to unit variance."""

    has_normal_limit = True
    _suits_float32 = True

    def __str__(self) -> str:
        return "t"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (degrees_of_freedom("nu"),)

    def starts(self) -> list[Start]:
        return [{"nu": 5.5}, {"nu": 3.0}, {"nu": 12.0}]

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        nu = params["nu"]
        return log_peak(nu) - (nu + 1) / 2 * jnp.log1p(z**2 / (nu - 2))

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> Floats:
        nu = params["nu"]
        return rng.standard_t(nu, size) * math.sqrt((nu - 2) / nu)

    def absolute_moment(self, params: Params, power: Scalar) -> Scalar:
        nu = params["nu"]
        spare = jnp.where(power < nu, nu - power, 1.0)
        gammas = lgamma((power + 1) / 2) + lgamma(spare / 2) - lgamma(nu / 2)
        moment = jnp.exp(power / 2 * jnp.log(nu - 2) + gammas) / math.sqrt(math.pi)
        return jnp.where(power < nu, moment, math.inf)

    def _cdf(self, params: Arrays, z: Floats) -> Floats:
        nu = params["nu"]
        return special.stdtr(nu, z * np.sqrt(nu / (nu - 2)))

    def _quantile(self, params: Arrays, p: Floats) -> Floats:
        nu = params["nu"]
        return special.stdtrit(nu, p) * np.sqrt((nu - 2) / nu)

    def _partial_mean(self, params: Arrays, z: Floats) -> Floats:
        nu = params["nu"]
        half_absolute_mean = np.sqrt(nu - 2) / (nu - 1) / special.beta(nu / 2, 0.5)
        return -half_absolute_mean * np.exp((1 - nu) / 2 * np.log1p(z**2 / (nu - 2)))


def degrees_of_freedom(name: str) -> Parameter:
    return Parameter(name, MIN_INDEX, MAX_INDEX, domain=(2.0, math.inf), reciprocal=True)


def log_peak(nu: Scalar) -> Scalar:
    """Return the log density at 0."""
    # Not `betaln`, which jumps by 6e-7 at nu = 16.
    return lgamma((nu + 1) / 2) - lgamma(nu / 2) - 0.5 * jnp.log(math.pi * (nu - 2))
