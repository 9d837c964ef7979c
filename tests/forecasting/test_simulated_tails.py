"""Quantiles beyond one step, against plain simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.forecasting import predictive
from tests.oracles.returns import garch, gjr_paths, tail_of

Y = garch("normal", 0.08, 0.9, 300, 40, seed=0)
GJR = {"mu": 0.03, "omega": 0.03, "alpha[1]": 0.03, "gamma[1]": 0.1, "beta[1]": 0.9, "nu": 5}
EGARCH = {"mu": 0, "omega": 0.061, "alpha[1]": 0.286, "gamma[1]": -0.01, "beta[1]": 0.995}


def test_ten_day_risk_has_no_common_bias_and_knows_its_error():
    # The series differ only in their first returns, which seed the draws.
    y = np.vstack([Y, np.tile(Y[:, :1], 40)])
    ahead = jv.filter(y, "gjr+t", GJR).forecast(10).cumulative
    sums = gjr_paths(GJR, ahead.variance[1][0], 10, 2_000_000, seed=0).sum(axis=0)
    figures = ahead.value_at_risk(0.01), ahead.expected_shortfall(0.025)
    reported = ahead.simulation_error(0.01)[0], ahead.simulation_error(0.025)[1]
    truths = tail_of(sums, 0.01)[0], tail_of(sums, 0.025)[1]
    for figure, error, truth in zip(figures, reported, truths, strict=True):
        errors = figure[10] / truth - 1
        assert abs(errors.mean()) < 0.005
        assert 0 < errors.std() < 0.015
        assert 0.7 < error[10].mean() / figure[10].std() < 2.5
        assert (error[1] == 0).all()
        assert (figure.diff(axis=1).iloc[:, 1:] < 0).all(axis=None)


@pytest.mark.parametrize("summed", [False, True])
def test_keeping_only_the_tails_changes_no_figure(summed, monkeypatch):
    def figures():
        ahead = jv.filter(Y[:, :20], "gjr+t", GJR).forecast(7)
        ahead = ahead.cumulative if summed else ahead
        return ahead.value_at_risk(0.01), ahead.expected_shortfall(), *ahead.simulation_error(0.01)

    with monkeypatch.context() as patch:
        patch.delattr(predictive.PathSimulator, "reduce")
        found = figures()
    monkeypatch.setattr(predictive, "is_suitable", lambda *_: False)
    assert_allclose(found, figures(), rtol=1e-9, equal_nan=False)


def test_a_later_step_has_fatter_tails_than_the_innovation():
    params = {"mu": 0, "omega": 0.05, "alpha[1]": 0.2, "beta[1]": 0.78}
    forecast = jv.filter(Y[:, 0], "garch", params).forecast(20)
    var, es = tail_of(gjr_paths(params, forecast.variance[1], 20, 500_000, seed=0)[-1], 0.01)
    assert forecast.value_at_risk()[20] == pytest.approx(var, rel=0.04)
    assert forecast.expected_shortfall()[20] == pytest.approx(es, rel=0.04)
    assert es < 1.2 * -2.665 * forecast.volatility[20]


@pytest.mark.filterwarnings("ignore:The level")
@pytest.mark.parametrize("method", ["model", "empirical", "evt"])
def test_figures_rise_with_the_level(method):
    ahead = jv.filter(Y[:, :4], "gjr+t", GJR).forecast(3, n_paths=1000).cumulative
    levels, options = np.linspace(0.09, 0.11, 15), {"k": 30} if method == "evt" else {}
    var = np.array([ahead.value_at_risk(level, method, **options) for level in levels])
    es = np.array([ahead.expected_shortfall(level, method, **options) for level in levels])
    assert np.all(np.diff([var, es], axis=1) >= -1e-12)
    assert np.all(es < var)


def test_a_constant_variance_needs_no_simulation():
    forecast = jv.filter(Y[:, 0], "constvar", {"mu": 0, "omega": 4}).forecast(4).cumulative
    assert_allclose(forecast.value_at_risk(), -2.326348 * 2 * np.sqrt([1, 2, 3, 4]), rtol=1e-6)


def test_a_variance_without_a_mean_has_a_stable_forecast():
    fit = jv.filter(Y[:, 0], "egarch+t", EGARCH | {"nu": 2.64})
    forecasts = [fit.forecast(22, seed=seed) for seed in range(5)]
    for figures in np.transpose(
        [(x.volatility[22], x.expected_shortfall()[22]) for x in forecasts]
    ):
        assert np.ptp(figures) < 0.15 * np.abs(figures).min()
    assert 1 < forecasts[0].volatility[22] / forecasts[0].volatility[1] < 2


@pytest.mark.parametrize(("dist", "shape", "rtol"), [("normal", {}, 1e-6), ("t", {"nu": 9}, 0.03)])
def test_egarchs_unconditional_variance_is_the_limit_of_its_forecast(dist, shape, rtol):
    params = {"mu": 0, "omega": 0.01, "alpha[1]": 0.2, "gamma[1]": -0.1, "beta[1]": 0.96} | shape
    fit = jv.filter(Y[:, 0], f"egarch+{dist}", params)
    limit = fit.forecast(600).variance[500:].mean()
    assert fit.unconditional_variance == pytest.approx(limit, rel=rtol)
