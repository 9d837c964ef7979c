"""What a distribution gets from `parameters` and `log_density` alone, against closed forms."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxvol.models import Distribution, Parameter, StudentT

LEVELS = np.array([1e-7, 0.01, 0.2, 0.5, 0.9, 0.9999])


@dataclass(frozen=True)
class SkewLaplace(Distribution):
    """Its corner is away from 0, and moves with the parameter."""

    parameters = (Parameter("kappa", 0.1, 10.0, start=1.0),)

    def log_density(self, params, z):
        kappa = params["kappa"]
        sd = jnp.sqrt(kappa**2 + kappa**-2)
        x = 1 / kappa - kappa + sd * z
        return jnp.log(sd / (kappa + 1 / kappa)) - jnp.maximum(x * kappa, -x / kappa)


@dataclass(frozen=True)
class Uniform(Distribution):
    def log_density(self, params, z):
        return jnp.where(z**2 < 3, -math.log(12) / 2, -jnp.inf)


@dataclass(frozen=True)
class PlainT(Distribution):
    parameters = StudentT().parameters

    def log_density(self, params, z):
        return StudentT().log_density(params, z)


def test_a_moving_corner():
    kappa = np.array([[0.4], [1.0], [1.01], [2.5]])
    mean, variance = stats.laplace_asymmetric.stats(kappa)
    truth = stats.laplace_asymmetric(kappa, -mean / variance**0.5, variance**-0.5)
    dist, params, quantiles = SkewLaplace(), {"kappa": kappa}, truth.ppf(LEVELS)
    assert_allclose(dist.quantile(params, LEVELS), quantiles, rtol=1e-8, atol=1e-10)
    assert_allclose(dist.cdf(params, quantiles), truth.cdf(quantiles), rtol=1e-8)
    exponential_tail = quantiles[:, :2] - kappa / variance**0.5
    assert_allclose(dist.tail_mean(params, LEVELS[:2]), exponential_tail, rtol=1e-8)


def test_bounded_support():
    quantiles = math.sqrt(3) * (2 * LEVELS - 1)
    assert_allclose(Uniform().quantile({}, LEVELS), quantiles, atol=1e-9)
    assert_allclose(Uniform().cdf({}, [-5, 0.5, 5]), [0, 0.5 + 12**-0.5 / 2, 1], atol=1e-9)
    assert Uniform().moors_kurtosis({}) == pytest.approx(1)


@pytest.mark.parametrize("method", ["cdf", "quantile", "tail_mean"])
def test_heavy_tails_in_a_batch(method):
    params = {"nu": np.append(np.geomspace(2.05, 500, 40), np.nan)[:, None]}
    found, wanted = (getattr(dist, method)(params, LEVELS) for dist in (PlainT(), StudentT()))
    assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)


def test_sampling_leaves_the_precision_of_jax_alone():
    before = jax.config.jax_enable_x64
    draws = SkewLaplace().sample({"kappa": 1.0}, np.random.default_rng(5), 20_000)
    assert stats.kstest(draws, stats.laplace(scale=0.5**0.5).cdf).pvalue > 1e-3
    assert jax.config.jax_enable_x64 == before
