"""The normal law."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxvol.models.laws.base import Law
from jaxvol.models.parameters import Params, Scalar


@dataclass(frozen=True)
class Normal(Law):
    """The standard normal law."""

    def __str__(self) -> str:
        return "normal"

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        return -0.5 * (math.log(2 * math.pi) + z**2)

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> NDArray[np.float64]:
        return rng.standard_normal(size)

    def absolute_mean(self, params: Params) -> Scalar:
        return math.sqrt(2 / math.pi)
