"""Bootstrap tests and intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv

GARCH = {"mu": 0.05, "omega": 0.1, "alpha[1]": 0.15, "beta[1]": 0.75}
pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.RegimeWarning")


def bootstrap_test(returns, null, alternative, n_boot, **options):
    return jv.lr_test(jv.fit(returns, null), jv.fit(returns, alternative), n_boot, **options)


def test_normal_against_a_mixture_has_its_size():
    # With 4 replicates, a test at 20% rejects just when it tops them all.
    returns = jv.simulate("garch", GARCH, 300, 600, seed=0).returns
    test = bootstrap_test(returns, "garch", "garch+nmix(2)", 4)
    for name in ("pvalue", "u_pvalue"):
        assert (test[name] <= 0.2).mean() == pytest.approx(0.2, abs=3 * np.sqrt(0.16 / 600))


def test_the_u_statistic_estimates_its_true_value():
    mixture = GARCH | {"weight[1]": 0.88, "variance[1]": 0.47}
    returns = jv.simulate("garch+nmix(2)", mixture, 4000, 60, seed=0).returns
    u = bootstrap_test(returns, "garch", "garch+nmix(2)", 1)["u"]
    high = (1 - 0.88 * 0.47) / 0.12
    truth = 0.88 * 0.12 * ((0.47 - 1) ** 2 + (high - 1) ** 2)
    assert u.sem() < 0.025 * truth
    assert u.mean() == pytest.approx(truth, abs=3 * u.sem())


def test_a_mixture_and_a_second_regime_are_found():
    mixture = GARCH | {"weight[1]": 0.88, "variance[1]": 0.47}
    y = jv.simulate("garch+nmix(2)", mixture, 1000, seed=0).returns[0]
    test = bootstrap_test(y, "garch", "garch+nmix(2)", 19)
    assert (test["pvalue"], test["n_boot"]) == (0.05, 19)
    weight, low = jv.fit(y, "garch+nmix(2)").params[["weight[1]", "variance[1]"]]
    high = (1 - weight * low) / (1 - weight)
    u = weight * (1 - weight) * ((low - 1) ** 2 + (high - 1) ** 2)
    assert test["u"] == pytest.approx(u, rel=1e-9)
    regimes = {"mu_1": 0, "mu_2": 0, "omega_1": 1, "omega_2": 5, "p11": 0.98, "p22": 0.95}
    table = jv.simulate("markov(2)", regimes, 500, seed=0).returns
    table["noise"] = np.random.default_rng(0).normal(size=500)
    pvalues = bootstrap_test(table, "constvar", "markov(2)", 19)["pvalue"]
    assert pvalues[0] == 0.05 < pvalues["noise"]


def test_an_interior_null_gets_the_p_value_of_the_f_test():
    rng = np.random.default_rng(1)
    x = rng.normal(size=30)
    y = 0.3 * x + rng.normal(size=30)
    test = jv.lr_test(jv.fit(y, "constvar"), jv.fit(y, "constvar", x=x), 4000)
    exact = stats.linregress(x, y).pvalue
    assert test["pvalue"] == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 4000))


def test_gaps_neighbours_and_chunks_change_nothing(monkeypatch):
    returns = jv.simulate("garch", GARCH, 300, 3, seed=0).returns
    returns.iloc[[0, 40, 41], 1] = np.nan
    with pytest.warns(jv.DataWarning):
        fits = jv.select(returns, ["garch", "ar(2)+garch"]).fits, jv.fit(returns.assign(flat=0.0))
    test, boot = jv.lr_test(*fits[0].values(), 30), fits[1].bootstrap(30)
    monkeypatch.setattr("jaxvol.parallel.chunks.SERIES_PER_CHUNK", 11)
    alone = jv.select(returns[1].dropna(), ["garch", "ar(2)+garch"]).fits
    assert jv.lr_test(*alone.values(), 30).tolist() == test.loc[1].tolist()
    assert jv.fit(returns[1].dropna()).bootstrap(30).params.equals(boot.params.loc[1])
    assert boot.failed.tolist() == [0, 0, 0, 30]
    assert boot.conf_int().loc["flat"].isna().all(axis=None)
    assert boot.forecast_interval(2, n_paths=100).lower.loc["flat"].isna().all()


@pytest.mark.parametrize("method", ["parametric", "residual"])
def test_intervals_for_a_normal_sample_equal_the_textbook_ones(method):
    y = np.random.default_rng(0).normal(1, 2, 400)
    boot = jv.fit(y, "constvar").bootstrap(3000, method)
    mean, omega = stats.norm(y.mean(), y.std() / 20), stats.chi2(399, scale=y.var() / 400)
    if method == "residual":
        omega = stats.norm(y.var(), np.std((y - y.mean()) ** 2) / 20)
    assert_allclose(boot.std_errors(), [mean.std(), omega.std()], rtol=0.06)
    assert_allclose(boot.conf_int(0.9), [mean.interval(0.9), omega.interval(0.9)], atol=0.04)


def test_forecast_intervals_allow_for_error_in_the_mean():
    y = np.random.default_rng(0).normal(1, 2, 20)
    fit = jv.fit(y, "constvar", fixed={"omega": 4})
    boot = fit.bootstrap(2000)
    # Ten more returns add 10 * 4 to the variance, and the error in their mean 100 * 4 / 20.
    lower, upper = boot.forecast_interval(10, 0.9, of="cumulative", n_paths=100_000)
    expected = stats.norm(10 * y.mean(), np.sqrt(60)).interval(0.9)
    assert_allclose([lower[10], upper[10]], expected, atol=0.4)


def test_tomorrows_volatility_is_uncertain_only_through_the_estimates():
    y = jv.simulate("garch", GARCH, 1000, seed=0).returns[0]
    fit = jv.fit(y[:990]).update(y[990:])
    boot = fit.bootstrap(200)
    each = jv.filter(pd.DataFrame(dict.fromkeys(range(200), y)), "garch", boot.params)
    ends = boot.forecast_interval(1, 0.8, of="volatility", n_paths=200)
    assert_allclose(np.ravel(ends), each.forecast().volatility[1].quantile([0.1, 0.9]), rtol=1e-6)


def test_the_bootstrap_mends_the_size_of_bds():
    returns = jv.simulate("garch", GARCH, 300, 300, seed=0).returns
    fit = jv.fit(returns)
    plain, mended = (fit.diagnostics(n_boot=n).filter(like="bds") for n in (0, 9))
    error = np.sqrt(0.16 / 300)
    assert (plain["bds_2_1_pvalue"] <= 0.2).mean() < 0.2 - 3 * error
    assert_allclose((mended.filter(like="pvalue") <= 0.2).mean(), 0.2, atol=3 * error)
    assert mended["bds_2_1"].equals(plain["bds_2_1"])


def test_a_model_of_ranges_is_refitted_to_simulated_ones():
    params = {"mu": 0, "scale": 1.5, "range_mean": -4.5, "phi[1]": 0.6, "range_sd": 0.4}
    days = jv.simulate("parkinson(1)", params, 900, seed=0)
    fit = jv.fit(days.returns, "parkinson(1)", high=np.exp(days.ranges), low=np.ones(900))
    assert fit.bootstrap(300).std_errors().loc[0, "phi[1]"] == pytest.approx(0.8 / 30, rel=0.15)
