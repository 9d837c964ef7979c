"""Rolling refits, against a plain loop over `jv.fit`."""

import tracemalloc
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.estimation import fitted_state
from jaxvol.forecasting import innovations

METHODS = ("model", "empirical", "evt")


@pytest.fixture(scope="module")
def ragged(returns):
    table = returns[:560].mask(np.random.default_rng(1).random((560, 3)) < 0.03)
    table.iloc[:30, 1] = table.iloc[-15:, 2] = np.nan
    return table


@pytest.mark.parametrize(("every", "expanding"), [(4, False), (25, False), (7, True)])
def test_equals_a_loop_of_fits(ragged, every, expanding):
    x = pd.Series(np.random.default_rng(2).normal(size=560), ragged.index, name="news")
    rolled = jv.rolling(
        ragged, "ar(1)+garch+t", window=490, refit_every=every, expanding=expanding, x=x
    )
    risks = {method: rolled.expected_shortfall(0.01, method) for method in METHODS}
    for name, y in ragged.items():
        y = y.dropna()
        assert rolled.volatility[name].dropna().index.equals(y.index[490:])
        assert rolled.params.loc[name].index.equals(y.index[490::every])
        for end in range(490, len(y), every):
            fit = jv.fit(y[0 if expanding else end - 490 : end], "ar(1)+garch+t", x=x)
            assert_allclose(rolled.params.loc[(name, y.index[end])], fit.params, 1e-4, 1e-6)
            fit, days = fit.update(y[end : end + every], x=x), y.index[end : end + every]
            assert_allclose(rolled.volatility[name][days], fit.volatility[days], rtol=1e-5)
            assert_allclose(rolled.residuals[name][days], fit.residuals[days], atol=1e-5)
            for method, found in risks.items():
                expected = fit.expected_shortfall(0.01, method)[days]
                assert_allclose(found[name][days], expected, rtol=1e-4)


def test_without_warm_starts_a_refit_is_exactly_a_fit(returns):
    y = returns["a"].to_numpy()
    rolled = jv.rolling(y, "garch+t", window=500, test_size=3, warm_start=False)
    assert rolled.params.index.tolist() == [897, 898, 899]
    assert rolled.params.loc[898].tolist() == jv.fit(y[398:898], "garch+t").params.tolist()
    assert rolled.to_frame().loc[898, ["first", "last", "nobs"]].tolist() == [398, 897, 500]


def test_several_days_ahead_equal_the_forecast(returns):
    rolled = jv.rolling(
        returns, "garch+t", window=500, test_size=4, refit_every=2, warm_start=False
    )
    fit = jv.fit(returns[398:898], "garch+t").update(returns[898:899])
    expected = fit.forecast(10, n_paths=500).cumulative.value_at_risk(0.05, "empirical")[10]
    found = rolled.value_at_risk(0.05, "empirical", horizon=10, n_paths=500)
    assert_allclose(found.iloc[899], expected, rtol=1e-12)
    assert found.count().tolist() == [4, 4, 4]


def test_a_failed_window_keeps_the_last_good_parameters(returns):
    y = returns["a"].copy()
    y.iloc[420] = np.inf
    with pytest.warns(jv.DataWarning, match="6 of 12 refits ended as 'non_finite'"):
        rolled = jv.rolling(y, "garch+t", window=300, refit_every=50)
    table = rolled.to_frame()
    assert table["carried"].tolist() == [False] * 3 + [True] * 6 + [False] * 3
    assert table["carried"].equals(~rolled.converged)
    fit = jv.fit(y[100:400], "garch+t")
    assert (rolled.params.iloc[2:9] == fit.params).all(axis=None)
    expected = fit.update(y[400:750].replace(np.inf, np.nan)).volatility[300:]
    assert_allclose(rolled.volatility[400:750], expected, rtol=1e-12)


def test_bad_series_are_reported_and_spoil_nothing(returns):
    late = returns["a"].where(np.arange(900) >= 400, 0.25)
    table = returns.assign(late=late, short=returns["a"][:100], empty=np.nan)
    with pytest.warns(jv.JaxvolWarning) as caught:
        rolled = jv.rolling(table, "garch", window=300, refit_every=100)
    assert "2 of 6 series (short, empty)" in str(caught[0].message)
    assert rolled.status["late"].tolist()[:2] == ["constant"] * 2
    assert rolled.params.loc["late"][:2].isna().all(axis=None)
    assert rolled.volatility["late"][:500].isna().all()
    alone = jv.rolling(returns["b"], "garch", window=300, refit_every=100)
    assert rolled.volatility["b"].equals(alone.volatility)
    with pytest.warns(jv.DataWarning):
        nothing = jv.rolling(table[["short", "empty"]], "garch", window=300)
    assert nothing.to_frame().empty
    assert nothing.value_at_risk().isna().all(axis=None)


def test_windows_are_held_a_chunk_at_a_time(returns, monkeypatch):
    whole = jv.rolling(returns, "garch", window=500)
    expected = whole.value_at_risk(0.01, "empirical")
    monkeypatch.setattr("jaxvol.parallel.chunks.SERIES_PER_CHUNK", 50)
    tracemalloc.start()
    found = jv.rolling(returns, "garch", window=500).value_at_risk(0.01, "empirical")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.equals(expected)
    assert peak < 8 * 500 * len(whole.params)


def test_warm_starts_follow_the_higher_of_two_maxima(data_dir):
    prices = pd.read_csv(data_dir / "universe_nyse_2008_2017.csv.gz", usecols=range(1, 61))
    returns = np.log(prices.dropna(axis=1)).diff()
    warm, cold = (
        jv.rolling(returns, "garch+t", window=1000, test_size=60, warm_start=warm).to_frame()
        for warm in (True, False)
    )
    assert (warm["loglik"] < cold["loglik"] - 0.01).mean() < 0.005


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"window": 900}, ValueError, "leaves none of the 900 rows"),
        ({"window": 0.5}, TypeError, "window must be a whole number"),
        ({"window": 500, "refit_every": 0}, ValueError, "refit_every must be at least 1"),
        ({"window": 500, "constraint": "none"}, TypeError, "Did you mean 'constraints'"),
    ],
)
def test_malformed_calls_are_explained(returns, arguments, error, message):
    with pytest.raises(error, match=message):
        jv.rolling(returns, "garch", **arguments)


@pytest.mark.parametrize("method", ["model", "evt"])
def test_a_backtest_filters_once_and_fits_each_tail_once(returns, monkeypatch, method):
    rolled = jv.rolling(returns, "garch", window=500, refit_every=200)
    var, es = rolled.value_at_risk(0.01, method), rolled.expected_shortfall(0.01, method)
    filters, tails = Mock(wraps=fitted_state.filter_from_start), Mock(wraps=innovations.fit_tails)
    monkeypatch.setattr(fitted_state, "filter_from_start", filters)
    monkeypatch.setattr(innovations, "fit_tails", tails)
    assert rolled.backtest(0.01, method).equals(jv.backtest(returns, var, 0.01, es))
    assert (filters.call_count, tails.call_count) == (1, method == "evt")
