"""The window, EWMA, Taylor and Parkinson models, against pandas, statsmodels and plain loops."""

import numpy as np
import pandas as pd
import pytest
from arch.univariate import ConstantMean, EWMAVariance
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tsa.ar_model import AutoReg, ar_select_order
from statsmodels.tsa.stattools import acf

import jaxvol as jv
from tests.checks import dirty_returns

GARCH = {"mu": 0.05, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.86, "nu": 8}
RANGE = {"mu": 0, "scale": 1.5, "range_mean": -4.5, "phi[1]": 0.4, "phi[2]": 0.3, "range_sd": 0.4}
ROOT = np.sqrt(2 / np.pi)
SIMPLE = ["window(20)", "ewma", "ewma(0.94)+t", "ewma_abs(ls)", "ar(1)+taylor+t", "parkinson"]
# The ranges here have gaps on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*'missing_measure'")


@pytest.fixture(scope="module")
def returns():
    return jv.simulate("garch+t", GARCH, 1500, 3, seed=3).returns


@pytest.fixture(scope="module")
def y(returns):
    return returns[0]


@pytest.fixture(scope="module")
def ranged():
    """Returns, with highs and lows that are missing or equal on some days."""
    simulation = jv.simulate("parkinson(2)", RANGE, 1500, 3, seed=4)
    high, low = 10 * np.exp(simulation.ranges), 10 + 0 * simulation.ranges
    high.iloc[[50, 51, 400]], high.iloc[700] = 10.0, np.nan
    return simulation.returns, {"high": high, "low": low}


def log_volatility(prices, series=0):
    ranges = np.log(prices["high"] / prices["low"])[series]
    return np.log(ranges[ranges > 0] / np.sqrt(4 * np.log(2)))


def smoothed(values, decay, first):
    return pd.Series([first, *values]).ewm(alpha=1 - decay, adjust=False).mean()[:-1]


@pytest.mark.parametrize(
    ("text", "engine"),
    [("zero+window(20)", "simd"), ("ar(1)+window(7)+t", "simd"), ("window(7)", "xla")],
)
def test_window_equals_pandas(y, text, engine):
    fit, n = jv.fit(y, text, engine=engine), jv.Model.parse(text).variance.n
    expected = (fit.residuals**2).rolling(n).mean().shift().dropna()
    assert fit.converged
    assert_allclose(fit.volatility[expected.index] ** 2, expected, rtol=1e-12)


def test_a_long_window_is_a_convolution_with_the_same_likelihood(y):
    fit = jv.filter(y, "zero+window(601)", {})
    squares = pd.Series([np.mean(y**2)] * 601 + list(y**2))
    sd = np.sqrt(squares.rolling(601).mean()[600:-1])
    assert fit.engine == "xla"
    assert fit.loglik == pytest.approx(stats.norm.logpdf(y, 0, sd).sum(), abs=1e-9)


@dirty_returns
def test_a_window_forgets_an_outlier_exactly(y):
    spiked = y.mask(y.index == 100, 1e9)
    plain, found = (jv.fit(each, "zero+window(20)").volatility[121:] for each in (y, spiked))
    assert found.equals(plain)


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_ewmas_equal_pandas(y, engine):
    fit = jv.fit(y, "ewma(0.94)", engine=engine)
    squares = fit.residuals**2
    assert fit.params["decay"] == 0.94
    assert_allclose(fit.volatility**2, smoothed(squares, 0.94, squares.mean()), rtol=1e-12)
    fit = jv.fit(y, "zero+ewma_abs(0.9)", engine=engine)
    expected = smoothed(y.abs(), 0.9, ROOT * np.sqrt(np.mean(y**2))) / ROOT
    assert_allclose(fit.volatility, expected, rtol=1e-12)
    assert fit.aic == -2 * fit.loglik


