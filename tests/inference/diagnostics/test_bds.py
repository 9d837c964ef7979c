"""The BDS test, and the counts of close pairs beneath it."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.stattools import bds

from jaxvol.inference.diagnostics import bds as correlation_integral
from jaxvol.inference.diagnostics.bds import bds_tests
from tests.checks import garch_series


def assert_counts_match_the_whole_matrix(x, radius):
    ranks = np.argsort(np.argsort(x))
    around = correlation_integral.neighbours_within(np.sort(x), ranks, radius)
    close = np.abs(x[:, None] - x) < radius
    assert_array_equal((around.low[:, None] <= ranks) & (ranks < around.high[:, None]), close)
    twice = close[:-1, :-1] & close[1:, 1:]
    thrice = twice[:-1, :-1] & close[2:, 2:]
    assert correlation_integral.count_close_pairs(ranks, [around]).tolist() == [
        [twice.sum(), thrice.sum()]
    ]


@pytest.mark.parametrize("n", [3, 10, 63, 64, 65, 66, 128, 129, 130, 257, 385, 386, 387, 700])
@pytest.mark.parametrize("block", [64, 128, 1_344])
def test_counts_are_exact_across_the_edges_of_words_blocks_and_tiles(n, block, monkeypatch):
    monkeypatch.setattr(correlation_integral, "_COLUMNS_PER_BLOCK", block)
    monkeypatch.setattr(correlation_integral, "_ROWS_PER_TILE", 64)
    assert_counts_match_the_whole_matrix(np.random.default_rng(n).standard_normal(n), 1.5)


@pytest.mark.parametrize("radius", [0.1, 0.3, 0.7, 1.0, 100.0])
def test_tied_values_at_the_very_radius_are_judged_by_their_rounded_difference(radius):
    rng = np.random.default_rng(0)
    x = np.append(rng.standard_normal(300).round(1), 1e-17 * rng.standard_normal(40))
    assert_counts_match_the_whole_matrix(rng.permutation(x), radius)


def test_a_series_of_several_blocks_equals_statsmodels():
    x = garch_series(n_obs=3_000)
    found = bds_tests(x[None])
    for distance in (1, 2):
        ours = np.hstack([found[f"bds_{dimension}_{distance}"] for dimension in (2, 3)])
        assert_allclose(ours, bds(x, 3, distance=distance), rtol=1e-9)


def test_a_distance_that_holds_every_pair_gives_nan():
    found = bds_tests(np.tile([-1.0, 1.0], 20)[None])
    assert np.isnan(found["bds_2_2"]).all()
    assert np.isfinite(found["bds_2_1"]).all()


def test_memory_is_linear_in_the_length():
    x = np.random.default_rng(0).standard_normal((1, 40_000))
    tracemalloc.start()
    try:
        bds_tests(x)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Even at one bit a pair, the whole matrix would be 625 times the size of the series.
    assert peak < 25 * x.nbytes
