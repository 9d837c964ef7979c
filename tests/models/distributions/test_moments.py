"""The JAX side of every distribution: its moments, and their derivatives in the vector engine."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxvol.models import BetaT, GeneralisedBetaT, SkewT, StudentT
from jaxvol_kernels import Pointwise
from tests.models.distributions.examples import USUAL, every_example
from tests.oracles import distributions as oracles
from tests.oracles.distributions import expectation

POWER, EDGE = 1.3, 0.4


@cache
def compiled_moments(dist):
    def moments(params):
        return {
            "halves": dist.half_moments(params, POWER),
            "squares": dist.half_moments(params, 2.0),
            "absolute_mean": dist.absolute_mean(params),
            "downside_variance": dist.downside_variance(params),
            "kurtosis": dist.kurtosis(params),
            "beyond": dist.expect_beyond(params, jnp.sqrt, EDGE, -1),
        }

    return jax.jit(moments)


def moments_of(dist, params):
    with jax.enable_x64(True):
        return jax.tree.map(float, compiled_moments(dist)(params))


@every_example
def test_moments_equal_quadrature(example):
    found, truth = moments_of(example.dist, example.completed), example.truth
    halves = [
        expectation(truth, lambda z: np.abs(z) ** POWER, *ends)
        for ends in ((-np.inf, 0), (0, np.inf))
    ]
    assert_allclose(found["halves"], halves, rtol=1e-7)
    for name in ("absolute_mean", "downside_variance"):
        assert_allclose(found[name], getattr(example.oracle, name)(example.params), rtol=1e-7)


@pytest.mark.parametrize("example", USUAL, ids=str)
def test_kurtosis_and_shifted_expectation(example):
    found, truth = moments_of(example.dist, example.completed), example.truth
    assert_allclose(found["kurtosis"], expectation(truth, lambda z: z**4), rtol=1e-7)
    beyond = expectation(truth, lambda z: np.sqrt(EDGE - z), high=EDGE)
    # The rule does not know of the GED's corner.
    assert_allclose(found["beyond"], beyond, rtol=1e-3 if example.dist.kinked else 1e-7)


@pytest.mark.parametrize(
    ("dist", "params", "error"),
    [
        (SkewT(), {"eta": 2.05, "lambda": 0.6}, 1e-7),
        (BetaT(), {"a": 1.025, "b": 1.025}, 1e-7),
        (GeneralisedBetaT(), {"a": 0.1025, "b": 1.025, "c": 10.0}, 1e-7),
        # At these corners of the ranges, a cliff and a tail that is not yet a power at 1e20 cost
        # digits. The manual gives the figure.
        (BetaT(), {"a": 250.0, "b": 1.025}, 1e-6),
        (GeneralisedBetaT(), {"a": 10.25, "b": 3.0, "c": 0.1}, 2e-5),
    ],
    ids=str,
)
def test_variance_is_whole_at_the_heaviest_tails(dist, params, error):
    found = moments_of(dist, params)
    assert sum(found["squares"]) == pytest.approx(1, abs=error)
    assert found["downside_variance"] == pytest.approx(found["squares"][0], abs=error)
    assert found["kurtosis"] == np.inf


def test_kurtosis_just_inside_its_limit():
    nu = 4.02
    assert moments_of(SkewT(), {"eta": nu, "lambda": 0.0})["kurtosis"] == pytest.approx(
        3 + 6 / (nu - 4), rel=1e-7
    )
    assert moments_of(StudentT(), {"nu": 4.0})["kurtosis"] == np.inf


@pytest.mark.parametrize("c", [1.0, 0.5])
def test_generalised_beta_variance_up_to_its_limits(c):
    """4 (1 + x^2) is 1 / W + 1 / (1 - W), and if c = 1/2 both have means in closed form."""
    shapes = np.array([1.025, 1.3, 4.0, 30.0, 125.0])
    a, b = (grid.ravel() for grid in np.meshgrid(shapes / c, shapes))
    with jax.enable_x64(True):
        moments = jax.jit(jax.vmap(GeneralisedBetaT().raw_moments))
        mean, sd = map(np.asarray, moments({"a": a, "b": b, "c": np.full(len(a), c)}))
    left = special.poch(a, -1 / c) / special.poch(a + b, -1 / c)
    right = (a + b - 1) / (b - 1)
    if c == 0.5:
        right = (right + special.hyp2f1(1, b, a + b, 0.5) / 2) / 2
    assert_allclose(mean**2 + sd**2, (left + right) / 4 - 1, rtol=1e-8)


@pytest.mark.parametrize("example", USUAL[2:], ids=str)
@pytest.mark.slow
def test_vector_engine_derivatives_equal_those_of_jax(example):
    dist, point = example.dist, np.array(list(example.params.values()))

    def outputs(values, constants=()):
        params = dict(zip(example.params, values, strict=True))
        params |= dist.derive(params)
        densities = dist.log_density(params, jnp.array([0.0, -1.7, 2.5]))
        return [*densities, dist.downside_variance(params)]

    def slope(values):
        gradient, value = jax.jacfwd(lambda x: (jnp.stack(outputs(x)),) * 2, has_aux=True)(values)
        return gradient, (value, gradient)

    value, gradient, hessian = Pointwise(outputs, len(point), 0, 2)(point[None], np.empty((1, 0)))
    with jax.enable_x64(True):
        curvature, lower = jax.jit(jax.jacfwd(slope, has_aux=True))(point)
    for found, wanted in zip((value, gradient, hessian), (*lower, curvature), strict=True):
        assert_allclose(found[0], np.asarray(wanted), rtol=1e-8, atol=1e-10)


def test_quadrature_follows_the_precision_in_force():
    """The jitted functions are kept alive, and with them whatever JAX has cached."""
    functions = []
    for double in (True, False, True):
        with jax.enable_x64(double):
            functions.append(
                jax.jit(lambda x: SkewT().downside_variance({"eta": 5.0, "lambda": x}))
            )
            share = functions[-1](-0.3)
            assert share.dtype == (np.float64 if double else np.float32)
        expected = oracles.SkewT().downside_variance({"eta": 5.0, "lambda": -0.3})
        assert float(share) == pytest.approx(expected, abs=1e-12 if double else 1e-5)
