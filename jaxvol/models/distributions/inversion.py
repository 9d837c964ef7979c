"""Draws from a log density alone, in JAX, for parameters that change along a simulated path.

The distribution function is summed by Gauss-Legendre panels from the nearer tail, and inverted by
Newton's method on its logarithm. Every branch is a `where`, so that all engines can run it.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import jax.numpy as jnp
from jax.lax import erfc

from jaxvol.models.distributions.quadrature import gauss_legendre
from jaxvol.models.parameters import Scalar

# The panels lie along u = asinh(2 z), from z = -11,000 to z = 1, beyond any median. An edge at 0
# suits a density with a kink there.
_EDGES = (
    *(-10.7, -8.0, -6.3, -5.1, -4.25, -3.6, -3.1, -2.7, -2.3, -1.9, -1.5, -1.1, -0.7, -0.35),
    *(0.0, 0.35, 0.8, 1.45),
)
_PANEL = gauss_legendre(4)
_NEWTON_STEPS = 3
_TINY = 1e-30


def from_normal_draw(log_density: Callable[[Scalar], Scalar], draw: Scalar) -> Scalar:
    """Return the value with the same rank under this density as a standard normal `draw` has.

    The density must have mean 0 and variance 1.
    """
    side = jnp.where(draw > 0, -1.0, 1.0)  # The upper tail is the lower tail of -z.
    probability = 0.5 * erfc(jnp.abs(draw) / math.sqrt(2))

    def density(u: Scalar) -> Scalar:
        growth = jnp.exp(u)
        value = jnp.exp(log_density(side * (growth - 1 / growth) / 4))
        return jnp.where(value > 0, value, 0.0) * (growth + 1 / growth) / 4

    def mass(low: Scalar, high: Scalar) -> Scalar:
        return (high - low) * _PANEL.integrate(lambda t: density(low + (high - low) * t))

    # Find the last panel that begins below the probability, and the mass up to its ends.
    total: Scalar = _TINY
    panel: list[Scalar] = []
    for edges in pairwise(_EDGES):
        following = total + mass(*edges)
        this = [*edges, total, following]
        pairs = zip(this, panel or this, strict=True)
        panel = [jnp.where(total < probability, new, old) for new, old in pairs]
        total = following
    low, high, below, through = panel

    u = low + (high - low) * jnp.log(probability / below) / (jnp.log(through / below) + _TINY)
    for _ in range(_NEWTON_STEPS):
        u = jnp.clip(u, low, high)
        cdf = below + mass(low, u)
        u += jnp.log(probability / cdf) * cdf / (density(u) + _TINY)
    growth = jnp.exp(jnp.clip(u, low, high))
    return side * (growth - 1 / growth) / 4
