"""Fixed quadrature rules, which JAX can differentiate through, and draws from a density by them."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import erfc

from jaxvol._util.typing import Floats
from jaxvol.models.parameters import Scalar


class Rule(NamedTuple):
    nodes: Floats
    weights: Floats

    def integrate(self, function: Callable[[Scalar], Scalar]) -> Scalar:
        """Return the weighted sum of an elementwise function at the nodes."""
        # JAX remembers the precision in which it first saw an array, so each trace gets its own.
        return jnp.sum(function(jnp.asarray(self.nodes.copy())) * self.weights.copy())


def _gauss_legendre(count: int) -> Rule:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return Rule((nodes + 1) / 2, weights / 2)


# The exp-sinh rule, from 0 to 1e20. It suits a non-smooth point at 0, and tails from normal to t.
_STEP = 1 / 16
_U = _STEP * np.arange(-66, 73)
HALF_LINE = Rule(np.exp(np.sinh(_U)), _STEP * np.cosh(_U) * np.exp(np.sinh(_U)))
LAST_NODE = float(HALF_LINE.nodes[-1])

# The same steps continued, for slow tails. The nodes are ln(t / LAST_NODE), as t would overflow.
_FAR_U = _STEP * np.arange(73, 153)
FAR_TAIL = Rule(np.sinh(_FAR_U) - np.sinh(_U[-1]), _STEP * np.cosh(_FAR_U))

# The sinh rule, for a peak near 0 of width about 1, with tails out to -11,000 and 1,500.
_LINE_STEP = 1 / 12
_LINE_U = _LINE_STEP * np.arange(-120, 97)
REAL_LINE = Rule(np.sinh(_LINE_U), _LINE_STEP * np.cosh(_LINE_U))

# From 0 to 1: for a smooth function, and with graded nodes for one like a fractional power at 0.
UNIT_INTERVAL = _gauss_legendre(16)
_ROOTS, _ROOT_WEIGHTS = _gauss_legendre(32)
GRADED_UNIT = Rule(_ROOTS**3, 3 * _ROOTS**2 * _ROOT_WEIGHTS)


# Draws from a log density alone, in JAX, for parameters that change along a simulated path.
#
# The distribution function is summed by Gauss-Legendre panels from the nearer tail, and inverted by
# Newton's method on its logarithm. Every branch is a `where`, so that all engines can run it.

# The panels lie along u = asinh(2 z), from z = -11,000 to z = 1, beyond any median. An edge at 0
# suits a density with a kink there.
_EDGES = (
    *(-10.7, -8.0, -6.3, -5.1, -4.25, -3.6, -3.1, -2.7, -2.3, -1.9, -1.5, -1.1, -0.7, -0.35),
    *(0.0, 0.35, 0.8, 1.45),
)
_PANEL = _gauss_legendre(4)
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
