"""Inputs that have broken other libraries. Each stands for a kind of fault."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvol as jv
from tests.checks import GARCH_PARAMS, assert_identical, dirty_returns, garch_series

MODELS = ["garch(1,1)", "ar(1)+gjr(1,1)+t", "egarch(1,1)+t"]
may_not_converge = pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")


def constant_variance_loglik(y):
    return stats.norm(y.mean(), y.std()).logpdf(y).sum()


def test_scales_in_one_batch():
    y = jv.simulate("t", GARCH_PARAMS | {"nu": 6}, 2000, seed=0).returns[0].to_numpy()
    scales = np.array([1.0, 1e-4, 1e-2, 1e4])
    fit = jv.fit(np.outer(y, scales), "garch(1,1)+t")
    unit = fit[0]
    for name, power in {"mu": 1, "omega": 2, "alpha[1]": 0, "beta[1]": 0, "nu": 0}.items():
        assert_allclose(fit.params[name], unit.params[name] * scales**power, rtol=1e-7)
    assert_allclose(fit.loglik, unit.loglik - len(y) * np.log(scales), rtol=1e-12)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_extreme_scales_keep_their_standard_errors(scale):
    unit, scaled = jv.fit(garch_series()), jv.fit(scale * garch_series())
    assert_allclose(scaled.std_errors(), unit.std_errors() * [scale, scale**2, 1, 1], rtol=1e-7)


def test_a_mean_far_above_the_spread():
    centred, shifted = jv.fit(garch_series()), jv.fit(1e6 + garch_series())
    assert shifted.status == "converged"
    assert_allclose(shifted.params - [1e6, 0, 0, 0], centred.params, atol=1e-6)


@may_not_converge
def test_tiny_noise_never_converges_below_constant_variance():
    noise = pd.DataFrame(1e-5 * np.random.default_rng(0).standard_t(5, (1000, 40)))
    fit = jv.fit(noise, "egarch(1,1)+t")

    def iid_t(y):
        return stats.t(5, scale=1e-5).logpdf(y).sum()

    floor = np.maximum(noise.apply(constant_variance_loglik), noise.apply(iid_t))
    assert fit.converged.mean() > 0.5
    assert (fit.loglik >= floor)[fit.converged].all()


@pytest.mark.parametrize("model", MODELS)
def test_bad_columns_get_a_status_and_leave_a_good_one_unchanged(model):
    good = garch_series()
    table = pd.DataFrame({"zeros": 0.0, "ones": 1.0, "good": good, "empty": np.nan})
    table["infinite"] = np.where(table.index == 700, np.inf, good)
    table["short"] = table["good"][:15]
    with pytest.warns(jv.DataWarning) as caught:
        fit = jv.fit(table, model)
    assert fit.status.drop("good").to_dict() == {
        "zeros": "constant",
        "ones": "constant",
        "empty": "too_short",
        "infinite": "non_finite",
        "short": "too_short",
    }
    assert len(caught) == 3
    assert_identical(fit["good"], jv.fit(good, model))
    for output in (fit.params.T, fit.std_errors().T, fit.volatility, fit.std_residuals):
        assert output.drop(columns="good").isna().all(axis=None)
    for output in (fit.loglik, fit.bic, fit.persistence, fit.unconditional_volatility):
        assert output.drop("good").isna().all()


@may_not_converge
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("days", "value"), [(slice(800, 1100), 0.0), (1000, 1e6)])
@dirty_returns
@pytest.mark.filterwarnings("ignore:.*long halt")
def test_zeros_and_outliers_give_finite_output_and_an_honest_status(model, days, value):
    y = garch_series()
    y[days] = value
    fit = jv.fit(y, model)
    returns = np.arange(len(y)) != (
        1100 if value == 0 else -1
    )  # The move that ends a halt is none.
    assert np.isfinite([fit.loglik, *fit.params, *fit.volatility[returns][1:]]).all()
    if fit.converged:
        assert fit.loglik >= constant_variance_loglik(y[returns][-fit.nobs :]) - 1e-6
        # A true maximum is one from which a fresh search finds nothing better.
        assert jv.fit(y, model, start=fit.params).loglik < fit.loglik + 0.01
    assert (fit.status == "boundary") == (fit.converged and bool(fit.at_bound))


@may_not_converge
def test_prices_draw_a_warning():
    table = pd.DataFrame({"returns": garch_series()})
    table["prices"] = 50 * np.exp(table["returns"].cumsum() / 100)
    with pytest.warns(jv.DataWarning, match=r"1 of 2 series are flagged 'levels' \(prices\)"):
        jv.fit(table)


def test_gross_returns_are_positive_but_draw_no_warning():
    assert jv.fit(1 + garch_series() / 100).converged


@pytest.mark.parametrize("init", ["backcast", "unconditional"])
def test_a_spike_moves_only_later_volatility(init):
    calm, spiked = garch_series(), garch_series()
    spiked[1500] = 30.0
    params = {name: x for name, x in GARCH_PARAMS.items() if name != "mu"}
    before, after = (jv.filter(y, "zero", params, init=init).volatility for y in (calm, spiked))
    assert_allclose(after[:1501], before[:1501], rtol=1e-13)
    assert after[1501] > 3 * before[1501]


def test_a_spike_leaves_its_own_day_unchanged_under_the_default_initialisation():
    calm, spiked = garch_series(), garch_series()
    spiked[1500] = 30.0
    before, after = (jv.filter(y, "garch", GARCH_PARAMS).volatility for y in (calm, spiked))
    assert after[1500] == pytest.approx(before[1500], rel=1e-13)
    assert after[1501] > 3 * before[1501]


def test_gaussian_data_put_nu_at_or_near_its_cap():
    fit = jv.fit(np.column_stack([garch_series(seed) for seed in range(8)]), "t")
    assert fit.converged.all()
    assert (fit.params["nu"] > 20).all()
    capped = fit.params["nu"] == 500
    assert capped.any()
    assert (fit.at_bound[capped] == "nu at its upper bound").all()
    assert_array_equal(fit.std_errors()["nu"].isna(), capped)


@dirty_returns
def test_cauchy_data_put_nu_at_or_near_its_floor():
    fit = jv.fit(np.random.default_rng(0).standard_cauchy((2000, 8)), "t")
    assert fit.converged.all()
    assert fit.params["nu"].between(2.05, 2.2).all()


@may_not_converge
@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
@pytest.mark.parametrize("model", MODELS)
def test_degenerate_series_never_raise_or_disturb_a_neighbour(model):
    good = garch_series()
    days = np.arange(len(good))
    table = pd.DataFrame(
        {
            "good": good,
            "one move": 1.0 * (days == 900),
            "last move": 1.0 * (days == days[-1]),
            "alternating": (-1.0) ** days,
            "trend": days - 5.0,
            "decay": good * 0.9**days,
            "huge": 1e200 * good,
            "largest": np.sign(good) * np.finfo(float).max,
            "subnormal": 1e-320 * good,
        }
    )
    fit = jv.fit(table, model)
    assert_identical(fit["good"], jv.fit(good, model))
    assert np.isfinite(fit.loglik[fit.converged]).all()
    assert np.isfinite(fit.volatility.loc[1:, fit.converged]).all(axis=None)
    assert all(name in fit[name].summary() for name in table)