def test_the_decay_by_likelihood_equals_arch(y):
    peer = ConstantMean(y, volatility=EWMAVariance(None)).fit(disp="off", tol=1e-12)
    fit = jv.fit(y, "ewma", init="backcast")
    assert_allclose(fit.params, peer.params, atol=1e-5)
    assert fit.loglik == pytest.approx(peer.loglikelihood, abs=1e-6)
    assert_allclose(fit.std_errors(), peer.std_err, rtol=0.01)


@pytest.mark.parametrize(("term", "power", "factor"), [("ewma", 2, 1.0), ("ewma_abs", 1, ROOT)])
def test_the_decay_by_least_squares(y, term, power, factor):
    sizes = (y - y.mean()).abs() ** power
    first = factor * y.std(ddof=0) ** power

    def error(decay):
        return np.sum((sizes - smoothed(sizes, decay, first)) ** 2)

    best = optimize.minimize_scalar(error, bounds=(0.7, 0.99), options={"xatol": 1e-9})
    assert_allclose(jv.fit(y, f"{term}(ls)+t").params[:2], [y.mean(), best.x], atol=1e-6)


@pytest.mark.parametrize("lags", [15, 30])
def test_taylor_equals_its_recipe(y, lags):
    sizes = (y - y.mean()).abs()
    observed, j = acf(sizes, nlags=lags)[1:], np.arange(1, lags + 1)
    found = optimize.least_squares(lambda p: p[0] * p[1] ** j - observed, [0.2, 0.9], gtol=1e-15)
    (k, phi), level = found.x, sizes.mean()
    d = (1 + phi**2 * (1 - 2 * k)) / (2 * phi * (1 - k))
    theta, m = d - np.sqrt(d**2 - 1), [level]
    for size in sizes[:-1]:
        m.append(level + (phi - theta) * (size - level) + theta * (m[-1] - level))
    fit = jv.fit(y, f"taylor({lags})")
    assert_allclose(fit.params, [y.mean(), level, k, phi, theta], rtol=1e-5)
    assert_allclose(fit.volatility, np.array(m) / ROOT, rtol=1e-5)
    assert fit.std_errors("hessian")["mu"] == pytest.approx(y.std(ddof=0) / np.sqrt(len(y)))
    assert fit.aic == pytest.approx(8 - 2 * fit.loglik)


def test_a_calibrated_parameter_on_its_bound_is_reported():
    alternating = np.random.default_rng(0).normal(size=600) * np.resize([1.0, 3.0], 600)
    fit = jv.fit(alternating, "taylor(2)")
    assert (fit.status, "at its" in fit.at_bound) == ("boundary", True)


def test_fixed_values_reach_a_calibrated_model(y):
    fit = jv.fit(y, "taylor+skewt", fixed={"mu": 0.5, "phi": 0.9, "lambda": 0.0})
    assert fit.params["level"] == pytest.approx((y - 0.5).abs().mean())
    assert fit.params[["mu", "phi", "lambda"]].tolist() == [0.5, 0.9, 0.0]


def test_parkinson_equals_statsmodels(ranged):
    returns, prices = ranged
    logs = log_volatility(prices)
    peer = AutoReg(logs.to_numpy(), 2).fit()
    fit = jv.fit(returns, "parkinson(2)", **prices)[0]
    intercept, *slopes = peer.params
    expected = [intercept / (1 - sum(slopes)), *slopes, np.sqrt(peer.sigma2)]
    assert_allclose(fit.params["range_mean":], expected, rtol=1e-9)
    assert np.ptp(np.log(fit.volatility[logs.index[2:]]) - peer.fittedvalues) < 1e-9
    assert fit.volatility[50] == fit.volatility[51] == fit.volatility[52]
    assert np.mean(fit.std_residuals**2) == pytest.approx(1, abs=1e-8)
    assert_allclose(fit.params[1:], list(RANGE.values())[1:], atol=0.1)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_parkinson_chooses_its_order_as_statsmodels_does(ranged, criterion):
    returns, prices = ranged
    fit = jv.fit(returns[:150], f"parkinson({criterion})", **prices)
    for name in fit:
        logs = log_volatility(prices, name).loc[:149].to_numpy()
        order = len(ar_select_order(logs, 5, ic=criterion).ar_lags or [])
        assert np.count_nonzero(fit.params.filter(like="phi").loc[name]) == order
        assert fit.aic[name] == pytest.approx(2 * (4 + order) - 2 * fit.loglik[name])


