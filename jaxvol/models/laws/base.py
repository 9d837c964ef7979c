"""What a law provides."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from jaxvol.models.parameters import Params, Part, Scalar, Start


class Law(Part, ABC):
    """The law of the standardised residual z, with mean 0 and variance 1."""

    @abstractmethod
    def log_density(self, params: Params, z: Scalar) -> Scalar: ...

    @abstractmethod
    def sample(self, params: Params, rng: np.random.Generator, size: int) -> NDArray[np.float64]:
        """Draw `size` values, for parameters that are plain numbers."""

    @abstractmethod
    def absolute_mean(self, params: Params) -> Scalar:
        """Return the mean of |z|."""

    def downside_variance(self, params: Params) -> Scalar:
        """Return the mean of z^2 1[z < 0]."""
        return 0.5

    def starts(self) -> list[Start]:
        """Return starting values to choose from, the most usual first."""
        return [{}]
