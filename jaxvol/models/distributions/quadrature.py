"""Fixed quadrature rules, which JAX can differentiate through."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.models.parameters import Scalar

Integrand = Callable[[Scalar], Scalar]

# With t = exp(sinh u), even steps in u suit a corner at 0 and any tail from normal to t.
_STEP = 1 / 16
_U = _STEP * np.arange(-66, 73)
_HALF_LINE = np.exp(np.sinh(_U))
_HALF_LINE_WEIGHTS = _STEP * np.cosh(_U) * _HALF_LINE
FARTHEST = float(_HALF_LINE[-1])

# The same steps continued, to where t itself would overflow.
_FURTHER_U = _STEP * np.arange(73, 153)
_LOG_RATIOS = np.sinh(_FURTHER_U) - np.sinh(_U[-1])
_FURTHER_WEIGHTS = _STEP * np.cosh(_FURTHER_U)

_LINE_STEP = 1 / 12
_LINE_U = _LINE_STEP * np.arange(-120, 97)
_LINE = np.sinh(_LINE_U)
_LINE_WEIGHTS = _LINE_STEP * np.cosh(_LINE_U)


def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


_UNIT, _UNIT_WEIGHTS = _gauss_legendre(16)
_ROOTS, _ROOT_WEIGHTS = _gauss_legendre(32)
_CUBES, _CUBE_WEIGHTS = _ROOTS**3, 3 * _ROOTS**2 * _ROOT_WEIGHTS


def over_half_line(function: Integrand) -> Scalar:
    """Integrate an elementwise function from 0 to infinity. It is called at up to 1e20."""
    return _weighted_sum(function, _HALF_LINE, _HALF_LINE_WEIGHTS)


def beyond_half_line(decay: Scalar) -> Scalar:
    """Return what `over_half_line` misses of `(t / FARTHEST)^-decay / t`, a slow tail."""
    return _weighted_sum(lambda ratio: jnp.exp(-decay * ratio), _LOG_RATIOS, _FURTHER_WEIGHTS)


def over_line(function: Integrand) -> Scalar:
    """Integrate a bump near 0 of width about 1, with tails out to -11,000 and 1,500."""
    return _weighted_sum(function, _LINE, _LINE_WEIGHTS)


def over_unit_interval(function: Integrand) -> Scalar:
    """Integrate a smooth function from 0 to 1."""
    return _weighted_sum(function, _UNIT, _UNIT_WEIGHTS)


def over_unit_interval_from_corner(function: Integrand) -> Scalar:
    """Integrate from 0 to 1 a function that is like a fractional power at 0."""
    return _weighted_sum(function, _CUBES, _CUBE_WEIGHTS)


def _weighted_sum(function: Integrand, nodes: Floats, weights: Floats) -> Scalar:
    # JAX remembers the precision in which it first saw an array, so each trace gets its own.
    return jnp.sum(function(jnp.asarray(nodes.copy())) * weights.copy())
