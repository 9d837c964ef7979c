"""Regressors that differ by series give what each series gets when fitted alone with its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv

NAMES, DATES = ["a", "b", "c"], pd.bdate_range("2020-01-01", periods=900, name="date")
TRUTH = {"mu": 0, "flow": 0.3, "monday": 0.2, "omega": 0.1, "alpha[1]": 0.15, "beta[1]": 0.7}
RNG = np.random.default_rng(0)
FLOW = pd.DataFrame(RNG.normal(size=(900, 3)), DATES, NAMES)
IMPLIED = pd.DataFrame(RNG.gamma(2, size=(900, 3)) * [1, 2, 3], DATES, NAMES)
MONDAY = pd.Series(DATES.day_of_week == 0, DATES)
PAST, NEW = slice(0, 895), slice(895, None)


def regressors(rows=slice(None), name=None):
    flow, implied = (table[rows][name or NAMES[::-1]] for table in (FLOW, IMPLIED))
    return {"x": {"flow": flow, "monday": MONDAY[rows]}, "variance_x": {"implied": implied}}


@pytest.fixture(scope="module")
def returns():
    params = pd.DataFrame(TRUTH | {"omega[implied]": 0.1}, NAMES)
    return jv.simulate("garch", params, 900, seed=1, **regressors()).returns.set_axis(DATES)


@pytest.fixture(scope="module")
def fits(returns):
    alone = {name: jv.fit(returns[name][PAST], **regressors(PAST, name)) for name in NAMES}
    return jv.fit(returns[PAST], **regressors()), alone


def test_estimates_forecasts_and_updates(returns, fits, tmp_path):
    fits[0].save(tmp_path / "fit.jaxvol")
    fit, alone = jv.load(tmp_path / "fit.jaxvol"), fits[1]
    assert ((fit.params["flow"] - 0.3).abs() < 3 * fit.std_errors()["flow"]).all()
    ahead = fit.forecast(5, n_paths=512, **regressors(NEW))
    later = fit.update(returns[NEW], **regressors(NEW))
    revised = fit.update(returns[800:], revise=True, **regressors(slice(800, None)))
    for name, one in alone.items():
        own = regressors(NEW, name)
        assert_allclose(fit.params.loc[name], one.params, rtol=1e-9)
        assert_allclose(fit.std_errors().loc[name], one.std_errors(), rtol=1e-7)
        expected = one.forecast(5, n_paths=512, **own)
        assert_allclose(ahead.mean.loc[name], expected.mean)
        assert_allclose(ahead.value_at_risk(0.05).loc[name], expected.value_at_risk(0.05))
        assert_allclose(fit[name].forecast(5, **own).variance, expected.variance)
        volatility = one.update(returns[name][NEW], **own).volatility
        assert_allclose(later.volatility[name], volatility)
        assert_allclose(revised.volatility[name][NEW], volatility[NEW])


def test_one_day_as_a_cross_section(returns, fits):
    day = {"x": {"flow": FLOW.iloc[895], "monday": MONDAY.iloc[895] * 1.0}}
    day["variance_x"] = {"implied": IMPLIED.iloc[895]}
    later = fits[0].update(returns.iloc[895], **day)
    assert_allclose(fits[0].forecast(**day).volatility[1], later.volatility.iloc[-1])


def test_refits_bootstraps_and_portfolios(returns, fits):
    rolled = jv.rolling(returns, window=800, refit_every=50, **regressors())
    one = jv.rolling(returns["b"], window=800, refit_every=50, **regressors(name="b"))
    assert_allclose(rolled.volatility["b"], one.volatility)
    assert_allclose(fits[0].bootstrap(5).params.loc["b"], fits[1]["b"].bootstrap(5).params)
    book = jv.fit_covariance(fits[0], "ccc").portfolio({"b": 1}, log=False, **regressors(NEW))
    expected = fits[1]["b"].forecast(5, **regressors(NEW, "b")).volatility[1]
    assert book.volatility() == pytest.approx(expected)
    assert book.value_at_risk(0.05, 5, n_paths=2000) < 0


@pytest.mark.parametrize("form", ["frame", "series", "columns"])
def test_a_long_panel_serves(returns, form):
    long = FLOW.rename_axis(columns="ticker").stack().rename("flow")
    given = {"frame": long.to_frame(), "series": {"flow": long}, "columns": long.reset_index()}
    found = jv.fit(returns, x=given[form]).params
    pd.testing.assert_frame_equal(found, jv.fit(returns, x={"flow": FLOW}).params)


def test_a_gap_costs_its_own_days_and_is_flagged(returns):
    flow = FLOW.copy()
    flow.iloc[[3, 890], 0] = np.nan
    with pytest.warns(jv.FlagWarning, match="'missing_regressor' .a: 2 of 900 days"):
        fit = jv.fit(returns, x={"flow": flow})
    expected = jv.fit(returns.where(flow.notna()), x={"flow": FLOW})
    assert fit.params.equals(expected.params)
    assert list(fit.flags) == ["missing_regressor", "", ""]
    with pytest.warns(jv.FlagWarning, match="'missing_regressor'"):
        compared = jv.compare(returns, ["garch"], test_size=100, x={"flow": flow}, bds=False)
    same = jv.compare(
        returns.where(flow.notna()), ["garch"], test_size=100, x={"flow": FLOW}, bds=False
    )
    pd.testing.assert_frame_equal(compared.backtests, same.backtests)
    with pytest.warns(jv.DataWarning, match=r"\(a\) lack a regressor's future value"):
        ahead = fit.forecast(x={"flow": flow[890:891]})
    assert list(ahead.volatility[1].isna()) == [True, False, False]


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_mistakes_are_named(returns, fits):
    with pytest.warns(jv.FlagWarning, match="1 of 3 series are flagged 'collinear'"):
        jv.fit(returns, x={"flow": FLOW.assign(b=2.0)})
    with pytest.warns(jv.DataWarning, match="all series get all of them"):
        jv.fit(returns, x=FLOW)
    with pytest.warns(jv.DataWarning, match="implied are over 400 times"):
        fits[0].forecast(5, **regressors(NEW) | {"variance_x": {"implied": IMPLIED[NEW] * 1e4}})
    with pytest.raises(ValueError, match="all series share x"):
        jv.qar.fit(returns, x={"flow": FLOW})


def test_a_pole_of_the_likelihood_gives_way_to_a_maximum(data_dir):
    path = data_dir / "ohlc_us_stocks.csv"
    volume = np.log(jv.read_prices(path, field="volume")).shift()
    fit = jv.fit(jv.read_returns(path, percent=True), variance_x={"volume": volume})
    assert fit.converged.all()
    assert (fit.volatility.min() > 0.01).all()
