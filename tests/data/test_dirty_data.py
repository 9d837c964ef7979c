"""Mistakes in the data that users hand over, each with the result or the message that it gets."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxvol as jv
from tests.checks import GARCH_PARAMS, garch_series

DATES = pd.bdate_range("2015-01-01", periods=2000)
G = pd.Series(garch_series(), DATES, name="g")
PAIR = pd.DataFrame({"calm": G, "wild": 3 * garch_series(1)})


@pytest.fixture(scope="module")
def leveraged():
    params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.02, "gamma[1]": 0.17, "beta[1]": 0.87}
    return jv.simulate("gjr", params, len(DATES), seed=2).returns.to_numpy().ravel()


@pytest.mark.parametrize(
    "label",
    [
        lambda values, dates: pd.Series(values, dates.strftime("%Y-%m-%d")),
        lambda values, dates: pd.Series(values, dates.strftime("%d %b %Y")),
        lambda values, dates: pd.Series(values, dates.strftime("%m/%d/%Y")),
        lambda values, dates: pd.Series(values, dates.date),
        lambda values, dates: pd.Series(values, dates.to_period("D")),
        lambda values, dates: pd.Series(values, dates.astype(pd.ArrowDtype(pa.timestamp("us")))),
        lambda values, dates: xr.DataArray(values, {"time": dates}),
    ],
)
def test_a_series_newest_first_is_fitted_forwards(leveraged, label):
    expected = jv.fit(leveraged, "gjr").params
    with pytest.warns(jv.DataWarning, match="put in date order"):
        found = jv.fit(label(leveraged[::-1], DATES[::-1]), "gjr").params
    assert_allclose(found, expected, rtol=1e-12)
    assert found["gamma[1]"] == pytest.approx(0.17, abs=0.04)


def test_two_stacked_stocks_are_two_series():
    fit = jv.fit(PAIR.rename_axis(index="date", columns="ticker").stack())
    assert fit.nobs.to_dict() == {"calm": 2000, "wild": 2000}
    assert_allclose(fit.params, jv.fit(PAIR).params, rtol=1e-12)


def test_one_series_of_a_long_panel_with_two_values_on_a_date_spoils_no_other():
    stacked = PAIR.stack()
    with pytest.warns(jv.DataWarning, match="2022-08-31 for wild, with different values"):
        fit = jv.fit(pd.concat([stacked, stacked.iloc[-1:] + 1]))
    assert fit.nobs.to_dict() == {"calm": 2000, "wild": 1999}


def test_an_update_counts_a_repeated_row_once():
    fit = jv.fit(PAIR.iloc[:-2])
    with pytest.warns(jv.DataWarning, match="repeats the date 2022-08-31"):
        twice = fit.update(PAIR.iloc[[-2, -1, -1]])
    assert_frame_equal(twice.forecast().variance, fit.update(PAIR.iloc[-2:]).forecast().variance)
    with pytest.raises(ValueError, match="2022-08-31"):
        twice.update(PAIR.iloc[-1:])


def test_an_update_from_polars_matches_series_by_name():
    undated = PAIR.reset_index(drop=True)
    fit = jv.fit(pl.from_pandas(undated.iloc[:-3]))
    swapped = fit.update(pl.from_pandas(undated.iloc[-3:, ::-1])).forecast().variance
    expected = jv.fit(PAIR.iloc[:-3]).update(PAIR.iloc[-3:]).forecast().variance
    assert_allclose(swapped, expected, rtol=1e-12)


@pytest.mark.parametrize("zeros", [slice(-150, None), slice(1, 600)])
def test_a_stretch_of_zeros_is_flagged(zeros):
    padded = G.copy()
    padded.iloc[zeros] = 0
    with pytest.warns(jv.JaxvolWarning) as caught:
        assert "zero_returns" in jv.fit(padded).flags
    assert any("flagged 'zero_returns'" in str(each.message) for each in caught)


@pytest.mark.parametrize("centre", [-0.6, 0.0, 40.0])
def test_yields_of_either_sign_are_flagged(centre):
    path = 0.01 * G.cumsum()
    with pytest.warns(jv.FlagWarning, match="flagged 'levels'"):
        assert "levels" in jv.fit(path - path.mean() + centre, "constvar").flags


def test_daily_regressors_match_by_date_whatever_their_hour_and_zone():
    x = pd.Series(garch_series(5), DATES, name="x")
    at_the_close = x.set_axis(DATES + pd.Timedelta(hours=16)).tz_localize("America/New_York")
    pd.testing.assert_series_equal(jv.fit(G, x=at_the_close).params, jv.fit(G, x=x).params)


def test_weekday_dummies_beside_an_intercept_are_named_as_collinear():
    dummies = pd.get_dummies(DATES.day_name()).set_axis(DATES).assign(other=garch_series(5))
    with pytest.warns(jv.FlagWarning, match="flagged 'collinear'"):
        fit = jv.fit(G, x=dummies)
    assert fit.flags == "collinear"
    assert fit.flag_details == "collinear: mu, Friday, Monday, Thursday, Tuesday, Wednesday"
    assert jv.fit(G, x=dummies.drop(columns="Monday")).flags == ""
    assert jv.fit(G, "zero+garch", x=dummies).flags == ""


@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall"])
def test_a_confidence_level_gives_the_same_number_with_a_warning(measure):
    fit = jv.filter(G, "garch", GARCH_PARAMS)
    for source in (fit, fit.forecast(), jv.rolling(G, window=1990, refit_every=10)):
        with pytest.warns(jv.JaxvolWarning, match="tail probability"):
            upper = getattr(source, measure)(0.99)
        assert len(upper.dropna())
    with pytest.warns(jv.JaxvolWarning, match="tail probability"):
        assert_series_equal(fit.value_at_risk(0.99), -fit.value_at_risk(0.01))


@pytest.mark.parametrize("level", [1e-3, 1e-5])
def test_an_empirical_quantile_beyond_the_sample_is_warned_of(level):
    fit = jv.filter(G.iloc[:250], "garch", GARCH_PARAMS)
    for source in (fit, fit.forecast()):
        with pytest.warns(jv.DataWarning, match="beyond the most extreme residual"):
            source.value_at_risk(level, "empirical")
        source.value_at_risk(0.01, "empirical")


@pytest.mark.parametrize("factor", [100, 0.01])
def test_other_units_than_the_fit_are_warned_of(factor):
    fit = jv.fit(PAIR.iloc[:-5])
    with pytest.warns(jv.DataWarning, match="units of the fit"):
        fit.update(factor * PAIR.iloc[-5:])
    with pytest.warns(jv.DataWarning, match="same units"):
        jv.filter(factor * PAIR, "garch", fit.params)
    with pytest.warns(jv.DataWarning, match="units"):
        jv.backtest(factor * PAIR, fit.value_at_risk(), 0.01)
    x = pd.Series(np.random.default_rng(0).uniform(1, 2, len(G)), DATES, name="x")
    with pytest.warns(jv.DataWarning, match="regressors in the units of the fit"):
        jv.fit(G, x=x).forecast(x=[factor * 1.5])


def test_breaks_are_matched_by_date_in_any_container():
    breaks = pd.DataFrame({"series": ["g"], "location": DATES[[700]]})
    as_text = pl.DataFrame({"series": ["g"], "location": [f"{DATES[700]:%Y-%m-%d}"]})
    assert_frame_equal(jv.breaks.segments(G, as_text), jv.breaks.segments(G, breaks))
