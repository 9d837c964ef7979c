"""Fixed quadrature rules, which JAX can differentiate through."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.models.parameters import Scalar


class Rule(NamedTuple):
    nodes: Floats
    weights: Floats

    def integrate(self, function: Callable[[Scalar], Scalar]) -> Scalar:
        """Return the weighted sum of an elementwise function at the nodes."""
        # JAX remembers the precision in which it first saw an array, so each trace gets its own.
        return jnp.sum(function(jnp.asarray(self.nodes.copy())) * self.weights.copy())


def gauss_legendre(count: int) -> Rule:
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
UNIT_INTERVAL = gauss_legendre(16)
_ROOTS, _ROOT_WEIGHTS = gauss_legendre(32)
GRADED_UNIT = Rule(_ROOTS**3, 3 * _ROOTS**2 * _ROOT_WEIGHTS)
