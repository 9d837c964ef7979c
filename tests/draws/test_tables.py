"""Tables of quantiles against the exact ones."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol.draws.rows import Streams, draw, empty_rows
from jaxvol.draws.tables import inverted, pool_tables, quantile_tables
from jaxvol_kernels import SimdEngine
from tests.models.distributions.examples import AWKWARD, USUAL, every_distribution, example
from tests.oracles import distributions as oracles

TAILS = np.append(np.geomspace(2.0**-40, 0.5, 1500), np.linspace(0.001, 0.499, 1500))
LEVELS = np.sort(np.append(TAILS, 1 - TAILS))
AT_BOUNDS = [
    example(jv.StudentT(), oracles.StudentT, 2.05),
    example(jv.StudentT(), oracles.StudentT, 500),
    example(jv.GED(), oracles.Ged, 500),
    example(jv.SkewT(), oracles.SkewT, 2.05, 0.995),
    example(jv.NormalMixture(), oracles.TwoNormals, 0.9999, 0.01),
    example(jv.NormalMixture(), oracles.TwoNormals, 0.5, 0.01),
]


@dataclass(frozen=True)
class TwoPeaks(jv.Distribution):
    """Normals at plus and minus `centre`. Its mass is `mass`, as if a constant were rounded."""

    centre: float
    mass: float = 1.0

    @property
    def sd(self):
        return math.sqrt(1 - self.centre**2)

    def log_density(self, params, z):
        left, right = (-0.5 * ((z - side * self.centre) / self.sd) ** 2 for side in (-1, 1))
        return jnp.logaddexp(left, right) + math.log(self.mass / self.sd / math.sqrt(8 * math.pi))

    def true_cdf(self, z):
        return sum(stats.norm.cdf(z, side * self.centre, self.sd) for side in (-1, 1)) / 2


def table_of(dist, params):
    model = jv.Model(jv.ConstantVariance(), dist=dist)
    return quantile_tables(model, np.array([[params.get(name, 1.0) for name in model.param_names]]))


def looked_up(table, levels):
    return np.array([inverted(table, 0, table.sizes[0], u) for u in levels])


def drawn(tables, count):
    rows = empty_rows(SimdEngine(), np.full(len(tables.sizes), count), 1)
    draw(SimdEngine(), rows, Streams(np.arange(len(rows)), 1), tables)
    return rows.rows.reshape(-1, count)


@pytest.mark.parametrize("example", USUAL + AWKWARD + AT_BOUNDS, ids=str)
def test_a_table_is_as_accurate_as_the_manual_says(example):
    dist, params = example.dist, example.completed
    z, exact = looked_up(table_of(dist, params), LEVELS), dist.quantile(params, LEVELS)
    assert np.abs(dist.cdf(params, z) - LEVELS).max() < 1e-6
    # A rare and wide component makes the quantile leap, where only the probability is accurate.
    if params.get("weight[1]", 0) < 0.999:
        errors = np.abs(z - exact) / np.maximum(np.abs(exact), 1)
        assert errors[np.minimum(LEVELS, 1 - LEVELS) > 1e-6].max() < 1e-6
        assert errors.max() < 3e-5


@pytest.mark.parametrize(("centre", "error"), [(0.9, 1e-6), (0.995, 0.004)])
def test_two_peaks_lose_at_most_one_intervals_mass_to_the_gap_between(centre, error):
    dist = TwoPeaks(centre)
    z = looked_up(table_of(dist, {}), LEVELS)
    assert (np.diff(z) >= 0).all()
    assert np.abs(dist.true_cdf(z) - LEVELS).max() < error


@pytest.mark.parametrize("mass", [1 - 1e-8, 1, 1 + 1e-8])
def test_a_numerical_distribution_has_its_far_tails(mass):
    dist, tails = TwoPeaks(0.9, mass), np.geomspace(2.0**-40, 1e-3, 200)
    table = table_of(dist, {})
    assert_allclose(dist.true_cdf(looked_up(table, tails)), tails, rtol=1e-5)
    assert_allclose(dist.true_cdf(-looked_up(table, 1 - tails)), tails, rtol=2e-3)


def test_draws_from_beyond_the_table_are_moved_in():
    ends = looked_up(table_of(jv.Normal(), {}), [2.0**-53, 1 - 2.0**-53])
    assert_allclose(ends, stats.norm.ppf([2.0**-40, 1 - 2.0**-40]), rtol=1e-12)


@every_distribution
def test_draws_follow_the_distribution(example):
    (z,) = drawn(table_of(example.dist, example.completed), 20_000)
    assert stats.kstest(z, example.truth.cdf).pvalue > 0.001


def test_each_value_of_a_series_own_pool_is_equally_likely():
    pools = [np.arange(7.0), 10 + np.arange(3.0)]
    for z, pool in zip(drawn(pool_tables(pools), 20_000), pools, strict=True):
        values, counts = np.unique(z, return_counts=True)
        assert values.tolist() == pool.tolist()
        assert stats.chisquare(counts).pvalue > 0.001
