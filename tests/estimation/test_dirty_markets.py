"""Explosive filters, variance regressors, and competing maxima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.warnings import muted
from tests.oracles.returns import garch

RNG = np.random.default_rng(0)
X = 10 + RNG.uniform(-2.5, 2.5, 3000)
Y = np.sqrt(X - 7) * RNG.standard_normal(3000)
LEVERAGED = {"mu": 0.0, "omega": 0.0, "alpha[1]": 0.02, "gamma[1]": -0.25, "beta[1]": 0.98}


def test_a_rolling_egarch_of_a_real_stock_stays_near_its_returns(data_dir):
    with muted():
        y = jv.read_returns(data_dir / "universe_nyse_2008_2017.csv.gz")["ABX"]
    with pytest.warns(jv.FlagWarning, match="non_invertible"):
        rolled = jv.rolling(y, "egarch+t", window=500, refit_every=100)
    assert (rolled.volatility.dropna() / y.std()).between(1 / 50, 50).all()
    assert rolled.volatility.count() == y.count() - 500


def test_a_run_of_rises_neither_collapses_nor_explodes_the_filter():
    calm = 0.5 * (-1.0) ** np.arange(300)
    y = np.concatenate([calm, np.full(40, 0.5), calm])
    before = jv.filter(calm, "egarch", LEVERAGED)
    assert "non_invertible" not in before.flags
    with muted():
        for fit in (before.update(y[300:]), jv.filter(y, "egarch", LEVERAGED)):
            assert fit.volatility.between(0.05, 10).all()
            assert 0.05 < fit.forecast().volatility[1] < 10
            assert "non_invertible: bounded" in fit.flag_details


def test_a_sound_egarch_is_not_flagged():
    fit = jv.fit(garch("t5", 0.08, 0.9, 2000, 50, seed=0), "egarch+t")
    assert not fit.flags.str.contains("non_invertible").any()


@pytest.mark.parametrize("model", ["garch", "constvar", "tgarch"])
def test_a_variance_regressor_has_the_same_fit_from_any_origin(model):
    fit, centred = (jv.fit(Y, model, variance_x=x) for x in (X, X - 10))
    assert fit.loglik == pytest.approx(centred.loglik, abs=1e-5)
    assert_allclose(fit.volatility, centred.volatility, rtol=1e-3)
    assert model == "tgarch" or fit.params["omega[x0]"] == pytest.approx(1, abs=0.12)
    assert jv.filter(Y, model, fit.params, variance_x=X).loglik == pytest.approx(fit.loglik)
    assert jv.fit(Y, model, variance_x=X, start=fit).loglik == pytest.approx(fit.loglik)
    simulated = jv.simulate(model, fit.params, 3000, variance_x=X, seed=0).returns[0]
    assert simulated.var() == pytest.approx(3, rel=0.1)


def test_a_variance_that_turns_negative_is_no_forecast():
    params = {"mu": 0, "omega": 1.0, "omega[x0]": -1.63}
    fit = jv.filter(Y, "constvar", params, variance_x=(X - 7) / 10)
    with pytest.warns(jv.DataWarning, match="turns negative"):
        forecast = fit.forecast(3, variance_x=[0.3, 1, 0.3])
    for values in (forecast.variance, forecast.cumulative.variance, forecast.value_at_risk()):
        assert list(values.notna()) == [True, False, False]
    x = np.where(np.arange(3000) == 2900, 0, X)
    with pytest.warns(jv.DataWarning, match="turns negative out of sample"):
        volatility = jv.rolling(
            Y, "constvar", window=2800, refit_every=200, variance_x=x
        ).volatility
    assert np.isnan(volatility[2900])


def test_lagged_squares_as_a_regressor_are_an_arch_term():
    y = garch("normal", 0.08, 0.9, 3000, 1, seed=0)[:, 0]
    # The first lagged square is the presample one.
    squares = np.append(np.mean(y**2), y[:-1] ** 2)
    usual, fit = jv.fit(y, "zero+garch"), jv.fit(y, "zero+garch(0,1)", variance_x=squares)
    assert fit.loglik == pytest.approx(usual.loglik, abs=1e-6)
    assert_allclose(fit.params[["omega", "omega[x0]", "beta[1]"]], usual.params, rtol=1e-4)
    with pytest.raises(ValueError, match="unless you give variance_x"):
        jv.fit(y, "garch(0,1)")


def test_the_higher_of_a_low_beta_and_a_high_beta_maximum_is_found():
    rng = np.random.default_rng(1)
    y, brief = rng.standard_t(3.3, (1200, 200)) * np.sqrt(1.3 / 3.3), rng.uniform(0.05, 0.4, 200)
    variance = trend = np.ones(200)
    for row in y:
        row *= np.sqrt(variance)
        trend = 0.004 + 0.985 * trend + 0.011 * row**2
        variance = (1 - brief) * trend + brief * row**2
    with muted():
        fit, others = jv.fit(y, "gjr+t"), []
        for alpha, beta in ((0.01, 0.985), (0.1, 0.85), (0.2, 0.5), (0.3, 0.05)):
            start = [0, 1 - alpha - beta, alpha, 0, beta, 3.3]
            at = jv.filter(y, "gjr+t", pd.Series(start, fit.params.columns))
            others.append(jv.fit(y, "gjr+t", start=at).loglik)
    assert np.mean(np.ptp(others, axis=0) > 0.01) > 0.2
    assert np.all(fit.loglik > np.max(others, axis=0) - 0.01)
