"""Comparing a function's value and two derivatives with those that JAX gives it."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxvol_kernels import Order, Pointwise, SimdEngine
from tests.compiling import in_double_precision
from tests.kernels.recursions import OfParams, single_steps

# The first coordinate takes both signs and the second is positive.
POINTS = np.array([[0.3, 1.7], [-1.2, 0.4], [2.6, 2.2], [-0.45, 3.3], [1.1, 0.9]])


@jax.custom_jvp
def steeper(x):
    """Its rule is not its true derivative, so an engine that ignored the rule would show."""
    return x**3


steeper.defjvp(lambda x, dx: (steeper(*x), 5 * jnp.sin(*x) * dx[0]))


def by_jax(function, points):
    def value(x):
        return function(*x)

    orders = (value, jax.jacfwd(value), jax.jacfwd(jax.jacfwd(value)))
    return in_double_precision(jax.vmap(lambda x: [order(x) for order in orders]), points)


def by_simd(function, points):
    panel = single_steps(len(points))
    return SimdEngine().totals(OfParams(function), points, panel, Order.HESSIAN)[:3]


def by_pointwise(function, points):
    pointwise = Pointwise(lambda params, _: [function(*params)], points.shape[1], 0, order=2)
    return [array[:, 0] for array in pointwise(points, np.empty((len(points), 0)))]


def assert_matches_jax(function, points, *methods):
    expected = by_jax(function, points)
    for method in methods:
        for order, found in enumerate(method(function, points)):
            message = f"{method.__name__}, derivative {order}"
            assert_allclose(found, expected[order], 1e-11, 1e-13, equal_nan=False, err_msg=message)
