"""The NumPy side of every distribution, against quadrature of an independent density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxvol.models import GED, Normal, NormalMixture, SkewT, StudentT
from tests.models.distributions.examples import every_distribution, every_example
from tests.oracles.distributions import expectation

LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.8, 0.999])
METHODS = ("density", "cdf", "quantile", "tail_mean")


@every_example
def test_density_is_standardised(example):
    z = np.array([-30, -4, -0.7, 0, 0.2, 1.5, 9])
    assert_allclose(example.dist.density(example.params, z), example.truth.pdf(z), rtol=1e-8)
    moments = [expectation(example.truth, lambda z, k=k: z**k) for k in range(3)]
    assert_allclose(moments, [1, 0, 1], atol=1e-9)


@every_example
def test_quantile_cdf_and_tail_mean(example):
    dist, params, truth = example.dist, example.params, example.truth
    quantiles = dist.quantile(params, LEVELS)
    below = [expectation(truth, np.ones_like, high=q) for q in quantiles]
    partial_means = np.array([expectation(truth, lambda z: z, high=q) for q in quantiles])
    assert_allclose(below, LEVELS, rtol=1e-8)
    assert_allclose(dist.cdf(params, quantiles), LEVELS, rtol=1e-8)
    assert_allclose(dist.tail_mean(params, LEVELS), partial_means / LEVELS, rtol=1e-8, atol=1e-10)


@every_example
def test_samples_follow_the_cdf(example):
    draws = example.dist.sample(example.params, np.random.default_rng(3), 20_000)
    assert draws.shape == (20_000,)
    assert stats.kstest(draws, lambda z: example.dist.cdf(example.params, z)).pvalue > 1e-3


@every_distribution
@pytest.mark.parametrize("method", METHODS)
def test_parameters_broadcast_and_nan_passes_through(example, method):
    function, factors = getattr(example.dist, method), np.array([1.0, np.nan, 1.05])
    table = {name: value * factors[:, None] for name, value in example.params.items()}
    found = function(table | {"omega": np.ones(7)}, np.tile(LEVELS, (1 if table else 3, 1)))
    assert found.shape == (3, len(LEVELS))
    for row in (0, 2):
        one = {name: column[row, 0] for name, column in table.items()}
        assert_allclose(found[row], function(one, LEVELS), rtol=1e-10, atol=1e-13)
    assert np.isnan(found[1]).all() == bool(table)
    assert isinstance(function(example.params, 0.3), float)


@every_distribution
def test_ends_of_the_domain(example):
    dist, params, inf, nan = example.dist, example.params, np.inf, np.nan
    assert_array_equal(dist.density(params, [-inf, inf, nan]), [0, 0, nan])
    assert_array_equal(dist.cdf(params, [-inf, inf, nan]), [0, 1, nan])
    assert_array_equal(dist.quantile(params, [0, 1, -0.1, 1.1]), [-inf, inf, nan, nan])
    assert_array_equal(dist.tail_mean(params, [0, 1, nan]), [-inf, 0, nan])
    assert dist.quantile(params, []).shape == (0,)


def test_ged_at_its_upper_bound_is_nearly_uniform():
    p = np.array([0.05, 0.45, 0.5, 0.52])
    quantiles = GED().quantile({"nu": 500}, p)
    assert_allclose(quantiles, np.sqrt(3) * (2 * p - 1), rtol=1e-4)
    assert_allclose(GED().cdf({"nu": 500}, quantiles), p, rtol=1e-12)


def test_quantile_measures_of_shape():
    assert Normal().moors_kurtosis({}) == pytest.approx(1.233, abs=5e-4)
    skews = SkewT().bowley_skewness({"eta": 5, "lambda": np.array([-0.4, 0, 0.4])})
    assert_allclose(skews, [-skews[2], 0, skews[2]], atol=1e-14)
    assert skews[2] > 0
    e = stats.t.ppf(np.arange(8) / 8, 3)
    expected = (e[7] - e[5] + e[3] - e[1]) / (e[6] - e[2])
    assert StudentT().moors_kurtosis({"nu": 3}) == pytest.approx(expected)


def test_u_statistic():
    params = {"weight[1]": 0.8, "variance[1]": np.array([0.5, 1.0])}
    assert_allclose(NormalMixture().u_statistic(params), [0.2 * 0.8 * (0.5**2 + 2**2), 0])


def test_bad_arguments():
    with pytest.raises(ValueError, match="params lacks 'lambda'"):
        SkewT().cdf({"eta": 5}, 0.0)
    with pytest.raises(ValueError, match="k must be at least 2"):
        NormalMixture(1)
    assert np.isnan(SkewT().quantile({"eta": 5, "lambda": 1.5}, 0.1))
