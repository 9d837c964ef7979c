"""Days, zones, padding, halts and mistyped dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app

PARAMS = {"mu": 0.0, "omega": 2e-6, "alpha[1]": 0.08, "beta[1]": 0.9}
DAYS = pd.bdate_range("2019-01-01", periods=800, name="date")


@pytest.fixture(scope="module")
def returns():
    simulated = jv.simulate("garch", PARAMS, len(DAYS), 2, seed=0).returns
    return simulated.set_axis(DAYS).set_axis(["A", "B"], axis=1)


@pytest.fixture(scope="module")
def prices(returns):
    return 50 * np.exp(returns.cumsum())


def test_daily_series_match_by_date_whatever_their_hour_or_zone(prices, returns, tmp_path):
    prices["A"].set_axis(DAYS + pd.Timedelta(hours=4)).to_csv(tmp_path / "a.csv")
    prices["B"].tz_localize("Asia/Tokyo").to_csv(tmp_path / "b.csv")
    assert_frame_equal(
        jv.read_returns(tmp_path), returns[1:], check_freq=False, check_index_type=False
    )

    early, late = (
        returns[x].set_axis(DAYS + pd.Timedelta(hours=h)) for x, h in [("A", 4), ("B", 16)]
    )
    zoned = {
        "A": early.tz_localize("America/New_York"),
        "B": returns["B"].tz_localize("Asia/Tokyo"),
    }
    long = pd.concat({"A": early, "B": late}, names=["ticker"]).rename("ret").reset_index()
    for data in (pd.concat([early, late], axis=1, sort=True), zoned, long):
        assert_allclose(jv.fit(data).volatility, jv.fit(returns).volatility)


def test_new_rows_match_by_date_too(returns):
    stamped = returns.set_axis(DAYS + pd.Timedelta(hours=4))
    fit = jv.fit(stamped[:700])
    expected = fit.update(stamped[690:], revise=True).volatility
    assert_frame_equal(
        fit.update(returns[690:], revise=True).volatility, expected, check_freq=False
    )


def test_zeros_on_every_weekend_are_not_returns(returns):
    padded = returns.asfreq("D", fill_value=0.0)
    with pytest.warns(jv.DataWarning, match="padding"):
        fit = jv.fit(padded[:-30])
    plain = jv.fit(returns[: padded.index[-31]])
    assert_frame_equal(fit.params, plain.params)
    expected = plain.update(returns[padded.index[-30] :]).forecast(1).annualised_volatility
    by_night = fit
    for row in range(len(padded) - 30, len(padded)):
        by_night = by_night.update(padded[row : row + 1])
    for later in (by_night, fit.update(padded[-50:], revise=True)):
        assert_allclose(later.forecast(1).annualised_volatility, expected)
        assert later.revisions.empty


def test_a_market_that_trades_at_weekends_keeps_its_zeros(returns):
    daily = returns.set_axis(pd.date_range("2019", periods=len(returns))).round(3)
    assert (daily == 0).any(axis=None)
    assert (jv.fit(daily).nobs == len(daily)).all()


@pytest.mark.parametrize("count", [8, 300])
def test_zeros_before_a_listing_are_not_returns(returns, count):
    listed = returns.copy()
    listed.iloc[:count, 1] = np.nan
    with pytest.warns(jv.DataWarning, match=r"\(B\).*padding"):
        assert_frame_equal(jv.fit(listed.fillna(0)).to_frame(), jv.fit(listed).to_frame())


@pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning", "ignore:.*(may be stale|unadjusted)")
@pytest.mark.parametrize("form", ["empty cells", "no rows", "carried forward"])
def test_the_return_over_a_halt_is_not_one_days(prices, tmp_path, form):
    traded = prices["A"] * np.exp(-0.4 * np.clip(np.arange(-738, 62) / 60, 0, 1))
    halted = traded.mask((DAYS[738] < DAYS) & (DAYS[798] > DAYS))
    forms = {"empty cells": halted, "no rows": halted.dropna(), "carried forward": halted.ffill()}
    forms[form].to_csv(tmp_path / "a.csv")
    with pytest.warns(jv.DataWarning, match="halt"):
        found = jv.fit(jv.read_returns(tmp_path / "a.csv")).forecast(1).volatility
    assert_allclose(
        found, jv.fit(np.log(traded).diff().to_frame()).forecast(1).volatility, rtol=0.3
    )


def test_holidays_and_monthly_steps_are_no_halts(prices, tmp_path):
    for table in (prices.drop(DAYS[100:107]), prices.resample("ME").last()):
        table.to_csv(tmp_path / "a.csv")
        assert jv.read_returns(tmp_path / "a.csv").notna().all(axis=None)


@pytest.fixture
def minutes():
    """Two days of prices from 08:00 to 18:00 in New York, on either side of a change of clocks."""
    days = [pd.date_range(f"2024-03-{day} 08:00", periods=601, freq="min") for day in ("08", "11")]
    stamps = days[0].append(days[1]).tz_localize("America/New_York").rename("time")
    walk = np.random.default_rng(0).normal(0, 1e-3, (len(stamps), 2)).cumsum(axis=0)
    return pd.DataFrame(100 * np.exp(walk), stamps, ["A", "B"])


@pytest.mark.parametrize("days", [slice(None), slice(601)])
def test_intraday_stamps_keep_their_zone(minutes, tmp_path, days):
    minutes[days].to_csv(tmp_path / "a.csv")
    found, expected = (
        jv.realised.from_intraday(table, session=("09:30", "16:00"))
        for table in (jv.read_prices(tmp_path / "a.csv"), minutes[days])
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize("zone", ["America", "America/New_Yrok", "dateutil/America/New_Yrok"])
def test_a_zone_that_does_not_exist_is_refused(minutes, zone):
    with pytest.raises(ValueError, match="tz must be a time zone"):
        jv.realised.from_intraday(minutes, tz=zone)


def test_a_stamp_in_a_far_year_is_named(minutes):
    stamps = minutes.index.tz_localize(None).as_unit("s")
    mistyped = stamps[:-1].append(pd.DatetimeIndex(np.array(["2424-03-11T18:00"], "M8[s]")))
    with pytest.raises(ValueError, match="2424-03-11"):
        jv.realised.from_intraday(minutes.set_axis(mistyped))


@pytest.mark.filterwarnings("ignore:.*Every row counts")
@pytest.mark.parametrize("tied", [False, True])
def test_a_table_of_trades(minutes, tmp_path, tied):
    minutes = minutes.tz_localize(None)
    trades = minutes.stack().rename_axis(["time", "ticker"]).rename("price").reset_index()
    trades.loc[trades["ticker"] == "B", "time"] -= pd.Timedelta(seconds=1)
    expected = jv.realised.from_intraday(
        trades.pivot(index="time", columns="ticker", values="price")
    )
    if tied:  # An earlier trade at the same time, which the later one replaces.
        earlier = trades[51::100].assign(price=lambda rows: rows["price"] * 1.0001)
        trades = pd.concat([earlier, trades]).sort_values("time", kind="stable")
    trades.to_csv(path := tmp_path / "trades.csv", index=False)
    for table in (jv.read_prices(path), pd.read_csv(path)):
        assert_allclose(jv.realised.from_intraday(table)[["A", "B"]], expected)


@pytest.mark.parametrize("year", ["2032", "2424"])
def test_the_next_night_mends_a_mistyped_year(prices, tmp_path, monkeypatch, year):
    def run(*arguments):
        result = CliRunner().invoke(app, arguments)
        assert result.exit_code == 0, result.stderr
        return result

    monkeypatch.chdir(tmp_path)
    prices[:790].to_csv("history.csv")
    *rows, last = prices[770:791].to_csv().splitlines(keepends=True)
    (tmp_path / "mistyped.csv").write_text("".join([*rows, year + last[4:]]))
    prices[771:792].to_csv("next.csv")
    run("fit", "history.csv", "--save", "night.jaxvol")
    expected = run("forecast", "next.csv", "--fit", "night.jaxvol").stdout
    night = ("forecast", "mistyped.csv", "--fit", "night.jaxvol", "--save", "night.jaxvol")
    if year == "2424" and pd.__version__.startswith("2."):  # Its dates end in 2262.
        assert "cannot read '2424-01-11' as a date" in CliRunner().invoke(app, night).stderr
        assert run("forecast", "next.csv", "--fit", "night.jaxvol").stdout == expected
        return
    run(*night)
    mended = run("forecast", "next.csv", "--fit", "night.jaxvol")
    assert mended.stdout == expected
    assert "mistyped" in mended.stderr


def test_prices_that_flip_between_two_levels_are_flagged(prices):
    flipped = np.random.default_rng(0).random(len(DAYS)) < 0.3
    column = prices["A"] / np.where(flipped & (np.arange(len(DAYS)) > 420), 124 / 24, 1.0)
    with pytest.warns(jv.FlagWarning, match="jump"):
        assert "jump" in jv.fit(np.log(column).diff(), "constvar").flags


def test_one_row_of_regressors_serves_one_step(returns):
    x = pd.DataFrame({"rate": np.sin(np.arange(len(DAYS))), "oil": returns["B"]}, DAYS)
    fit = jv.fit(returns["A"], x=x)
    expected = fit.forecast(1, x=x[-1:]).mean
    for row in (x.iloc[-1], x.iloc[-1, ::-1], x.iloc[-1].to_dict()):
        assert_allclose(fit.forecast(1, x=row).mean, expected)
