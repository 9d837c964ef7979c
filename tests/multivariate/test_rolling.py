"""A portfolio out of sample."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.multivariate.portfolios.rolling import backtest_of
from jaxvol.multivariate.portfolios.rolling_result import correction_factors
from tests.multivariate.examples import RAGGED, SMALL, WEIGHTS, quietly
from tests.oracles import dcc


def figures(past):
    columns = past.mean, past.volatility, past.value_at_risk(0.05, method="empirical"), past.weights
    return pd.concat(columns, axis=1)


@pytest.mark.parametrize("weights", ["minimum_variance", {"s3": 0.6, "s7": 0.8, "s10": -0.4}])
@pytest.mark.parametrize("row", [600, 645])
def test_a_day_rests_on_earlier_days_alone(weights, row):
    changed = RAGGED.copy()
    changed.iloc[row:] = -3 * RAGGED.iloc[row:].fillna(0.01)
    with quietly():
        one, other = (
            figures(jv.rolling_portfolio(x, weights, 500, 100)) for x in (RAGGED, changed)
        )
    assert_allclose(one.iloc[: row - 499], other.iloc[: row - 499], rtol=1e-10)
    assert one.iloc[row - 499, 1] != pytest.approx(other.iloc[row - 499, 1])


@pytest.mark.parametrize("expanding", [False, True])
def test_each_day_is_a_fit_and_an_update(expanding):
    past = jv.rolling_portfolio(SMALL, WEIGHTS, 700, 100, correct=False, expanding=expanding)
    cov = jv.fit_covariance(SMALL.iloc[100 * (not expanding) : 800]).update(SMALL.iloc[800:830])
    book, date = cov.portfolio(WEIGHTS), SMALL.index[830]
    assert past.volatility[date] == pytest.approx(book.volatility(), rel=1e-4)
    assert past.value_at_risk(0.01, method="model")[date] == pytest.approx(
        book.value_at_risk(0.01), rel=0.02
    )
    assert_allclose(past.returns, np.expm1(SMALL.iloc[700:]) @ pd.Series(WEIGHTS))
    assert past.refits["a"].iloc[-1] == pytest.approx(cov.params["a"])
    assert past.bias == pytest.approx((past.returns / past.volatility).std())


@cache
def optimised():
    returns, _ = dcc.dcc_returns(dcc.sectors(80), 900, 0, 0, seed=1)
    return returns, jv.rolling_portfolio(returns, "minimum_variance", 150, 50)


def test_the_correction_makes_an_optimised_portfolio_honest():
    _, past = optimised()
    assert past.uncorrected_bias > 1.3
    assert past.bias == pytest.approx(1, abs=0.08)
    assert past.correction.iloc[0] > 1.1
    assert past.backtest(0.05)["kupiec_pvalue"] > 0.05
    assert_allclose(past.weights.sum(axis=1), 1)


def test_the_latest_portfolio_is_corrected_too():
    returns, past = optimised()
    with quietly():
        cov = jv.fit_covariance(returns.iloc[-150:])
        plain = cov.portfolio(cov.minimum_variance(50))
        ratio = past.latest.volatility() / plain.volatility()
    assert ratio == pytest.approx(past.correction.iloc[-1], rel=0.05)
    for horizon in (1, 5):
        var = past.latest.value_at_risk(0.05, horizon, method="empirical", n_paths=2000)
        assert var - past.latest.mean(horizon) == pytest.approx(
            -1.645 * past.latest.volatility(horizon), rel=0.2
        )


def test_forecasts_that_are_right_are_hardly_corrected_even_after_a_bad_tick():
    errors = np.random.default_rng(0).standard_t(6, 3000) / np.sqrt(1.5)
    clean = np.log(correction_factors(errors))
    assert np.sqrt(np.mean(clean**2)) < 0.05
    errors[1000], errors[1500] = 80, np.nan
    assert np.abs(np.log(correction_factors(errors)) - clean).max() < 0.1


def test_a_holding_without_a_forecast_is_never_a_zero():
    with pytest.warns(jv.DataWarning, match="2 refits.*days are NaN. There is no forecast for s0"):
        past = jv.rolling_portfolio(RAGGED, {"s0": 0.5, "s9": 0.5}, 300, 100)
    assert past.volatility.isna().sum() == past.returns.isna().sum() == 200
    assert past.backtest(0.05)["nobs"] == 200
    with pytest.raises(ValueError, match=r"No refit could forecast.*flat is excluded as constant"):
        jv.rolling_portfolio(RAGGED.assign(flat=0.0), {"s9": 1, "flat": 1}, 600, 100)


def test_a_function_may_choose_the_weights():
    chosen = jv.rolling_portfolio(RAGGED, lambda cov: cov.minimum_variance(100), 500, 100)
    named = jv.rolling_portfolio(RAGGED, "minimum_variance", 500, 100)
    assert figures(chosen).equals(figures(named))


def test_one_holding_and_equal_weights():
    alone = jv.rolling_portfolio(SMALL, {"s1": 1}, 800, 50, correct=False, log=False)
    plain = jv.rolling(SMALL["s1"], window=800, refit_every=50, warm_start=False)
    assert_allclose(alone.volatility, plain.volatility.dropna(), rtol=1e-8)
    equal = jv.rolling_portfolio(RAGGED, "equal", 300, 200)
    assert list(equal.weights["s5"].unique()) == [1 / 9, 1 / 12]


@pytest.mark.slow
def test_late_listed_nyse_stocks_have_honest_risk(data_dir):
    with quietly():
        returns = jv.read_returns(data_dir / "universe_nyse_2008_2017.csv.gz")
        first = returns.notna().to_numpy().argmax(axis=0)
        whole = returns.notna().sum() == len(returns) - first
        late = returns.columns[(first > 250) & (first < 1150) & whole]
        past = jv.rolling_portfolio(returns, dict.fromkeys(late, 1 / len(late)), refit_every=63)
    assert past.returns.notna().all()
    assert 0.9 < past.bias < 1.1
    assert past.backtest(0.01)["kupiec_pvalue"] > 0.05


def test_a_function_may_give_money():
    past = jv.rolling_portfolio(100 * SMALL, lambda cov: 1e6 * cov.minimum_variance(), 800, 100)
    shares = jv.rolling_portfolio(SMALL, lambda cov: cov.minimum_variance(), 800, 100)
    assert_allclose(past.volatility, 1e6 * shares.volatility, rtol=1e-3)
    assert past.latest.volatility() == pytest.approx(1e6 * shares.latest.volatility(), rel=1e-3)


def test_a_delisted_holding_soon_carries_no_risk():
    returns = SMALL.copy()
    returns.iloc[810:, 0] = np.nan
    with quietly():
        past = pickle.loads(
            pickle.dumps(jv.rolling_portfolio(returns, {"s0": 0.9, "s1": 0.1}, 800, 100))
        )
    assert past.bias == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("kind", ["x", "variance_x"])
def test_a_backtest_refuses_margins_with_regressors(kind):
    signal = pd.Series(np.random.default_rng(0).uniform(size=len(SMALL)), SMALL.index, name="news")
    refusal = "cannot have regressors.*Leave out x and variance_x"
    with pytest.raises(ValueError, match=refusal):
        jv.rolling_portfolio(SMALL, WEIGHTS, 800, 100, **{kind: signal})
    with quietly():
        cov = jv.fit_covariance(SMALL, "ccc", **{kind: signal})
    book = cov.portfolio(WEIGHTS, **{kind: pd.DataFrame({"news": [0.5]})})
    with pytest.raises(ValueError, match=refusal):
        backtest_of(book, 800, 100)