@pytest.mark.parametrize("text", ["window(3)", "ewma(0.9)", "parkinson(2)"])
def test_exact_forecasts_equal_simulated_ones(ranged, text):
    returns, prices = ranged
    fit = jv.fit(returns, text, **prices)
    exact, simulated = fit.forecast(5), fit.forecast(5, method="simulation", n_paths=100_000)
    assert exact.method == "exact"
    assert_allclose(simulated.variance, exact.variance, rtol=0.015)


@pytest.mark.parametrize("text", SIMPLE)
def test_units_gaps_updates_and_files(returns, ranged, text, tmp_path):
    _, prices = ranged
    gappy = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.05)
    fit = jv.fit(gappy[:1400], text, **prices)
    alone = jv.fit(gappy[1][:1400].dropna() / 100, text, **prices)
    assert_allclose(100 * alone.volatility.dropna(), fit.volatility[1].dropna(), rtol=1e-6)
    again = jv.filter(gappy[:1400], text, fit.params, **prices)
    assert_allclose(again.loglik, fit.loglik, rtol=1e-12)

    updated = fit.update(gappy[1400:], **prices)
    joined = jv.filter(gappy, text, fit.params, **prices)
    assert_allclose(updated.volatility[1400:], joined.volatility[1400:], rtol=1e-6)
    updated.save(tmp_path / "fit")
    loaded = jv.load(tmp_path / "fit")
    assert loaded.forecast(3).variance.equals(updated.forecast(3).variance)
    assert_allclose(loaded.refit().loglik, jv.fit(gappy, text, **prices).loglik, atol=1e-6)


@pytest.mark.parametrize("text", [*SIMPLE, "zero+window(5)"])
def test_bad_series_get_a_status_and_spoil_nothing(ranged, text):
    returns, prices = ranged
    good = returns[0]
    bad = {
        "ones": 1.0,
        "empty": np.nan,
        "short": good[:15],
        "infinite": good.replace(good[9], np.inf),
    }
    table = good.to_frame().assign(**bad)
    prices = {side: pd.DataFrame(dict.fromkeys(table, each[0])) for side, each in prices.items()}
    with pytest.warns(jv.DataWarning):
        fit = jv.fit(table, text, **prices)
    assert fit.status[1:].tolist() == ["constant", "too_short", "too_short", "non_finite"]
    assert fit.volatility[0].equals(jv.fit(table[[0]], text, **prices).volatility[0])
    assert fit.volatility.iloc[:, 1:].isna().all(axis=None)


def test_wrong_highs_and_lows_are_explained(ranged):
    returns, prices = ranged
    with pytest.raises(ValueError, match="Pass high= and low="):
        jv.fit(returns, "parkinson")
    with pytest.raises(ValueError, match="high lacks 2"):
        jv.fit(returns, "parkinson", high=prices["high"][[0, 1]], low=prices["low"])
    with pytest.raises(ValueError, match="low has 5 rows"):
        jv.fit(returns, "parkinson", high=prices["high"], low=np.ones((5, 3)))
    with pytest.warns(jv.DataWarning) as caught:
        fit = jv.fit(returns, "parkinson", high=prices["low"], low=prices["high"])
    assert "high is below low" in str(caught[0].message)
    assert set(fit.status) == {"too_short"}


def test_parkinson_on_a_stock_with_untraded_days(data_dir):
    prices = pd.read_csv(data_dir / "ohlc_itau_pn_1994_2000.csv", index_col=0, parse_dates=True)
    returns = np.log(prices["close"]).diff()
    fit = jv.fit(returns, "parkinson+t", high=prices["high"], low=prices["low"])
    assert fit.converged
    assert np.isfinite(fit.volatility[1:]).all()
    assert fit.loglik > jv.fit(returns, "constvar+t").loglik + 20
