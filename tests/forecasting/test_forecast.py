"""Forecasts, against arch, against each other, and against plain formulas."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvol as jv
from tests.univariate.examples import COMPONENT, EGARCH, FIGARCH, GARCH, GJR, ragged_returns

RETURNS = ragged_returns()
Y = RETURNS["whole"]
MU = {"mu": 0.05}
AR = {"mu": 0.05, "ar[1]": 0.5, "ar[2]": -0.2}
SECOND_ORDER = {"omega": 0.1, "alpha[1]": 0.05, "alpha[2]": 0.1, "beta[1]": 0.3, "beta[2]": 0.45}
APARCH = {"omega": 0.1, "alpha[1]": 0.1, "gamma[1]": 0.3, "beta[1]": 0.8, "delta": 1.4}


@pytest.mark.parametrize(
    ("text", "params", "peer", "horizon"),
    [
        ("garch", MU | GARCH, {}, 30),
        ("ar(2)+gjr+t", AR | GJR | {"nu": 6}, {"mean": "AR", "lags": 2, "o": 1, "dist": "t"}, 30),
        ("zero+garch(2,2)", SECOND_ORDER, {"mean": "Zero", "p": 2, "q": 2}, 30),
        ("figarch", MU | FIGARCH, {"vol": "FIGARCH"}, 30),
        ("egarch", MU | EGARCH, {"vol": "EGARCH", "o": 1}, 1),
        ("aparch", MU | APARCH, {"vol": "APARCH", "o": 1}, 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_exact_forecasts_equal_arch(text, params, peer, horizon):
    # arch forecasts from another backcast than it fits with, so outlast FIGARCH's memory.
    y = ragged_returns(1100)["whole"]
    theirs = arch_model(y, **peer).fix(list(params.values())).forecast(horizon=horizon)
    ours = jv.filter(y, text, params, init="backcast").forecast(horizon)
    assert ours.method == "exact"
    assert list(ours.mean.index) == list(range(1, horizon + 1))
    for name in ("mean", "variance", "residual_variance"):
        assert_allclose(getattr(ours, name), getattr(theirs, name).iloc[-1], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "params"),
    [
        ("arma(1,1)+gjr+t", MU | {"ar[1]": 0.6, "ma[1]": 0.3} | GJR | {"nu": 10}),
        ("gjr+skewt", MU | GJR | {"eta": 10, "lambda": -0.6}),
        ("egarch", MU | EGARCH),
        ("cgarch", MU | COMPONENT),
        ("igarch", MU | {"omega": 0.05, "alpha[1]": 0.1}),
        ("nagarch", MU | GARCH | {"shift[1]": 0.5}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_simulated_forecasts_agree_with_exact_ones(text, params):
    fit = jv.filter(Y, text, params)
    exact, simulated = fit.forecast(12), fit.forecast(12, method="simulation", n_paths=200_000)
    assert (exact.method, simulated.method) == ("exact", "simulation")
    assert_allclose(simulated.mean, exact.mean, rtol=1e-12)
    assert_allclose(simulated.variance, exact.variance, rtol=0.006)
    assert_allclose(simulated.cumulative.variance, exact.cumulative.variance, rtol=0.006)


def plain_paths(fit, horizon, count):
    """Simulate AR(1), GARCH(1,1) and a variance-in-mean term with normal errors, day by day."""
    p, rng = fit.params, np.random.default_rng(5)
    y, e, h = Y.iloc[-1], fit.residuals.iloc[-1], fit.volatility.iloc[-1] ** 2
    paths = []
    for _ in range(horizon):
        h = p["omega"] + p["alpha[1]"] * e**2 + p["beta[1]"] * h
        e = np.sqrt(h) * rng.standard_normal(count)
        y = p["mu"] + p["ar[1]"] * y + p.get("kappa", 0.0) * h + e
        paths.append(y)
    return np.array(paths)


@pytest.mark.parametrize("in_mean", [False, True])
@pytest.mark.parametrize("summed", [False, True])
def test_moments_and_tails_equal_a_plain_simulation(in_mean, summed):
    params = MU | {"ar[1]": 0.5} | GARCH | ({"kappa": 0.3} if in_mean else {})
    fit = jv.filter(Y, "ar(1)+inmean(var)" if in_mean else "ar(1)", params)
    forecast = fit.forecast(6, method="auto" if summed else "simulation", n_paths=300_000)
    paths = plain_paths(fit, 6, 600_000)
    if summed:
        forecast, paths = forecast.cumulative, paths.cumsum(axis=0)
    spread, quantile = paths.std(axis=1), np.quantile(paths, 0.025, axis=1)
    shortfall = paths.mean(axis=1, where=paths <= quantile[:, None])
    assert_allclose(forecast.volatility, spread, rtol=0.006)
    assert_allclose((forecast.mean - paths.mean(axis=1)) / spread, 0, atol=0.008)
    assert_allclose((forecast.value_at_risk(0.025) - quantile) / spread, 0, atol=0.025)
    assert_allclose((forecast.expected_shortfall(0.025) - shortfall) / spread, 0, atol=0.03)


def test_quantiles_come_from_the_fitted_distribution():
    forecast = jv.filter(Y, "garch+t", MU | GARCH | {"nu": 3}).forecast(3)
    assert (forecast.quantile(0.95)[1] - 0.05) / forecast.volatility[1] == pytest.approx(1.358715)
    lower, upper = forecast.interval(0.9)
    assert_allclose([lower, upper], [forecast.quantile(0.05), forecast.quantile(0.95)])
    dist = stats.t(3, scale=3**-0.5)
    tail = dist.expect(ub=dist.ppf(0.01), conditional=True)
    assert_allclose(
        forecast.expected_shortfall(0.01)[1], 0.05 + tail * forecast.volatility[1], rtol=1e-7
    )


def test_the_bootstrap_follows_the_residuals_and_not_the_distribution():
    shocks = np.random.default_rng(0).choice([-3.0, 1 / 3], 4000, p=[0.1, 0.9])
    fit = jv.filter(shocks, "zero+constvar", {"omega": 1.0})
    low = (-3 - shocks.mean()) / shocks.std()
    assert_allclose(fit.forecast(2, method="bootstrap").quantile(0.05), low)
    assert_allclose(fit.forecast(2).quantile(0.05), stats.norm.ppf(0.05))


@pytest.mark.parametrize("method", ["exact", "simulation", "bootstrap"])
def test_future_regressors_reach_the_mean(method):
    rng = np.random.default_rng(2)
    x = rng.standard_normal(300)
    fit = jv.fit(2 * x + 1e-4 * rng.standard_normal(300), x=x)
    forecast = fit.forecast(3, method=method, x=[1, 2, 3])
    assert_allclose(forecast.mean, [2, 4, 6], atol=1e-3)
    assert_allclose(forecast.quantile(0.1), [2, 4, 6], atol=1e-3)


def test_future_regressors_reach_the_variance():
    dummy = pd.Series(np.arange(len(Y)) % 5 == 0, Y.index, name="monday")
    fit = jv.filter(Y, "garch", MU | GARCH | {"omega[monday]": 0.5}, variance_x=dummy)
    quiet, busy = (fit.forecast(3, variance_x=days).variance for days in ([0, 0, 0], [0, 1, 0]))
    assert_allclose(busy - quiet, [0, 0.5, 0.45], atol=1e-12)
    with pytest.raises(ValueError, match="variance_x must hold one column for each of monday"):
        fit.forecast(3)
    with pytest.raises(ValueError, match="variance_x has 2 rows where 3 are needed"):
        fit.forecast(3, variance_x=[0, 1])


@pytest.mark.parametrize("method", ["auto", "bootstrap"])
def test_a_forecast_ignores_its_neighbours_and_the_horizon(method):
    with pytest.warns(jv.DataWarning, match="too_short"):
        fit = jv.fit(RETURNS.assign(empty=np.nan), "ar(1)+egarch+t")
    batch, alone = fit.forecast(8, method=method), fit["gappy"].forecast(4, method=method)
    assert batch.variance.shape == (4, 8)
    assert_allclose(batch.variance.loc["gappy", :4], alone.variance, rtol=1e-12)
    assert_array_equal(batch.quantile(0.1).loc["gappy", 2:4], alone.quantile(0.1).loc[2:])
    assert batch.cumulative.expected_shortfall(0.05).loc["empty"].isna().all()
    assert batch.mean.loc["empty"].isna().all()


def test_both_engines_forecast_alike():
    simd, xla = (
        jv.filter(RETURNS, "ar(2)+gjr", AR | GJR, engine=engine).forecast(5, n_paths=1500)
        for engine in ("simd", "xla")
    )
    assert_allclose(xla.variance, simd.variance, rtol=1e-12)
    assert_allclose(xla.cumulative.quantile(0.05), simd.cumulative.quantile(0.05), rtol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"horizon": 2, "method": "exact"}, "no closed form"),
        ({"method": "simulate"}, "Did you mean 'simulation'"),
        ({"x": [1.0]}, "x must hold nothing"),
    ],
)
def test_a_malformed_forecast_names_its_remedy(arguments, message):
    with pytest.raises(ValueError, match=message):
        jv.filter(Y, "aparch", MU | APARCH).forecast(**arguments)
