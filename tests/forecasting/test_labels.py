"""A forecast says when it starts, how it annualises, and which model made it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.warnings import muted
from tests.parallel.examples import TRUTH

BUSINESS = pd.bdate_range("2018-01-01", periods=900)
HOURS = pd.date_range("2024-01-01", periods=9_000, freq="h")
MINUTES = pd.date_range("2024-03-04", periods=9_000, freq="5min", tz="America/New_York")
SESSIONS = MINUTES[MINUTES.indexer_between_time("9:35", "16:00")]


def on(dates, count=1):
    return jv.simulate("garch", TRUTH, len(dates), count, seed=0).returns.set_axis(dates)


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (BUSINESS, 252),
        (BUSINESS[:22], 252),
        (BUSINESS.delete(slice(700, 800)), 252),
        (pd.bdate_range("2018", periods=600, freq="C", weekmask="Sun Mon Tue Wed Thu"), 252),
        (pd.date_range("2018", periods=600), 365),
        (pd.date_range("2018", periods=300, freq="W-FRI"), 52),
        (pd.date_range("2000", periods=200, freq="ME"), 12),
        (pd.period_range("2000", periods=200, freq="M"), 12),
        (pd.period_range("1980", periods=100, freq="Q"), 4),
        (pd.date_range("2018", periods=100, freq="14D"), 365.25 / 14),
        (HOURS, 365 * 24),
        (HOURS[HOURS.day_of_week < 5], 252 * 24),
        (SESSIONS[SESSIONS.day_of_week < 5], 252 * 78),
    ],
)
@pytest.mark.filterwarnings("ignore:.*long halt")
def test_periods_a_year_come_from_the_dates(dates, expected):
    forecast = jv.filter(on(dates)[0], "garch", TRUTH).forecast(3)
    assert forecast.origin == dates[-1]
    assert_allclose(forecast.annualised_volatility, forecast.volatility * np.sqrt(expected))
    summed = forecast.cumulative
    assert_allclose(summed.annualised_volatility**2, summed.variance * expected / [1, 2, 3])


def test_each_series_has_its_own_calendar_and_origin():
    returns = on(pd.date_range("2020-01-01", "2022-01-02"), 3)
    returns.loc[returns.index.day_of_week > 4, 1] = returns.loc["2021":, 2] = np.nan
    with muted():
        fit = jv.filter(returns, "garch", TRUTH)
    with pytest.warns(jv.FlagWarning, match="last return on 2020-12-31"):
        forecast = fit.forecast(1)
    assert forecast.periods_per_year.tolist() == [365, 252, 365]
    assert forecast.origin.astype(str).tolist() == ["2022-01-02", "2021-12-31", "2020-12-31"]


def test_without_dates_the_periods_must_be_given():
    fit = jv.filter(on(BUSINESS).to_numpy(), "garch", TRUTH)
    with pytest.raises(ValueError, match="periods_per_year=252"):
        fit.forecast(2).annualised_volatility  # noqa: B018
    forecast = fit.forecast(2, periods_per_year=100)
    assert_allclose(forecast.annualised_volatility, 10 * forecast.volatility)


def test_paths_have_the_forecasts_moments_and_are_independent():
    fit = jv.filter(on(BUSINESS, 2), "ar(1)+garch", TRUTH | {"ar[1]": 0.5})
    forecast = fit.forecast(4)
    paths = forecast.paths(40_000)
    assert_allclose(paths.groupby("series").mean(), forecast.mean, atol=0.02)
    assert_allclose(paths.groupby("series").var(), forecast.variance, rtol=0.03)
    assert abs(paths.loc[0][1].corr(paths.loc[1][1])) < 0.02
    assert_allclose(forecast.cumulative.paths(50), forecast.paths(50).cumsum(axis=1))
    assert fit[1].forecast(4).paths(50).equals(forecast.paths(50).loc[1])


@pytest.fixture(scope="module")
def mixed():
    returns = on(BUSINESS, 4).set_axis(list("ABCD"), axis=1)
    returns["B"] = np.random.default_rng(0).standard_normal(900)
    returns["D"] = np.nan
    return returns


def test_select_forecasts_by_each_best_model(mixed):
    with muted():
        choice = jv.select(mixed, ["constvar", "garch"])
    forecast = choice.forecast(3, n_paths=500)
    assert forecast.model[:3].str.contains("garch").tolist() == [True, False, True]
    for name in "ABC":
        alone = jv.fit(mixed[name], choice.best[name]).forecast(3, n_paths=500)
        assert_allclose(forecast.volatility.loc[name], alone.volatility)
        var = forecast.cumulative.value_at_risk(0.05).loc[name]
        assert_allclose(var, alone.cumulative.value_at_risk(0.05))
        assert_allclose(forecast.paths(5).loc[name], alone.paths(5))
    assert forecast.volatility.loc["D"].isna().all()
    assert pd.isna(forecast.origin["D"])


@pytest.mark.parametrize("options", [{}, {"window": 400, "refit_every": 100}])
def test_compare_forecasts_from_the_last_return(mixed, options, tmp_path):
    with muted():
        found = jv.compare(mixed, ["constvar", "garch"], test_size=300, bds=False, **options)
    forecast = found.forecast(2)
    assert (forecast.origin[:3] == BUSINESS[-1]).all()
    for name in "ABC":
        params = found.forecasts[found.best[name]].params.loc[name].iloc[-1]
        expected = jv.filter(mixed[name], found.best[name], params).forecast(2)
        assert_allclose(forecast.volatility.loc[name], expected.volatility)

    fit = found.fits["garch"]["A"]
    assert fit.nobs == options.get("window", 600)
    assert "ended" not in fit.flags
    fit.save(tmp_path / "fit")
    whole = jv.filter(mixed["A"], "garch", fit.params)
    for each in (fit, jv.load(tmp_path / "fit"), fit.refit()):
        assert_allclose(each.forecast(2).volatility, whole.forecast(2).volatility, rtol=1e-4)
    row = pd.Series([1.0], [BUSINESS[-1] + pd.offsets.BDay()])
    assert fit.update(row).forecast(1).volatility.equals(whole.update(row).forecast(1).volatility)


def test_stocks_of_the_universe(data_dir):
    with muted():
        returns = jv.read_returns(data_dir / "universe_nyse_2008_2017.csv.gz")[["GE", "GNT"]]
        found = jv.compare(returns["GE"], ["gjr+t"], test_size=500, bds=False)
        forecast = jv.fit(returns, "gjr+t").forecast(1)
    fit = found.fits["gjr+t"]
    # From the end of the training sample it would be -2.7%.
    expected = jv.filter(returns["GE"], "gjr+t", fit.params).forecast(1).value_at_risk()[1]
    assert fit.forecast(1).value_at_risk()[1] == pytest.approx(expected)
    assert expected < -0.05
    assert (forecast.origin["GNT"].year, forecast.flags["GNT"]) == (2011, "ended")
