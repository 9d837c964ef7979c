"""Fixed quadrature rules, which JAX can differentiate through."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxvol.models.parameters import Scalar

# With t = exp(sinh u), even steps in u suit a corner at 0 and any tail from normal to t.
_STEP = 1 / 12
_U = _STEP * np.arange(-44, 55)
_HALF_LINE = np.exp(np.sinh(_U))
_HALF_LINE_WEIGHTS = _STEP * np.cosh(_U) * _HALF_LINE


def over_half_line(function: Callable[[Scalar], Scalar]) -> Scalar:
    """Integrate an elementwise function from 0 to infinity. It is called at up to 1e20."""
    return jnp.sum(function(jnp.asarray(_HALF_LINE)) * _HALF_LINE_WEIGHTS)
