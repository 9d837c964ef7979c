"""The grid of designs, and their simulation by plain NumPy recursions that share nothing with ours.

y[t] = mu + ar y[t-1] + ma e[t-1] + e[t],    e[t] = sqrt(h[t]) z[t]
h[t] = omega + (alpha + gamma 1[e[t-1] < 0]) e[t-1]^2 + beta h[t-1]
"""

import zlib
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from bench.calibration.errors import NORMAL, SKEWED, T5, Errors, Floats

_BURN_IN = 1_000
# An integrated process has no long-run variance to set its intercept by.
_INTEGRATED_OMEGA = 0.01


class Paths(NamedTuple):
    """Time x replicate. The true `mean` and `volatility` have one more row: the next period's."""

    returns: Floats
    mean: Floats
    volatility: Floats


@dataclass(frozen=True)
class Design:
    """A process whose residuals have a long-run variance of 1, and a sample size."""

    errors: Errors
    n_obs: int
    alpha: float = 0.0
    beta: float = 0.0
    gamma: float = 0.0
    ar: float = 0.0
    ma: float = 0.0
    mu: float = 0.03

    def __str__(self) -> str:
        dynamics = "iid" if self.iid else f"{self.persistence:.3g}"
        return f"{self.errors.name}/{dynamics}/{self.n_obs}"

    @property
    def iid(self) -> bool:
        """Whether the residuals are."""
        return not (self.alpha or self.gamma)

    @property
    def persistence(self) -> float:
        leverage = self.gamma and self.gamma * self.errors.downside_variance
        return self.alpha + leverage + self.beta

    @property
    def omega(self) -> float:
        return 1 - self.persistence if self.persistence < 1 - 1e-9 else _INTEGRATED_OMEGA

    def next_variance(self, variance: Floats, residual: Floats) -> Floats:
        news = (self.alpha + self.gamma * (residual < 0)) * residual**2
        return self.omega + news + self.beta * variance

    def simulate(self, replicates: int, seed: int = 0) -> Paths:
        """Draws depend on the design and the seed, and not on which other designs are run."""
        rng = np.random.default_rng([seed, zlib.crc32(repr(self).encode())])
        z = self.errors.draw(rng, (_BURN_IN + self.n_obs, replicates))
        returns, mean = np.empty_like(z), np.full((len(z) + 1, replicates), self.mu)
        variance = np.ones_like(mean)
        for t, innovation in enumerate(z):
            residual = np.sqrt(variance[t]) * innovation
            returns[t] = mean[t] + residual
            mean[t + 1] = self.mu + self.ar * returns[t] + self.ma * residual
            variance[t + 1] = self.next_variance(variance[t], residual)
        return Paths(returns[_BURN_IN:], mean[_BURN_IN:], np.sqrt(variance[_BURN_IN:]))


# Alpha and beta: iid, then a persistence of 0.9, 0.98 and 0.995.
DYNAMICS = ((0.0, 0.0), (0.1, 0.8), (0.08, 0.9), (0.05, 0.945))
LENGTHS = (500, 1_000, 2_500)
GRID = tuple(
    Design(errors, n_obs, *dynamics)
    for errors, dynamics, n_obs in product((NORMAL, T5, SKEWED), DYNAMICS, LENGTHS)
)
