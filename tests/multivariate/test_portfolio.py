"""A portfolio's risk against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from tests.multivariate.examples import SMALL, THREE, WEIGHTS, fitted, quietly
from tests.oracles import dcc

_ORDERED = np.array([0.7, -0.2, 0.5])


def test_simple_returns_give_the_textbook_figures():
    cov = fitted()
    book = cov.portfolio(WEIGHTS, log=False)
    sd, mean = np.sqrt(_ORDERED @ cov.covariance() @ _ORDERED), cov.margins.params["mu"] @ _ORDERED
    assert book.method == "model"
    assert book.volatility() == pytest.approx(sd)
    assert book.value_at_risk(0.01) == pytest.approx(mean - 2.326348 * sd)
    assert book.expected_shortfall(0.025) == pytest.approx(mean - 2.337803 * sd)


@pytest.mark.parametrize("weight", [1, -1])
def test_log_returns_of_one_holding_are_lognormal(weight):
    cov = jv.fit_covariance(10 * SMALL)
    ahead, book = cov.margins.forecast(), cov.portfolio({"s0": weight}, percent=False)
    price = stats.lognorm(ahead.volatility.iloc[0, 0], scale=np.exp(ahead.mean.iloc[0, 0]))
    edge = price.ppf(0.01 if weight > 0 else 0.99)
    beyond = price.expect(**{"ub" if weight > 0 else "lb": edge}, conditional=True)
    assert book.volatility() == pytest.approx(price.std())
    assert book.value_at_risk(0.01, method="model") == pytest.approx(weight * (edge - 1))
    assert book.expected_shortfall(0.01, method="model") == pytest.approx(
        weight * (beyond - 1), rel=1e-4
    )


@pytest.mark.parametrize(("horizon", "dist"), [(1, "normal"), (1, "t"), (10, "t")])
def test_the_model_agrees_with_brute_force(horizon, dist):
    returns, _ = dcc.dcc_returns(THREE, 900, 0.08, 0.85, nu=7, seed=8, volatility=0.03)
    cov = jv.fit_covariance(returns, shrinkage="none", likelihood="composite", dist=dist)
    (a, b), nu, count = cov.params[:2], cov.params.get("nu", 1e6), 200_000
    mu, omega, alpha, beta = cov.margins.params.to_numpy().T
    z = cov.margins.std_residuals.to_numpy()
    z = z / np.sqrt(np.mean(z**2, axis=0))
    long_run, rng, total = z.T @ z / len(z), np.random.default_rng(0), 0
    q, h = dcc.q_path(z, long_run, a, b)[-1][None], cov.margins.forecast().variance[1].to_numpy()
    for _ in range(horizon):
        x = (np.linalg.cholesky(q) @ rng.normal(size=(count, 3, 1)))[:, :, 0]
        z = x / np.sqrt(np.einsum("nii->ni", q) * rng.chisquare(nu, (count, 1)) / (nu - 2))
        total, h = total + mu + np.sqrt(h) * z, omega + (alpha * z**2 + beta) * h
        q = (1 - a - b) * long_run + a * z[:, :, None] * z[:, None] + b * q
    profit, book = np.expm1(total) @ _ORDERED, cov.portfolio(WEIGHTS)
    var = np.quantile(profit, 0.025)
    assert book.volatility(horizon) == pytest.approx(profit.std(), rel=0.015)
    assert book.value_at_risk(0.025, horizon, method="model") == pytest.approx(var, rel=0.015)
    shortfall = book.expected_shortfall(0.025, horizon, method="model")
    assert shortfall == pytest.approx(profit[profit < var].mean(), rel=0.015)


def test_historical_simulation_of_one_holding_is_that_of_its_margin():
    cov = jv.fit_covariance(dcc.dcc_returns(THREE, 2000, nu=4, seed=2)[0])
    book = cov.portfolio({"s1": 1})
    ahead = cov.margins["s1"].forecast(10, method="bootstrap").cumulative
    assert book.method == "empirical"
    for horizon in (1, 10):
        expected = np.expm1(ahead.value_at_risk(0.01)[horizon])
        assert book.value_at_risk(0.01, horizon) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("horizon", [1, 10])
def test_on_normal_errors_history_and_model_agree_despite_gaps(horizon):
    book = fitted("ragged").portfolio(dict.fromkeys(["s0", "s3", "s4", "s7", "s9", "s10"], 1 / 6))
    model, history = (book.value_at_risk(0.05, horizon, method=m) for m in ("model", "empirical"))
    assert history == pytest.approx(model, rel=0.1)
    assert book.bias == pytest.approx(1, abs=0.06)


def test_the_simulation_error_is_the_spread_over_seeds():
    book = fitted().portfolio(WEIGHTS)
    values = [book.value_at_risk(0.05, 3, n_paths=2000, seed=seed) for seed in range(40)]
    error = book.simulation_error(0.05, 3, n_paths=2000).value_at_risk
    assert error == pytest.approx(np.std(values), rel=0.5)
    assert book.simulation_error(0.05) == (0, 0)


def test_contributions_are_the_derivatives_of_the_volatility():
    cov = fitted()
    book = cov.portfolio(WEIGHTS)
    table = book.contributions(10)
    assert list(table.index) == list(WEIGHTS)
    assert table["volatility"].sum() == pytest.approx(book.volatility(10))
    for name, weight in WEIGHTS.items():
        more = cov.portfolio(WEIGHTS | {name: weight + 1e-7}).volatility(10) - book.volatility(10)
        assert table.loc[name, "volatility"] == pytest.approx(weight * more / 1e-7, rel=1e-4)
        assert table.loc[name, "alone"] == pytest.approx(
            cov.portfolio({name: weight}).volatility(10)
        )


@pytest.mark.parametrize("horizon", [1, 20])
def test_money_is_money_in_any_units_and_shares_keep_those_of_the_returns(horizon):
    def figures(cov, weights):
        book = cov.portfolio(weights)
        return np.array([book.volatility(horizon), book.value_at_risk(0.05, horizon, n_paths=500)])

    percent, money = jv.fit_covariance(100 * SMALL), 1e6 * pd.Series(WEIGHTS)
    shares = figures(fitted(), WEIGHTS)
    assert_allclose(figures(fitted(), money), 1e6 * shares)
    assert_allclose(figures(percent, money), 1e6 * shares, rtol=1e-5)
    assert_allclose(figures(percent, WEIGHTS), 100 * shares, rtol=1e-5)


def test_units_that_could_be_either_are_warned_of():
    cov = jv.fit_covariance(15 * SMALL)
    with pytest.warns(jv.DataWarning, match="percent=True or False"):
        cov.portfolio(WEIGHTS)
    assert "percent log returns" in repr(cov.portfolio(WEIGHTS, percent=True))


@pytest.mark.parametrize(
    "weights",
    [_ORDERED, list(_ORDERED), pd.Series(WEIGHTS).to_frame(), pd.Series(WEIGHTS).reset_index()],
)
def test_weights_in_other_containers(weights):
    assert fitted().portfolio(weights).volatility() == fitted().portfolio(WEIGHTS).volatility()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"s0": 1, "S1": 1}, "no forecast, for S1.*Did you mean 's1'"),
        ({"s0": 1, "s1": np.nan}, "weight of s1 is missing"),
        ({"s0": 0}, "hold nothing"),
        ({}, "hold nothing"),
        ([0.5, 0.5], "2 weights without names, for 3 series"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        fitted().portfolio(weights)


def test_lots_of_one_series_are_added_up():
    with pytest.warns(jv.DataWarning, match="list s0 more than once"):
        book = fitted().portfolio(pd.Series([1.0, 2.0, 3.0], ["s0", "s1", "s0"]))
    assert book.weights.to_dict() == {"s0": 4, "s1": 2}


def test_doubtful_figures_in_a_large_universe_are_warned_of():
    returns, _ = dcc.dcc_returns(dcc.sectors(150), 250, 0, 0, seed=3)
    returns["twin"] = returns["s0"] + np.random.default_rng(0).normal(0, 0.001, 250)
    with quietly():
        cov = jv.fit_covariance(returns)
    hedge = cov.portfolio({"s0": 1, "twin": -1})
    with pytest.warns(jv.DataWarning, match="fit the holdings alone"):
        hedge.volatility()
    assert hedge.value_at_risk(0.05) == pytest.approx(-0.001645, rel=0.3)
    with pytest.warns(jv.DataWarning, match="nearly minimise the forecast variance"):
        cov.portfolio(cov.minimum_variance(21))
    assert cov.portfolio(np.full(151, 1 / 151)).volatility() > 0


def test_doubtful_levels_are_warned_of():
    book = fitted().portfolio(WEIGHTS)
    with pytest.warns(jv.DataWarning, match="looks like a confidence"):
        book.value_at_risk(0.99)
    with pytest.warns(jv.DataWarning, match="beyond the worst of the portfolio's 900"):
        book.value_at_risk(1e-4, method="empirical")


def test_an_old_bad_tick_does_not_turn_the_var_into_a_profit():
    returns = SMALL.copy()
    returns.iloc[300:302, 0] += [2.3, -2.3]
    with quietly():
        var = jv.fit_covariance(returns).portfolio({"s0": 1}).value_at_risk(0.01, 10)
    assert var < 0.7 * fitted().portfolio({"s0": 1}).value_at_risk(0.01, 10)


def test_a_holding_in_other_units_is_named():
    cov = jv.fit_covariance(SMALL * [100, 1, 1], percent=False)
    with pytest.warns(jv.DataWarning, match=r"1 of 3 holdings \(s0\) have a volatility of over"):
        cov.portfolio(WEIGHTS).volatility()


def test_a_model_remembers_its_units_and_doubtful_amounts_are_warned_of(tmp_path):
    jv.fit_covariance(SMALL, percent=True).save(tmp_path / "quiet")
    cov = jv.load(tmp_path / "quiet")
    assert cov.portfolio({"s0": 1e6}).volatility() == pytest.approx(100, rel=0.5)
    with pytest.warns(jv.DataWarning, match="money=True or False"):
        cov.portfolio({"s0": 10, "s1": 10})
