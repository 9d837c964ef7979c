"""Innovation distributions of mean 0 and variance 1, written without jaxvol."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, stats

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Errors:
    """The skewed t of Hansen (1994): Student's t if `skew` is 0, and normal if `nu` is infinite.

    `term` is the model text of the distribution that is correctly specified for them.
    """

    name: str
    term: str
    nu: float = math.inf
    skew: float = 0.0

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        if math.isinf(self.nu):
            sizes = np.abs(rng.standard_normal(shape))
        else:
            sizes = np.abs(rng.standard_t(self.nu, shape)) * math.sqrt(1 - 2 / self.nu)
        sides = np.where(rng.random(shape) < (1 - self.skew) / 2, self.skew - 1, self.skew + 1)
        mean, sd = self._moments
        return (sides * sizes - mean) / sd

    def cdf(self, z: Any) -> Any:
        mean, sd = self._moments
        x = mean + sd * np.asarray(z)
        width = 1 + np.sign(x) * self.skew
        return (1 - self.skew) / 2 + width * (self._symmetric.cdf(x / width) - 0.5)

    def quantile(self, level: Any) -> Any:
        mean, sd = self._moments
        beyond_mode = np.asarray(level) - (1 - self.skew) / 2
        width = 1 + np.sign(beyond_mode) * self.skew
        return (width * self._symmetric.ppf(0.5 + beyond_mode / width) - mean) / sd

    def shortfall(self, level: float) -> float:
        """Return the mean below the quantile at `level`."""
        return integrate.quad(self.quantile, 0, level)[0] / level

    @cached_property
    def downside_variance(self) -> float:
        """The mean of z^2 1[z < 0], which weighs GJR's gamma in the persistence."""
        return integrate.quad(lambda p: self.quantile(p) ** 2, 0, self.cdf(0.0))[0]

    @cached_property
    def _symmetric(self) -> Any:
        if math.isinf(self.nu):
            return stats.norm()
        return stats.t(self.nu, scale=math.sqrt(1 - 2 / self.nu))

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and standard deviation of the two-piece distribution, before standardising."""
        mean = 4 * self.skew * self._symmetric.expect(lb=0)
        return mean, math.sqrt(1 + 3 * self.skew**2 - mean**2)


NORMAL = Errors("normal", "normal")
T5 = Errors("t5", "t", 5.0)
SKEWED = Errors("skewed", "skewt", 5.0, -0.2)
