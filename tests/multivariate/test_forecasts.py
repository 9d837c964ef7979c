"""Covariance forecasts, histories and simulations against plain loops."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.multivariate.examples import RAGGED, SMALL, THREE, fitted, quietly, scaled_residuals
from tests.oracles import dcc


def loop_over(cov):
    z = scaled_residuals(cov)
    n, params = np.minimum(z, 0), cov.params
    dynamics = params["a"], params["b"], params.get("g", 0.0)
    return dcc.q_path(z, z.T @ z / len(z), *dynamics, n.T @ n / len(z))


@pytest.mark.parametrize("model", ["dcc", "adcc", "ccc", "ewma"])
def test_every_date_has_the_correlations_of_a_loop(model):
    cov = fitted("wide", model=model, shrinkage="none")
    path = np.array([dcc.normalised(q) for q in loop_over(cov)])
    assert_allclose(cov.correlation(), path[-1], atol=1e-10)
    assert_allclose(cov.correlation(at=SMALL.index[299]), path[300], atol=1e-10)
    assert_allclose(cov.correlation_history(["s3", "s1"]), path[:-1, 3, 1], atol=1e-10)
    assert_allclose(cov.correlation_history(), (path[:-1].sum(axis=(1, 2)) - 12) / 132, atol=1e-10)


def test_ewma_without_shrinkage_is_pandas():
    cov = fitted(model="ewma", shrinkage="none", decay=0.95)
    z = scaled_residuals(cov)
    products = pd.DataFrame((z[:, :, None] * z[:, None]).reshape(-1, 9)).ewm(alpha=0.05).mean()
    assert_allclose(
        cov.correlation(), dcc.normalised(products.to_numpy()[-1].reshape(3, 3)), atol=1e-4
    )


def test_the_covariance_of_a_sum_adds_up_the_steps():
    cov = fitted(shrinkage="none")
    path, sd = loop_over(cov), cov.margins.forecast(10).volatility.to_numpy().T
    weights = cov.params.sum() ** np.arange(10)
    steps = [(1 - w) * path[0] + w * dcc.normalised(path[-1]) for w in weights]
    assert_allclose(
        cov.covariance(10), sum(r * np.outer(s, s) for r, s in zip(steps, sd, strict=True))
    )


@pytest.mark.parametrize("at", [20, 450, 648, 698])
def test_an_earlier_date_has_the_margins_volatility_of_the_next(at):
    cov = fitted("ragged")
    matrix = cov.covariance(at=RAGGED.index[at])
    following = cov.margins.volatility.iloc[at + 1 :].bfill().iloc[0]
    following = following.fillna(cov.margins.forecast().volatility[1])
    absent = {20: {"s0", "s1", "s2"}, 648: {"s7"}}.get(at, set())
    assert set(RAGGED) - set(matrix) == absent
    assert_allclose(np.sqrt(np.diag(matrix)), following[matrix.index], rtol=1e-10)


def test_at_takes_any_date_within_the_data_and_no_other():
    cov = fitted()
    assert cov.covariance(at="2011-01-02").equals(cov.covariance(at=pd.Timestamp("2010-12-31")))
    assert cov.covariance(at=SMALL.index[-1]).equals(cov.covariance())
    for bad in ("2001-01-01", "2040-01-01", pd.Timestamp("2040-01-01"), 5, "soon"):
        with pytest.raises(ValueError, match="at must be a date or row label from 2010-01-04"):
            cov.covariance(at=bad)


def test_the_history_of_a_ragged_pair_agrees_with_the_matrices():
    cov = fitted("ragged", model="adcc")
    history = cov.correlation_history(["s2", "s4"])
    assert history.iloc[:400].isna().all()
    for row in (405, 551, 699):
        matrix = cov.correlation(at=RAGGED.index[row - 1])
        assert history.iloc[row] == pytest.approx(matrix.loc["s2", "s4"])


def test_minimum_variance_meets_its_first_order_conditions():
    cov = fitted("ragged")
    weights = cov.minimum_variance(21)
    assert weights.sum() == pytest.approx(1)
    assert_allclose(cov.covariance(21) @ weights, weights @ cov.covariance(21) @ weights)


@pytest.mark.parametrize("margins", ["ar(1)+garch", "egarch", "ewma(0.94)", "markov(2)"])
def test_any_margins_give_their_own_variance_and_paths_that_agree(margins):
    with quietly():
        cov = jv.fit_covariance(SMALL + 0.4 * SMALL.shift().fillna(0), margins=margins)
    matrix = cov.covariance(5)
    assert_allclose(np.diag(matrix), cov.margins.forecast(5).cumulative.variance[5])
    sums = cov.simulate(5, 20_000, seed=0).returns.groupby("path").sum()
    assert_allclose(sums.var(), np.diag(matrix), rtol=0.05)
    assert_allclose(sums.corr(), cov.correlation(5), atol=0.04)


@pytest.mark.parametrize("model", ["dcc", "adcc"])
def test_a_long_simulation_follows_the_recursion(model):
    returns, _ = dcc.dcc_returns(THREE, 900, 0.08, 0.8, nu=6, seed=8)
    cov = jv.fit_covariance(returns, model, shrinkage="none", dist="t", likelihood="composite")
    drawn = cov.simulate(5000, seed=3)
    z = ((drawn.returns - cov.margins.params["mu"]) / drawn.volatility).to_numpy()
    past = scaled_residuals(cov)
    n, (a, b, g, nu) = np.minimum(past, 0), cov.params.reindex(["a", "b", "g", "nu"]).fillna(0)
    path = dcc.q_path(np.vstack([past, z]), past.T @ past / 900, a, b, g, n.T @ n / 900)[900:]
    distances = [x @ np.linalg.solve(dcc.normalised(q), x) for x, q in zip(z, path, strict=False)]
    from scipy import stats

    assert stats.kstest(np.array(distances) / 3 * nu / (nu - 2), stats.f(3, nu).cdf).pvalue > 0.01
    assert drawn.returns.equals(cov.simulate(5000, seed=3).returns)


def test_regressors_need_their_future_values():
    x = pd.Series(np.random.default_rng(0).normal(size=len(SMALL)), SMALL.index, name="news")
    cov = jv.fit_covariance(SMALL.add(0.01 * x, axis=0), x=x)
    with pytest.raises(ValueError, match="x"):
        cov.covariance()
    assert cov.portfolio({"s0": 1}, x=[[3.0]]).mean() == pytest.approx(0.03, abs=0.004)
