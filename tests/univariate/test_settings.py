"""A fit's settings are one value, which is checked once and which every refit takes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.multivariate.portfolios.rolling import backtest_of
from jaxvol.univariate.fitting import plan
from tests.checks import garch_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")

RETURNS = pd.DataFrame({name: garch_series(seed, 400) for seed, name in enumerate("AB")})
# A variance that grows presses on the bound of stationarity, and the zeros are few enough to keep.
RETURNS = RETURNS.mul(np.geomspace(0.1, 3, 400), axis=0)
RETURNS.iloc[::40] = 0.0
SETTINGS = [
    {"fixed": {"beta[1]": {"A": 0.5, "B": 0.6}}},
    {"init": "backcast"},
    {"constraints": "positive"},
    {"variance_targeting": True},
    {"zeros": "skip"},
]
EACH_SETTING = pytest.mark.parametrize("setting", SETTINGS, ids=lambda x: next(iter(x)))


@EACH_SETTING
def test_the_backtest_of_a_portfolio_refits_the_same_margins(setting):
    weights, refits = {"A": 0.3, "B": 0.7}, {"window": 380, "refit_every": 20}
    book = jv.fit_covariance(RETURNS, "ccc", percent=True, **setting).portfolio(weights)
    same, plain = (
        jv.rolling_portfolio(RETURNS, weights, model="ccc", percent=True, **refits, **given)
        for given in (setting, {})
    )
    assert not np.allclose(same.volatility, plain.volatility, rtol=1e-4)
    assert_allclose(backtest_of(book, **refits).volatility, same.volatility, rtol=1e-12)


@EACH_SETTING
def test_a_loaded_fit_keeps_its_settings(setting, tmp_path):
    fit = jv.fit(RETURNS, **setting)
    fit.save(tmp_path / "fit.jaxvol")
    loaded = jv.load(tmp_path / "fit.jaxvol")._fitted
    job = plan(loaded.data, loaded.spec)
    for name in ("likelihood", "fixed", "constraints", "zeros"):
        assert getattr(job.estimator, name) == getattr(fit._estimator, name)
    assert_allclose(job.fixed, fit._estimates.fixed)


PARAMS = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
NO_BREAKS = pd.DataFrame(columns=["series", "location"])
SWITCHES = {
    "expanding": lambda **x: jv.rolling(RETURNS, window=390, **x),
    "warm_start": lambda **x: jv.rolling(RETURNS, window=390, **x),
    "variance_targeting": lambda **x: jv.fit(RETURNS, **x),
    "permutation": lambda **x: jv.fit(RETURNS).diagnostics(**x),
    "revise": lambda **x: jv.fit(RETURNS[:300]).update(RETURNS[300:], **x),
    "rearrange": lambda **x: jv.qar.fit(RETURNS).quantiles(**x),
    "demean": lambda **x: jv.breaks.segments(RETURNS, NO_BREAKS, **x),
    "common_draws": lambda **x: jv.monte_carlo(
        jv.Design("garch", PARAMS), "garch", n_obs=100, replicates=2, seed=0, **x
    ),
}


@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_refuses_text(name):
    with pytest.raises(TypeError, match=f"{name} must be True or False"):
        SWITCHES[name](**{name: "no"})


@pytest.mark.parametrize("series", [RETURNS["A"].to_numpy(), RETURNS["A"].rename(None)])
def test_one_series_refuses_many_rows_of_parameters(series):
    with pytest.raises(ValueError, match="250 rows for 1 series"):
        jv.filter(series, "garch", pd.DataFrame([PARAMS] * 250))


def test_a_named_series_finds_its_row_among_many():
    fit = jv.fit(RETURNS)
    assert jv.filter(RETURNS["B"], "garch", fit.params).loglik == pytest.approx(fit.loglik["B"])
