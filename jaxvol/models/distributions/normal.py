"""The normal distribution."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma

from jaxvol._util.typing import Floats
from jaxvol.models.distributions import special
from jaxvol.models.distributions.base import SymmetricDistribution
from jaxvol.models.distributions.tabulation import Arrays
from jaxvol.models.parameters import Params, Scalar

NORMAL_ABSOLUTE_MEAN = math.sqrt(2 / math.pi)


@dataclass(frozen=True)
class Normal(SymmetricDistribution):
    """The standard normal distribution, with the density `exp(-z^2 / 2) / sqrt(2 pi)`.

    Examples:
        >>> print(Normal().quantile({}, 0.01).round(3))
        -2.326
    """

    is_normal = True
    _suits_float32 = True

    def __str__(self) -> str:
        return "normal"

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        return -0.5 * (math.log(2 * math.pi) + z**2)

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> Floats:
        return rng.standard_normal(size)

    def absolute_moment(self, params: Params, power: Scalar) -> Scalar:
        return jnp.exp(power / 2 * math.log(2) + lgamma((power + 1) / 2)) / math.sqrt(math.pi)

    def _cdf(self, params: Arrays, z: Floats) -> Floats:
        return special.ndtr(z)

    def _quantile(self, params: Arrays, p: Floats) -> Floats:
        return special.ndtri(p)

    def _partial_mean(self, params: Arrays, z: Floats) -> Floats:
        return -normal_density(z)


def normal_density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
