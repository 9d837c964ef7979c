"""The default standard errors, intervals and p-values, on returns from plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxvol as jv
from tests.oracles.returns import DYNAMICS, covered, garch, linear_quantiles

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")


@pytest.mark.parametrize("n_obs", [1000, pytest.param(2500, marks=pytest.mark.slow)])
def test_the_interval_of_the_median_slope_covers_under_garch_with_t5_errors(n_obs):
    fit = jv.qar.fit(garch("t5", 0.08, 0.9, n_obs, 600, seed=0), 1, 0.5)
    assert 0.925 <= covered(fit, [[0, 0]])[0, 1] <= 0.975
    assert covered(fit, [[0, 0]], "nid")[0, 1] < 0.88


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "persistence"), [("normal", "iid"), ("skewed", "0.995")])
def test_intercepts_and_slopes_are_covered_in_the_tails_too(errors, persistence):
    taus, dynamics = (0.01, 0.05, 0.5, 0.95), DYNAMICS[persistence]
    fit = jv.qar.fit(garch(errors, *dynamics, 500, 600, seed=1), 1, taus)
    assert covered(fit, linear_quantiles(errors, *dynamics, taus, 2000)).min() >= 0.91


def test_a_slow_regressor_and_a_one_day_dummy_with_no_effect_are_seldom_significant():
    y = signal.lfilter([1], [1, -0.5], garch("t5", 0.08, 0.9, 1000, 300, seed=2), axis=0)
    x = np.column_stack([np.arange(1000) >= 500, np.arange(1000) == 300]).astype(float)
    pvalues = jv.qar.fit(y, 1, [0.05, 0.5], x=x).pvalues()
    assert pvalues.notna().all(axis=None)
    assert (pvalues.iloc[:, 2:] <= 0.05).groupby("tau").mean().max(axis=None) <= 0.08


def test_on_independent_returns_the_errors_are_near_the_asymptotic_ones():
    errors = jv.qar.fit(garch("normal", 0, 0, 1000, 100, seed=3), 1, [0.2, 0.5]).std_errors()
    taus = np.array([[0.2], [0.5]])
    expected = np.sqrt(taus * (1 - taus) / 999) / stats.norm.pdf(stats.norm.ppf(taus))
    assert_allclose(errors.groupby("tau").median(), np.tile(expected, 2), rtol=0.15)


def test_pvalues_agree_with_the_intervals_and_end_the_table():
    fit = jv.qar.fit(garch("t5", 0.1, 0.8, 500, 1, seed=4)[:, 0], 1, [0.1, 0.5])
    pvalue = fit.pvalues().loc[0.5, "ar[1]"]
    assert fit.conf_int(1 - pvalue).loc[(0.5, "ar[1]")].abs().min() < 1e-12
    assert_allclose(fit.pvalues("ker"), 2 * stats.norm.sf(abs(fit.params / fit.std_errors("ker"))))
    table = fit.to_frame().iloc[:, -2:]
    assert table.equals(fit.pvalues().add_suffix("_pvalue"))


def test_errors_that_cannot_be_trusted_say_why():
    y = garch("normal", 0, 0, 500, 1, seed=5)[:, 0]
    with pytest.warns(jv.DataWarning, match="among tied values"):
        errors = jv.qar.fit(y * (np.abs(y) > 0.5), 1, [0.05, 0.5]).std_errors()
    assert errors.isna().all(axis=1).tolist() == [False, True]
    with pytest.warns(jv.DataWarning, match="lie beyond a quantile"):
        jv.qar.fit(y, 1, 0.002).std_errors()


@pytest.mark.slow
def test_the_constancy_test_keeps_its_size_under_persistent_garch_with_skewed_errors():
    series = garch("skewed", 0.05, 0.945, 500, 1000, seed=6)
    assert (jv.qar.constancy_test(series, n_boot=19)["pvalue"] <= 0.05).mean() <= 0.08
