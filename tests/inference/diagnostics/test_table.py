"""The residual tests, on arrays, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import het_arch

from jaxvol.inference.diagnostics.goodness_of_fit import kolmogorov_smirnov
from jaxvol.inference.diagnostics.table import residual_tests
from tests.checks import garch_series
from tests.oracles.diagnostics import peer_tests, unit_t, with_permutation_pvalues


def table(z, cdf=stats.norm.cdf, **options):
    return pd.DataFrame(residual_tests(np.atleast_2d(z), cdf, **options))


def ragged_panel():
    rng = np.random.default_rng(0)
    z = unit_t(5).rvs((6, 700), random_state=rng)
    z[1] = garch_series(n_obs=700) / 1.5
    z[2, :300] = z[2, 5::7] = np.nan
    z[3, rng.random(700) < 0.3] = 0.0
    z[4, 45:] = np.nan
    z[5, 2] = 300.0
    return z


@pytest.mark.parametrize(("dist", "lags"), [(stats.norm, 10), (unit_t(5), 3)], ids=["normal", "t"])
def test_every_column_equals_the_peers(dist, lags):
    z = ragged_panel()
    expected = pd.DataFrame([peer_tests(row[~np.isnan(row)], dist, lags, True) for row in z])
    found = table(z, dist.cdf, lags=lags)
    expected = with_permutation_pvalues(expected, found)
    pd.testing.assert_frame_equal(found, expected.astype(float), rtol=1e-9, atol=0)


def test_a_long_series_equals_the_peers_without_a_warning():
    z = np.random.default_rng(1).standard_normal(30_000)
    expected = pd.Series(peer_tests(z, stats.norm, 10, False))
    found = table(z, bds=False).iloc[0]
    pd.testing.assert_series_equal(found, expected, rtol=1e-9, atol=0, check_names=False)


@pytest.mark.parametrize("n", [12, 140, 141, 2_500])
def test_ks_pvalues_equal_scipys_from_the_centre_to_the_far_tail(n):
    transforms = np.random.default_rng(n).random(n) ** np.geomspace(1, 30, 25)[:, None]
    found = kolmogorov_smirnov(transforms, np.full(25, n))
    expected = stats.kstest(transforms, "uniform", axis=1)
    assert_allclose(found.statistic, expected.statistic, rtol=1e-12)
    assert_allclose(found.pvalue, expected.pvalue, rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize(("n", "cells"), [(800, 8), (700, 6), (40, 4)])
def test_chi_square_pools_the_cells_that_expect_less_than_one(n, cells):
    found = table(np.random.default_rng(n).standard_normal(n), bds=False).iloc[0]
    assert found["chi_square_pvalue"] == pytest.approx(
        stats.chi2.sf(found["chi_square"], cells - 1)
    )


def test_a_distribution_that_varies_over_time_counts_only_the_observed_periods():
    rng = np.random.default_rng(2)
    scales = np.repeat([0.5, 1.6], 500)
    z = scales * rng.standard_normal(1000)
    z[:200] = np.nan
    found = table(z, lambda x: stats.norm.cdf(x / scales[None]), bds=False).iloc[0]

    edges = np.array([-np.inf, *range(-3, 4), np.inf])
    expected = np.diff(300 * stats.norm.cdf(edges / 0.5) + 500 * stats.norm.cdf(edges / 1.6))
    binned = stats.chisquare(np.histogram(z[200:], edges)[0], expected)
    assert_allclose(found[["chi_square", "chi_square_pvalue"]], binned, rtol=1e-10)
    assert_allclose(
        found[["ks", "ks_pvalue"]], stats.kstest((z / scales)[200:], "norm"), rtol=1e-10
    )


def test_bad_series_give_nan_and_leave_their_neighbours_alone():
    good = ragged_panel()[2:4]
    bad = np.tile(good[1], (5, 1))
    bad[0], bad[1], bad[2], bad[3, 9:], bad[4, 50] = np.nan, 0.0, 0.1, np.nan, np.inf
    found = table(np.vstack([bad[:2], good[:1], bad[2:], good[1:]]))
    spoiled = found.drop([2, 6])
    assert spoiled.pop("nobs").tolist() == [0, 700, 700, 9, 700]
    assert spoiled.isna().all(axis=None)
    pd.testing.assert_frame_equal(found.loc[[2, 6]], table(good).set_axis([2, 6]), check_exact=True)


@pytest.mark.parametrize("z", [np.full((2, 30), np.nan), np.empty((2, 0))], ids=["nan", "no rows"])
def test_a_batch_with_nothing_to_test_keeps_its_columns(z):
    found = table(z)
    assert found.columns.equals(table(ragged_panel()[4]).columns)
    assert found.drop(columns="nobs").isna().all(axis=None)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_residuals_whose_squares_leave_the_range_of_floats_do_not_raise(scale):
    z = ragged_panel()[0]
    found = table([z * scale, z])
    assert found.loc[0, ["kurtosis", "arch_lm", "joint_bias", "bds_2_1"]].isna().all()
    assert found.loc[1].notna().all()


@pytest.mark.parametrize(
    ("z", "undefined"),
    [
        (np.linspace(-1, 2, 21), {"arch_lm"}),
        (np.linspace(-1, 2, 10), {"arch_lm", "ljung_box", "ljung_box_squared"}),
        (np.abs(ragged_panel()[0]), {"sign_bias", "negative_size_bias", "joint_bias"}),
        (
            0.3 * np.sign(ragged_panel()[0]),
            {"ljung_box_squared", "arch_lm", "joint_bias"}
            | {"sign_bias", "negative_size_bias", "positive_size_bias"},
        ),
    ],
    ids=["exact regression", "no longer than the lags", "one sign", "one size"],
)
def test_only_the_undefined_tests_are_nan(z, undefined):
    missing = table(z, bds=False).iloc[0].isna()
    assert set(missing.index[missing]) == undefined | {f"{name}_pvalue" for name in undefined}


@pytest.mark.filterwarnings("ignore")
def test_arch_lm_with_collinear_lags_equals_statsmodels():
    z = np.append(np.tile([1.0, -2.0, 0.5], 30), 3.0)
    assert table(z, bds=False)["arch_lm"][0] == pytest.approx(het_arch(z, 10)[0], rel=1e-9)
