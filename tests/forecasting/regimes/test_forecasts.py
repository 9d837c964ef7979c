"""Forecasts, risk and daily use of regime models."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxvol as jv
from tests.checks import dirty_returns
from tests.models.regimes.table import CASES, PLAIN, over

FAR_APART = {"mu_1": 0.1, "mu_2": -1, "omega_1": 0.01, "omega_2": 100, "p11": 0.99, "p22": 0.9}


def filtered(case, n_obs=60):
    return jv.filter(case.simulate(n_obs).returns[0], case.text, case.params)


@pytest.mark.slow
@over(CASES)
def test_forecasts_equal_the_moments_of_simulated_paths(case):
    fit = filtered(case)
    found, sampled = (
        fit.forecast(4, n_paths=40_000),
        fit.forecast(4, method="simulation", n_paths=200_000),
    )
    exact = case.model.is_regression or not (
        case.model.switching or "gray" in case.text or "swgarch" in case.text
    )
    assert found.method == ("exact" if exact else "simulation")
    paths = sampled.paths().to_numpy()
    for forecast, returns in ((found, paths), (found.cumulative, paths.cumsum(axis=1))):
        assert_allclose(forecast.mean, returns.mean(axis=0), atol=0.02 * returns.std())
        assert_allclose(forecast.variance, returns.var(axis=0), rtol=0.04)
    assert np.mean(paths[:, 0] < found.value_at_risk(0.05)[1]) == pytest.approx(0.05, abs=0.002)


def test_swarch_forecasts_follow_hamilton_and_susmel():
    case, g = PLAIN[2], np.array([1, 9])
    fit = filtered(case)
    e, last = fit.residuals.iloc[-1], fit.regime_probabilities("filtered").iloc[-1].to_numpy()
    arch, expected = 0.4 + (0.15 + 0.2 * (e < 0)) * e**2 / g, []
    for step in range(1, 7):
        expected.append(last @ (np.linalg.matrix_power(fit.transition_matrix, step) @ g * arch))
        arch = 0.4 + 0.25 * arch
    assert_allclose(fit.forecast(6).variance, expected, rtol=1e-12)


def test_a_switching_mean_is_forecast_from_the_transition_matrix():
    fit = jv.filter(np.array([0.1, 5.0, -3.0]), "markov(2)", FAR_APART)
    last, means = fit.regime_probabilities("filtered").iloc[-1].to_numpy(), np.array([0.1, -1])
    probabilities = np.array(
        [last @ np.linalg.matrix_power(fit.transition_matrix, n) for n in (1, 2, 3)]
    )
    assert_allclose(fit.forecast(3).mean, probabilities @ means)
    assert_allclose(
        fit.forecast(3).variance,
        probabilities @ ([0.01, 100] + means**2) - (probabilities @ means) ** 2,
    )


@over([PLAIN[2], PLAIN[4]])
def test_forecasts_settle_at_the_unconditional_variance(case):
    fit = filtered(case)
    assert fit.forecast(600).variance[600] == pytest.approx(fit.unconditional_variance, rel=1e-9)


@pytest.mark.parametrize("level", [0.001, 0.05, 0.9])
@pytest.mark.parametrize("nu", [None, 5])
@pytest.mark.filterwarnings("ignore:level=0.9 looks like a confidence")
@dirty_returns
def test_var_and_es_are_those_of_the_predictive_mixture(level, nu):
    text, params = ("markov(2)+t", FAR_APART | {"nu": nu}) if nu else ("markov(2)", FAR_APART)
    y = jv.simulate(text, params, 300, seed=1).returns[0]
    fit, sd = jv.filter(y, text, params), np.array([0.1, 10])
    dists = stats.t(nu, [0.1, -1], sd * np.sqrt(1 - 2 / nu)) if nu else stats.norm([0.1, -1], sd)
    probabilities, var = fit.regime_probabilities("predicted").to_numpy(), fit.value_at_risk(level)
    assert_allclose(
        np.sum(probabilities * dists.cdf(var.to_numpy()[:, None]), axis=1), level, rtol=1e-9
    )
    pieces = sorted([-np.inf, min(var[299], -1), var[299]])
    partial = sum(
        integrate.quad(lambda x: x * probabilities[299] @ dists.pdf(x), a, b)[0]
        for a, b in pairwise(pieces)
    )
    assert fit.expected_shortfall(level)[299] == pytest.approx(partial / level, rel=1e-7)
    ahead = jv.filter(y[:299], text, params).forecast(2)
    assert ahead.value_at_risk(level)[1] == pytest.approx(var[299], rel=1e-9)
    transforms = np.sum(probabilities * dists.cdf(y.to_numpy()[:, None]), axis=1)
    assert fit.diagnostics()["ks"] == pytest.approx(stats.kstest(transforms, "uniform").statistic)


@over(PLAIN)
def test_simulated_regimes_follow_the_chain_and_set_the_volatility(case):
    truth = case.simulate(40_000)
    path, fit = truth.regimes[0], jv.filter(truth.returns[0], case.text, case.params)
    moves = pd.crosstab(path[:-1].to_numpy(), path[1:].to_numpy(), normalize="index")
    assert_allclose(moves, fit.transition_matrix, atol=0.012)
    assert truth.volatility[0].groupby(path).median().is_monotonic_increasing
    assert fit.backtest(0.05)["kupiec_pvalue"] > 0.001
    quantiles = fit.qq(9).theoretical
    assert_allclose([(fit.std_residuals < q).mean() for q in quantiles], quantiles.index, atol=0.01)


@over(PLAIN)
def test_updates_files_and_warm_refits(case, tmp_path):
    y = case.simulate(1200, 2, seed=3).returns
    y.iloc[[5, 700, 1150], 1] = np.nan
    fit = jv.fit(y[:1100], case.text, init="backcast").update(y[1100:])
    fit.save(tmp_path / "fit")
    loaded = jv.load(tmp_path / "fit")
    assert loaded.regime_probabilities().equals(fit.regime_probabilities())
    assert loaded.forecast(3).value_at_risk().equals(fit.forecast(3).value_at_risk())
    assert loaded.to_frame().equals(fit.to_frame())
    # The backcast comes from least squares on all rows, and is long forgotten by the new ones.
    joined = jv.filter(y[1].dropna(), case.text, fit.params.loc[1], init="backcast")
    assert_allclose(
        fit.regime_probabilities()[1].dropna()[-300:],
        joined.regime_probabilities()[-300:],
        atol=1e-10,
    )
    refitted = fit.refit()
    assert refitted.converged.all()
    assert (refitted.loglik > fit.loglik).all()
    assert_allclose(refitted.refit().params, refitted.params, atol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxvol.RegimeWarning")
def test_rolling_and_compare():
    y = PLAIN[5].simulate(900, 2).returns
    rolled = jv.rolling(y, "gray", window=800, refit_every=5)
    expected = jv.fit(y[95:895], "gray").update(y[895:]).expected_shortfall(0.01)[-5:]
    assert_allclose(rolled.expected_shortfall(0.01)[-5:], expected, rtol=1e-4)
    comparison = jv.compare(y, ["gray", "constvar"], test_size=300)
    assert comparison.ranking.index[0] == "gray"


def test_regimes_have_no_chi_square_test_and_other_models_no_regimes():
    y = PLAIN[5].simulate(900).returns[0]
    plain = jv.fit(y, "garch")
    with pytest.warns(jv.JaxvolWarning, match="not identified under the null"):
        assert np.isnan(jv.lr_test(plain, jv.fit(y, "gray"))["pvalue"])
    with pytest.raises(ValueError, match="has no regimes"):
        plain.regime_probabilities()
    with pytest.raises(ValueError, match="does not apply to regimes"):
        jv.fit(y, "swgarch", variance_targeting=True)
    with pytest.raises(ValueError, match="variance_x"):
        jv.fit(y, "swgarch", variance_x=np.ones(900))
