"""Each operation that the simd engine supports has the value and derivatives that JAX gives it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

from jaxvol_kernels import (
    Pointwise,
    Signature,
    UnsupportedOperationError,
    require_support,
)
from tests.compiling import in_double_precision
from tests.kernels.against_jax import (
    POINTS,
    assert_matches_jax,
    by_jax,
    by_pointwise,
    by_simd,
    steeper,
)
from tests.kernels.recursions import OfParams


def vector(a, b):
    return jnp.array([a, b, a * b, a - b**2])


def weighted_sum(array):
    """Reduce an array to a number in which each position counts differently."""
    return jnp.sum(array.ravel() ** 2 * np.arange(1.0, array.size + 1))


def of_product(function):
    return lambda a, b: function(a * b)


ANY_SIGN = [
    *(jnp.negative, jnp.square, jnp.reciprocal, jnp.abs, jnp.exp, jnp.expm1),
    *(jnp.sin, jnp.cos, jnp.arctan, jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh),
    *(special.erf, special.erfc, special.ndtr, special.gammaln),
    *(jax.nn.sigmoid, jax.nn.softplus, jax.nn.relu, steeper),
]
POSITIVE = [jnp.sqrt, lax.rsqrt, jnp.log, jnp.log1p, jnp.log2]
PIECEWISE_CONSTANT = [jnp.floor, jnp.ceil, jnp.sign, jnp.trunc]

FUNCTIONS = {
    **{f.__name__: of_product(f) for f in ANY_SIGN},
    **{f.__name__: lambda a, b, f=f: f(a * a + b) for f in POSITIVE},
    **{f.__name__: lambda a, b, f=f: f(a * b) * a * b for f in PIECEWISE_CONSTANT},
    "arithmetic": lambda a, b: (a - b) / (a + 5 * b) - 2 / b,
    "integer powers": lambda a, b: a**5 * b**-3 + a**0 + a**2.0,
    "real powers": lambda a, b: b**a + b**0.5 + b**-0.5 + b**1.3 + 2.0**a,
    "extremes": lambda a, b: jnp.maximum(a, b) ** 2 * jnp.minimum(a, b),
    "clamp": lambda a, b: lax.clamp(-1.0, a, b) ** 3 + jnp.clip(a * b, -1, 1),
    "comparisons": lambda a, b: a * ((a < b) + 2 * (a >= 0.3) + 4 * (a <= 0.3) + 8 * (a == 1.1)),
    "logic": lambda a, b: jnp.where(((a > 0) & (b > 1)) ^ (~(a != 1.1) | (b > 3)), a * b, b**2),
    "finite": lambda a, b: jnp.where(jnp.isfinite(jnp.log(a)), a * b, b**2),
    "untaken nan": lambda a, b: jnp.where(a > 0, jnp.sqrt(a) * b, b**2),
    "select_n": lambda a, b: lax.select_n((a > 0).astype(int) + (a > 1), a * a, a * b, b * b),
    "to integer": lambda a, b: a.astype(int) * b**2,
    "stop_gradient": lambda a, b: lax.stop_gradient(a * b) * a**2 + b,
    "logaddexp": lambda a, b: jnp.logaddexp(a * b, b),
    "logsumexp": lambda a, b: special.logsumexp(vector(a, b)),
    "softmax": lambda a, b: weighted_sum(jax.nn.softmax(vector(a, b))),
    "nested jit": lambda a, b: jax.jit(lambda x: x * b)(a) ** 2,
    "cancelling": lambda a, b: jnp.log(jnp.exp(a)) * jnp.sqrt(b) ** 2 / jnp.sqrt(jnp.exp(a * b)),
    "reductions": lambda a, b: vector(a, b).prod() + vector(a, b).max() * vector(a, b).min(),
    "slices": lambda a, b: weighted_sum(jnp.concatenate([vector(a, b)[::-1], vector(b, a)[1:3]])),
    "roll and pad": lambda a, b: weighted_sum(
        jnp.pad(jnp.roll(vector(a, b), 1), 1, constant_values=2)
    ),
    "gather": lambda a, b: weighted_sum(jnp.tile(vector(a, b), 2)[np.array([7, 0, 0, 2])]),
    "update": lambda a, b: weighted_sum(vector(a, b).at[1].set(a**2)),
    "matrices": lambda a, b: weighted_sum(
        vector(a, b).reshape(2, 2).T @ jnp.outer(*[vector(b, a)[:2]] * 2)
    ),
    "axis sum": lambda a, b: weighted_sum(vector(a, b).reshape(2, 2).sum(axis=0)),
}

# Points at which a rewritten formula is apt to differ from the original.
EDGES = {
    "gammaln": (special.gammaln, [1e-8, 0.5, 1.0, 2.0, 7.999, 8.0, 250.5, 1e6, -2.5]),
    "digamma": (special.digamma, [1e-3, 0.5, 1.0, 7.999, 250.5, 1e6]),
    "log of sigmoid": (lambda x: jnp.log(jax.nn.sigmoid(x)), [-50.0, -30.0, 0.0, 30.0]),
    "softplus": (jax.nn.softplus, [-800.0, 0.0, 800.0]),
    "logaddexp of nothing": (lambda x: jnp.logaddexp(x, -jnp.inf), [-3.0, 2.0]),
    "abs": (jnp.abs, [0.0, -1e-300]),
    "tied maximum": (lambda x: jnp.maximum(x, 0.0), [0.0]),
    "power of zero": (lambda x: jnp.abs(x) ** 2.5, [0.0, 1.0]),
}

UNSUPPORTED = {
    "bessel_i0e": lambda a, b: special.i0e(b),
    "while": lambda a, b: lax.while_loop(lambda x: x < b, lambda x: x + 1, a),
    "sort": lambda a, b: jnp.sort(vector(a, b))[0],
    "dynamic_slice": lambda a, b: vector(a, b)[b.astype(int)],
    "complex": lambda a, b: jnp.abs(jnp.exp(a + 1j * b)),
    "float32": lambda a, b: (a.astype(jnp.float32) * 3).astype(float),
    "bfloat16": lambda a, b: a.astype(jnp.bfloat16).astype(float) * b,
}

# At 49 / 49, where a product with the reciprocal falls short of 1.
JUMPS = {
    "floor": lambda a, b: jnp.floor(a / b),
    "ceil": lambda a, b: jnp.ceil(-a / b),
    "integer": lambda a, b: (a / b).astype(int) * 1.0,
    "comparison": lambda a, b: jnp.where(a / b >= 1, a, -a),
    "of a difference": lambda a, b: jnp.where(a / b - 1 < 0, a, -a),
    "of a multiple": lambda a, b: jnp.floor(2 * jnp.abs(a / b) + 1) * (a / b),
    "sign": lambda a, b: jnp.sign(a / b - 1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_value_gradient_and_hessian(name):
    assert_matches_jax(FUNCTIONS[name], POINTS, by_simd, by_pointwise)


@pytest.mark.parametrize("name", EDGES)
def test_edge_cases(name):
    function, points = EDGES[name]
    assert_matches_jax(function, np.array(points)[:, None], by_simd, by_pointwise)


@pytest.mark.parametrize("name", JUMPS)
def test_a_quotient_that_lies_on_a_jump(name):
    points = np.array([[49.0, 49.0], [98.0, 49.0], [48.0, 49.0]])
    assert_matches_jax(JUMPS[name], points, by_simd, by_pointwise)


@pytest.mark.parametrize("method", [by_simd, by_pointwise])
def test_powers_of_a_negative_number(method):
    points = np.array([[-1.5, y] for y in (2.0, 3.0, -1.0, -2.0, 0.0, 0.5)])
    values, slopes = in_double_precision(jax.vmap(jax.value_and_grad(jnp.power)), *points.T)
    assert_allclose(method(lambda a, b: (-1.5) ** b, points)[0], values, rtol=1e-14)
    found = method(jnp.power, points)
    assert_allclose(found[0], values, rtol=1e-14)
    assert_allclose(found[1][:, 0], slopes, rtol=1e-14)


def test_constants_in_single_precision_round_as_in_jax():
    def function(a, b):
        return a * b * (jnp.float32(0.1) * jnp.float32(3)).astype(float)

    assert_matches_jax(function, POINTS, by_simd, by_pointwise)


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_an_unsupported_operation_is_named(name):
    with pytest.raises(UnsupportedOperationError, match=name):
        require_support(OfParams(UNSUPPORTED[name]), Signature(2, 0, 1))
    with pytest.raises(UnsupportedOperationError, match=name):
        by_simd(UNSUPPORTED[name], POINTS)


@pytest.mark.parametrize("function", [jnp.exp, special.i0e], ids=["numpy", "xla fallback"])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_pointwise_shapes_and_constants(function, order):
    def outputs(params, constants):
        return [function(params[1]) * params[0] * constants[0], constants[0], 2.0]

    pointwise = Pointwise(outputs, 2, 1, order)
    expected = by_jax(lambda a, b: 3 * function(b) * a, POINTS)
    for count in (5, 1, 0):
        found = pointwise(POINTS[:count], np.full((count, 1), 3.0))
        assert_allclose(found.value[:, 1:], np.tile([3.0, 2.0], (count, 1)))
        for rank, array in enumerate(found):
            assert array.shape == (count, 3, *[2 if rank <= order else 0] * rank)
            if rank <= order:
                assert_allclose(array[:, 0], expected[rank][:count], rtol=1e-12)
            assert rank == 0 or not array[:, 1:].any()
