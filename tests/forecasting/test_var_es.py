"""Value at risk and expected shortfall of a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from tests.checks import dated_t_returns, dirty_returns

METHODS = ("model", "empirical", "evt")


@pytest.fixture(scope="module")
def returns():
    return dated_t_returns()


@pytest.fixture(scope="module")
def fit(returns):
    return jv.fit(returns[:801], "ar(1)+garch+t")


def standardised(fit, risk, returns):
    """Return the one quantile of z that lies behind a series' figures."""
    z = ((risk - (returns - fit.residuals)) / fit.volatility).dropna()
    assert np.ptp(z) < 1e-10
    return z.iloc[0]


def test_the_fitted_distribution(fit, returns):
    nu = fit.params.loc["a", "nu"]
    dist = stats.t(nu, scale=np.sqrt((nu - 2) / nu))
    measures = fit["a"].value_at_risk(0.01), fit["a"].expected_shortfall(0.01)
    found = [standardised(fit["a"], each, returns["a"]) for each in measures]
    assert_allclose(found, [dist.ppf(0.01), dist.expect(ub=dist.ppf(0.01), conditional=True)])


def test_the_t_distribution_has_unit_variance():
    fit = jv.filter(np.array([1.0, -1.0]), "zero+constvar+t", {"omega": 1, "nu": 3})
    assert fit.value_at_risk(0.05)[0] == pytest.approx(-1.358715, abs=1e-6)


def test_the_empirical_quantile_lies_midway_between_the_40th_and_41st_of_800(fit, returns):
    one, z = fit["a"], np.sort(fit.std_residuals["a"].dropna())
    measures = one.value_at_risk(0.05, "empirical"), one.expected_shortfall(0.05, "empirical")
    found = [standardised(one, each, returns["a"]) for each in measures]
    assert_allclose(found, [z[39:41].mean(), z[:40].mean()])
    found = standardised(one, one.value_at_risk(0.013, "empirical"), returns["a"])
    assert found == pytest.approx(np.quantile(z, 0.013, method="hazen"))


def test_extreme_values_equal_scipy(fit, returns):
    one, losses = fit["a"], -np.sort(fit.std_residuals["a"].dropna())
    shape, _, scale = stats.genpareto.fit(losses[:80] - losses[80], floc=0)
    tail = stats.genpareto(shape, losses[80], scale)
    for given in ({"k": 80}, {"threshold": losses[80]}):
        measures = (m(0.01, "evt", **given) for m in (one.value_at_risk, one.expected_shortfall))
        found = [-standardised(one, each, returns["a"]) for each in measures]
        expected = tail.isf(0.1), tail.expect(lb=tail.isf(0.1), conditional=True)
        assert_allclose(found, expected, rtol=1e-4)
    automatic = standardised(one, one.value_at_risk(0.01, "evt"), returns["a"])
    assert -automatic == pytest.approx(one.tail().quantile(0.01))


def test_a_level_outside_the_fitted_tail_is_reported(fit):
    with pytest.warns(jv.DataWarning, match="outside the fitted tail for 3 of 3"):
        found = fit.value_at_risk(0.3, "evt")
    assert found.equals(fit.value_at_risk(0.3, "empirical"))


@dirty_returns
def test_a_tail_with_no_mean_has_no_finite_shortfall_at_any_horizon():
    fit = jv.fit(np.random.default_rng(0).standard_cauchy(600) ** 3, "constvar")
    with pytest.warns(jv.DataWarning, match="has no mean"):
        daily = fit.expected_shortfall(0.01, "evt", horizon=2, n_paths=200)
    with pytest.warns(jv.DataWarning, match="has no mean"):
        ahead = fit.forecast(3).cumulative.expected_shortfall(0.01, "evt")
    assert np.isneginf([*daily, *ahead]).all()


@pytest.mark.parametrize("method", METHODS)
@dirty_returns
def test_a_spike_moves_the_next_day_and_not_its_own(fit, returns, method):
    plain, spiked = returns[801:805], returns[801:805].copy()
    spiked.iloc[1] = -1e6
    before, after = (fit.update(rows) for rows in (plain, spiked))
    assert after.volatility[:803].equals(before.volatility[:803])
    before, after = before.value_at_risk(0.01, method), after.value_at_risk(0.01, method)
    assert after[:803].equals(before[:803])
    assert (after.iloc[803] < 1000 * before.iloc[803]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall"])
def test_a_day_equals_the_forecast_from_the_day_before(returns, method, measure):
    fit = jv.fit(returns[:200], "ar(1)+gjr+t")
    ahead = getattr(fit.forecast(5, n_paths=400).cumulative, measure)(0.025, method)
    updated = getattr(fit.update(returns[200:202]), measure)
    assert_allclose(updated(0.025, method).iloc[200], ahead[1], rtol=1e-12)
    assert_allclose(updated(0.025, method, horizon=5, n_paths=400).iloc[200], ahead[5], rtol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_several_days_of_normal_returns_follow_the_root_of_time(method):
    y = np.random.default_rng(0).normal(0.1, 2, 40_000)
    ahead = jv.fit(y, "constvar").forecast(9, n_paths=100_000).cumulative
    dist = stats.norm(9 * y.mean(), 3 * y.std())
    assert ahead.value_at_risk(0.01, method)[9] == pytest.approx(dist.ppf(0.01), rel=0.015)
    expected = dist.expect(ub=dist.ppf(0.01), conditional=True)
    assert ahead.expected_shortfall(0.01, method)[9] == pytest.approx(expected, rel=0.015)


def test_only_extreme_values_reach_beyond_the_worst_residual(fit):
    ahead, worst = fit.forecast(2, n_paths=200_000), fit.std_residuals.min()
    with pytest.warns(jv.DataWarning, match="beyond the most extreme residual"):
        empirical = ahead.value_at_risk(1e-5, "empirical")
    extreme = ahead.value_at_risk(1e-5, "evt")
    assert_allclose(empirical[1], ahead.mean[1] + ahead.volatility[1] * worst)
    assert extreme.loc[worst.idxmin(), 2] < empirical.loc[worst.idxmin(), 2]


def test_intervals_and_backtests_rest_on_the_same_figures(fit, returns):
    lower, upper = fit.interval(0.9)
    assert_allclose(lower, fit.value_at_risk(0.05))
    assert_allclose((lower + upper) / 2, (returns - fit.residuals)[:801], atol=1e-12)
    var, es = fit.value_at_risk(0.05), fit.expected_shortfall(0.05)
    expected = jv.backtest(returns[:801], var, 0.05, es)
    assert fit.backtest(0.05).equals(expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("horizon", [1, 2])
def test_a_failed_series_has_no_figures_and_changes_no_other(returns, method, horizon):
    with pytest.warns(jv.DataWarning):
        fit = jv.fit(returns[:200].assign(flat=0.0), "garch+t")
    found, alone = (
        each.expected_shortfall(0.05, method, horizon=horizon, n_paths=100)
        for each in (fit, fit["b"])
    )
    assert found["flat"].isna().all()
    assert found["b"].equals(alone)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 5}, "level must be between 0 and 1"),
        ({"method": "historical"}, "'model', 'empirical', 'evt'"),
        ({"k": 50}, "k sets the tail of method='evt'"),
        ({"method": "evt", "k": 50, "threshold": 1}, "Keep one"),
        ({"method": "evt", "threshold": -2}, "positive number"),
        ({"horizon": 0}, "horizon must be at least 1"),
    ],
)
def test_malformed_calls_are_explained(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.value_at_risk(**arguments)
