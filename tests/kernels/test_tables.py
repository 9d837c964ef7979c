"""Sums over long constant vectors, which run as loops where they can and are unrolled otherwise."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose
from scipy.stats import norminvgauss

import jaxvol as jv
from jaxvol.estimation.likelihood import Likelihood
from jaxvol_kernels import Order, SimdEngine, Stage, XlaEngine
from jaxvol_kernels.symbolic.graph import Graph, ancestors
from jaxvol_kernels.symbolic.program import build_program
from jaxvol_kernels.symbolic.tracing import flatten, trace
from tests.kernels.against_jax import POINTS, assert_matches_jax, by_pointwise, by_simd, steeper
from tests.kernels.recursions import smoother_batch

NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
OTHERS = np.linspace(0.1, 2.0, 13)


def integral(a, b):
    return jnp.sum(WEIGHTS * jnp.exp(a * NODES) / (b + NODES**2))


def standardised(a, b):
    mean = jnp.sum(NODES * WEIGHTS * jnp.exp(a * NODES))
    return jnp.sum(WEIGHTS * jnp.log1p((b * NODES - mean) ** 2))


LOOPED = {
    "one sum": integral,
    "a function of sums": lambda a, b: jnp.log(integral(a, b)) * integral(b, a * a) + a,
    "nested": standardised,
    "two sizes": lambda a, b: integral(a, b) * jnp.sum(jnp.sin(a * OTHERS + b)),
    "nested sizes": lambda a, b: jnp.sum(jnp.sin(integral(a, b) * OTHERS)),
    "linear in a parameter": lambda a, b: jnp.sum(a * b + jnp.asarray(NODES)) ** 2,
    "no parameter": lambda a, b: a * b * jnp.sum(jnp.exp(NODES)),
    "a select": lambda a, b: jnp.sum(jnp.where(a < NODES, jnp.sqrt(NODES - a) * b, b * b)),
    "a custom derivative": lambda a, b: jnp.sum(steeper(a * NODES + b)),
    "selected after summing": lambda a, b: jnp.where(a > 0, integral(a, b), b * b),
    "an outer product": lambda a, b: jnp.sum(jnp.sin(jnp.outer(a * NODES, b * OTHERS) + a)),
    "a dot product": lambda a, b: jnp.exp(a * NODES + b) @ WEIGHTS,
    "a sum in each term": lambda a, b: jnp.sum(
        WEIGHTS * jnp.log(jnp.exp(jnp.sin(a * NODES + b)[:, None] * OTHERS).sum(axis=-1))
    ),
    "a product in each term": lambda a, b: jnp.sum(
        jnp.log(jnp.exp(jnp.sin(a * NODES + b)[:, None] * OTHERS) @ OTHERS)
    ),
    "logsumexp": lambda a, b: logsumexp(a * jnp.cosh(NODES) + b * NODES),
    "a grid from JAX": lambda a, b: jnp.sum(
        jnp.ones(20).at[0].set(0.5) * jnp.exp(a * b * jnp.linspace(0, 1, 20))
    ),
}
UNROLLED = {
    "indexing": lambda a, b: jnp.exp(a * NODES)[3] * integral(a, b),
    "reversal": lambda a, b: jnp.sum(jnp.exp(a * NODES)[::-1] * (b + NODES)),
    "a slice": lambda a, b: jnp.sum(jnp.exp(a * NODES + b)[2:]),
    "a vector of parameters": lambda a, b: jnp.sum(
        jnp.tile(jnp.array([a, b]), 8) ** 2 * (NODES + 2)
    ),
    "a square": lambda a, b: jnp.sum(jnp.sin(jnp.outer(a * NODES, b + WEIGHTS) + a)),
    "a maximum": lambda a, b: jnp.max(jnp.sin(a * NODES + b)),
}


def loops_over_a_table(function):
    graph = Graph()
    outputs = flatten(trace(graph, function, graph.variable(), graph.variable()))
    return any(node.op == "table_sum" for node in ancestors(outputs))


@pytest.mark.parametrize("name", LOOPED | UNROLLED)
def test_value_gradient_and_hessian(name):
    function = (LOOPED | UNROLLED)[name]
    assert loops_over_a_table(function) == (name in LOOPED)
    assert_matches_jax(function, POINTS, by_simd, by_pointwise)


# Each is `start(params) -> (context, state)` and a step.
RECURSIONS = {
    "at the start": (
        lambda p: (integral(*p[:2]), standardised(*p[1:])),
        lambda total, level, row: (0.5 * level + total * row[0] ** 2, (jnp.log(level) * total,)),
    ),
    "loop-invariant": (
        lambda p: (p, 1.0),
        lambda p, level, row: (0.5 * level + row[0] ** 2, (jnp.log(level + integral(*p[:2])),)),
    ),
    "varying by step": (
        lambda p: (p, 1.0),
        lambda p, level, row: (integral(p[0] * row[0], p[1]) + p[2] * jnp.tanh(level), (level**2,)),
    ),
    "nested, with a select, varying by step": (
        lambda p: (p, 1.0),
        lambda p, level, row: (
            0.5 * level + standardised(p[0] * row[0], jnp.tanh(level) * p[1]),
            (LOOPED["a select"](row[0] * p[2], level),),
        ),
    ),
    "with a vector state": (
        lambda p: (p, p[2] * NODES),
        lambda p, lags, row: (
            jnp.append(p[0] * row[0], lags[:-1]),
            (jnp.sum(WEIGHTS * lags) ** 2,),
        ),
    ),
}


@dataclass(frozen=True)
class Named:
    name: str

    def stages(self):
        start, step = RECURSIONS[self.name]
        return (Stage(lambda params, *_: start(params), step),)


@pytest.mark.parametrize("name", RECURSIONS)
def test_a_recursion_agrees_across_engines(name):
    recursion, batch = Named(name), smoother_batch([20, 3, 0, 11, 7])
    simd, xla = (
        engine.totals(recursion, *batch, Order.SCORES) + engine.paths(recursion, *batch)
        for engine in (SimdEngine(), XlaEngine())
    )
    for found, expected in zip(simd, xla, strict=True):
        assert_allclose(found, expected, rtol=1e-11, atol=1e-12, equal_nan=False)


GRID = np.linspace(0, 6, 33)


@dataclass(frozen=True)
class NormalInverseGaussian(jv.Distribution):
    parameters = (
        jv.Parameter("rho", -0.95, 0.95, start=0.0),
        jv.Parameter("zeta", 0.1, 25.0, start=2.0),
    )

    def log_density(self, params, z):
        rho, zeta = params["rho"], params["zeta"]
        alpha, delta = jnp.sqrt(zeta) / (1 - rho**2), jnp.sqrt(zeta * (1 - rho**2))
        x = z + rho * jnp.sqrt(zeta)
        radius = alpha * jnp.sqrt(delta**2 + x**2)
        weights = np.r_[0.5, np.ones(32)] * GRID[1] * np.cosh(GRID)
        bessel = jnp.sum(weights * jnp.exp(-radius[..., None] * (np.cosh(GRID) - 1)), axis=-1)
        return (
            jnp.log(alpha**2 * delta * bessel / (np.pi * radius)) - radius + zeta + rho * alpha * x
        )


def test_a_density_that_holds_a_sum_gives_small_programs():
    """Compiling takes time with the size. Unrolled, the quadrature had 4,587 exponentials."""
    model = jv.Model(jv.GJR(1, 1), dist=NormalInverseGaussian())
    graph, likelihood = Graph(), Likelihood(model, "sample")
    params = dict(zip(model.param_names, graph.variables(len(model.parameters)), strict=True))
    persistence = trace(graph, lambda p: model.variance.persistence(p, model.dist), params)
    assert sum(node.op == "exp" for node in ancestors(flatten(persistence))) < 100

    last = build_program(likelihood, likelihood.signature, Order.HESSIAN).loops[-1]
    step = [node for node in ancestors(carry.updated for carry in last.carries) if node.varying]
    # The sum, and its two derivatives in the one number that its terms share.
    assert sum(node.op == "table_sum" for node in step) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
def test_a_density_that_holds_a_sum_is_fitted():
    model = jv.Model(jv.GJR(1, 1), dist=NormalInverseGaussian())
    y = np.random.default_rng(0).standard_t(6, 1000)
    fit = jv.fit(y, model, engine="simd")
    rho, zeta = fit.params[["rho", "zeta"]]
    a, scale = zeta / np.sqrt(1 - rho**2), np.sqrt(zeta * (1 - rho**2))
    exact = norminvgauss(a, rho * a, -rho * np.sqrt(zeta), scale)
    expected = exact.logpdf(fit.residuals / fit.volatility) - np.log(fit.volatility)
    assert fit.loglik == pytest.approx(expected.sum(), rel=1e-8)
    assert fit.loglik > jv.fit(y, "gjr").loglik + 10
