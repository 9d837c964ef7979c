"""Intraday measures against a plain loop and Brownian paths, and how time is cut into days."""

import math
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.realised import from_intraday, ticks

NEW_YORK = "America/New_York"
MINUTE_SD = 5e-4
FORMULAS = {
    "variance": lambda r: sum(r**2),
    "bipower": lambda r: math.pi / 2 * sum(abs(r[1:] * r[:-1])),
    "positive_semivariance": lambda r: sum(r[r > 0] ** 2),
    "negative_semivariance": lambda r: sum(r[r < 0] ** 2),
    "quarticity": lambda r: len(r) / 3 * sum(r**4),
}


def minutes(days=8, start="09:30", length=390, first="2024-03-05", tz=None):
    """The default days span the start of daylight saving in New York."""
    opens = pd.bdate_range(first, periods=days) + pd.Timedelta(f"{start}:00")
    stamps = opens.to_numpy()[:, None] + np.arange(length + 1).astype("timedelta64[m]")
    return pd.DatetimeIndex(stamps.ravel()).tz_localize(tz)


def walk(stamps, names="AB", seed=0):
    moves = np.random.default_rng(seed).normal(0, MINUTE_SD, (len(stamps), len(names)))
    return pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), stamps, list(names))


def every_fifth(prices):
    logs = np.log(prices.to_numpy())
    return sum(np.diff([*logs[::5], logs[-1]]) ** 2)


def by_loop(prices, every, measure, overnight):
    found, last = {}, math.nan
    for date, day in prices.dropna().groupby(lambda stamp: stamp.normalize()):
        point, places = day.index[0], []
        while not places or places[-1] < len(day) - 1:
            place = day.index.searchsorted(point, side="right") - 1
            places += [place] * (place not in places)
            point += pd.Timedelta(every)
        returns = np.diff(np.log([last] * overnight + day.iloc[places].tolist()))
        found[date] = math.nan if np.isnan(returns).any() else FORMULAS[measure](returns)
        last = day.iloc[-1]
    return pd.Series(found)


def irregular(seed, days=4):
    """Ticks with ties, at the series' own hours."""
    random = np.random.default_rng(seed)
    opens = pd.bdate_range("2024-01-08", periods=days + 1).delete(seed)
    seconds = np.sort(random.integers(0, 700, (days, 150))) * 20 + 3600 * (8 + seed)
    stamps = opens.to_numpy()[:, None] + seconds.astype("timedelta64[s]")
    return walk(pd.DatetimeIndex(stamps.ravel(), name="time"), "A", seed)["A"]


@pytest.mark.parametrize("measure", FORMULAS)
@pytest.mark.parametrize("overnight", [False, True])
def test_a_plain_loop_agrees_on_a_panel_of_ticks(measure, overnight):
    series = {name: irregular(seed) for seed, name in enumerate("XYZ")}
    found = from_intraday(pd.concat(series, names=["ticker"]), "7min", measure, overnight=overnight)
    assert found.index.tolist() == pd.bdate_range("2024-01-08", periods=5).tolist()
    for name, prices in series.items():
        expected = by_loop(prices, "7min", measure, overnight).reindex(found.index)
        assert_allclose(found[name], expected, rtol=1e-9)


@pytest.mark.parametrize(("start", "length"), [("09:30", 390), ("09:31", 389), ("09:33", 212)])
def test_regular_bars_give_every_fifth_price_and_the_last(start, length):
    prices = walk(minutes(start=start, length=length))["A"]
    found = from_intraday(prices)
    assert_allclose(found, prices.groupby(prices.index.date).apply(every_fifth), rtol=1e-9)
    assert found.name == "A"


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("variance", 390 * MINUTE_SD**2),
        ("bipower", 385 * MINUTE_SD**2),
        ("positive_semivariance", 195 * MINUTE_SD**2),
        ("negative_semivariance", 195 * MINUTE_SD**2),
        ("quarticity", (390 * MINUTE_SD**2) ** 2),
    ],
)
def test_means_on_brownian_paths(measure, expected):
    prices = walk(minutes(200), "ABCDEFGHIJ")
    scale = 1e8 if measure == "quarticity" else 1e4
    ratios = from_intraday(prices, measure=measure, percent=True).stack() / (scale * expected)
    assert abs(ratios.mean() - 1) < 3.5 * ratios.sem() < 0.035


def test_containers_orders_and_chunks_agree(monkeypatch):
    prices = walk(minutes(3).rename("time"), "ABCDEFGHIJ").rename_axis(columns="ticker")
    expected, long = from_intraday(prices), prices.stack().rename("price").reset_index()
    monkeypatch.setattr(ticks, "_CELLS_PER_CHUNK", 1)
    for given in (prices, prices.stack(), long, pl.from_pandas(long)):
        pd.testing.assert_frame_equal(from_intraday(given), expected)
    assert_array_equal(from_intraday(pl.from_pandas(prices.reset_index())), expected)
    with pytest.warns(jv.DataWarning, match="do not ascend"):
        assert_array_equal(from_intraday(prices.sample(frac=1, random_state=0)), expected)


def test_ticks_newest_first_keep_the_latest_of_a_tie():
    prices = irregular(0)
    with pytest.warns(jv.DataWarning, match="do not ascend"):
        assert_array_equal(from_intraday(prices.iloc[::-1]), from_intraday(prices))


def test_empty_series_spoil_no_other(monkeypatch):
    prices = walk(minutes(3), "ABCDEFGHIJ")
    expected = from_intraday(prices, overnight=True)
    prices.iloc[:, :7] = expected.iloc[:, :7] = np.nan
    monkeypatch.setattr(ticks, "_CELLS_PER_CHUNK", 1)
    assert_array_equal(from_intraday(prices, overnight=True), expected)


def test_a_lunch_break_is_one_return_and_a_half_day_counts():
    prices = walk(minutes(3, length=330))["A"].between_time("13:00", "11:30").iloc[:-121]
    days = prices.groupby(prices.index.date)
    returns = [np.diff(np.log(day[day.index.minute % 5 == 0])) for _, day in days]
    assert [len(each) for each in returns] == [49, 49, 24]
    expected = list(map(FORMULAS["quarticity"], returns))
    assert_allclose(from_intraday(prices, measure="quarticity"), expected, rtol=1e-9)


def test_a_session_keeps_local_hours_when_the_clocks_change():
    prices = walk(minutes(start="04:00", length=960, tz=NEW_YORK))
    expected = from_intraday(prices.tz_localize(None).between_time("09:30", "16:00"))
    found = from_intraday(prices.tz_convert("UTC"), tz=NEW_YORK, session=("9:30", "16:00"))
    pd.testing.assert_frame_equal(found, expected)
    assert found.index.tz is None


@pytest.mark.parametrize(("first", "hours"), [("2024-03-08", 23), ("2024-11-01", 25)])
def test_a_session_across_midnight_is_dated_by_its_end(first, hours):
    stamps = pd.date_range(f"{first} 17:00", periods=(48 + hours) * 60, freq="min", tz=NEW_YORK)
    prices = walk(stamps)["A"]
    found = from_intraday(prices, session=("17:00", "17:00"))
    assert found.index.tolist() == pd.date_range(first, periods=4)[1:].tolist()
    assert found.iloc[1] == pytest.approx(every_fifth(prices.iloc[1440 : 1440 + 60 * hours]))


def test_a_day_that_starts_in_the_repeated_hour_loses_no_return():
    prices = walk(pd.date_range("2024-11-02 01:30", periods=2940, freq="min", tz=NEW_YORK))["A"]
    found = from_intraday(prices, session=("01:30", "01:30"))
    assert_allclose(found, [every_fifth(prices.iloc[:1440]), every_fifth(prices.iloc[1440:])])


def test_the_last_price_of_a_week_makes_no_day_of_its_own():
    prices = walk(pd.date_range("2024-01-07 17:00", "2024-01-12 17:00", freq="5min"))["A"]
    found = from_intraday(prices, session=("17:00", "17:00"))
    assert found.index.tolist() == pd.bdate_range("2024-01-08", periods=5).tolist()
    assert found.iloc[-1] == pytest.approx((np.log(prices.iloc[-289:]).diff() ** 2).sum())


@pytest.mark.parametrize(
    ("stamps", "remedy"),
    [
        # Only the last week is in summer time, when the day starts before midnight UTC.
        (minutes(60, "10:00", 360, "2024-07-22", "Australia/Sydney"), {"tz": "Australia/Sydney"}),
        (minutes(8, "04:00", 959, "2024-01-08", NEW_YORK), {"tz": NEW_YORK}),
        (
            minutes(4, "18:00", 1379, "2024-01-08", NEW_YORK),
            {"tz": NEW_YORK, "session": ("18:00", "17:00")},
        ),
    ],
)
def test_days_cut_in_the_middle_of_trading_are_named(stamps, remedy):
    prices = walk(stamps.tz_convert("UTC"))
    for given in (prices, prices.tz_localize(None)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jv.FlagWarning)
            with pytest.warns(jv.DataWarning, match="long pause falls inside it.*tz="):
                from_intraday(given)
    assert from_intraday(prices, **remedy).notna().all(axis=None)


def test_unbroken_trading_with_an_outage_raises_no_alarm():
    stamps = pd.date_range("2024-01-01", periods=10 * 1440, freq="min", tz="UTC")
    assert from_intraday(walk(stamps.delete(slice(3000, 3400)))).count().tolist() == [10, 10]


def test_a_session_on_the_wrong_clock_is_named():
    prices = walk(minutes(tz=NEW_YORK).tz_convert(None))
    with pytest.warns(jv.DataWarning, match="on the same clock"):
        from_intraday(prices, session=("09:30", "16:00"))
    with pytest.warns(jv.DataWarning, match="session is read as UTC"):
        from_intraday(prices.tz_localize("UTC"), session=("13:30", "21:00"))


def test_days_with_few_returns_or_none_are_flagged():
    prices = walk(minutes())
    prices.iloc[20:391, 0] = np.nan
    prices.iloc[-391:, 0] = prices.iloc[-392, 0]
    with pytest.warns(jv.FlagWarning, match=r"1 of 2 .*'missing_measure' \(A: 2 of 8 days"):
        found = from_intraday(prices)
    assert_array_equal(found["A"].iloc[[0, -1]], [np.nan, 0.0])
    assert found.count().tolist() == [7, 8]


@pytest.mark.parametrize("value", [0.0, -1.0, np.inf])
def test_prices_that_are_not_positive_are_left_out(value):
    prices = walk(minutes())
    prices.iloc[100, 1] = np.nan
    with pytest.warns(jv.DataWarning, match=r"\(B\), some prices are zero"):
        assert_array_equal(from_intraday(prices.fillna(value)), from_intraday(prices))


def test_bad_ticks_and_splits_are_flagged():
    prices = walk(minutes())
    prices.iloc[391 * 3 :, 0] /= 2
    with pytest.warns(jv.FlagWarning, match=r"'jump' \(A: overnight return .* 2024-03-08\)"):
        from_intraday(prices, overnight=True)
    prices.iloc[396, 1] *= 1.03
    with pytest.warns(jv.FlagWarning, match=r"1 of 2 .*'jump' \(B: .* 2024-03-06 09:[34]"):
        from_intraday(prices)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.iloc[::15], "further apart than every"),
        (lambda p: p.assign(B=p["B"].diff()), r"\(B\), many values are negative"),
        (lambda p: p / p.shift(), "gross returns"),
        (lambda p: p.assign(B=np.exp(20 * p["B"].diff())), "look like volumes"),
        (lambda p: (p * [1, 2]).stack().droplevel(1), "same time stamp are far apart"),
        (lambda p: p.iloc[: 4 * 391].resample("min").ffill(), "filled forward"),
    ],
)
def test_doubtful_prices_are_named(spoil, message):
    with pytest.warns(jv.DataWarning, match=message):
        from_intraday(spoil(walk(minutes())))


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda p: p.iloc[::391], {}, "one price a day"),
        (lambda p: p.diff(), {}, "look like returns"),
        (lambda p: p.to_numpy(), {}, "no time stamps"),
        (lambda p: p.iloc[:0], {}, "is empty"),
        (lambda p: p * np.nan, {}, "no positive price"),
        (None, {"every": "4h"}, "no day of prices has 3 returns"),
        (None, {"every": 5}, "every must be"),
        (None, {"every": "1D"}, "every must be"),
        (None, {"measure": "rv"}, "measure must be one of"),
        (None, {"tz": NEW_YORK}, "have no zone"),
        (lambda p: p.tz_localize("UTC"), {"tz": "New York"}, "tz must be a time zone"),
        (None, {"session": "09:30-16:00"}, "two times of day"),
        (None, {"session": ("09:30", "25:00")}, "two times of day"),
        (None, {"session": ("18:00", "19:00")}, "No time stamp"),
    ],
)
def test_what_cannot_be_measured_is_refused(spoil, options, message):
    prices = walk(minutes())
    with pytest.raises(ValueError, match=message):
        from_intraday(spoil(prices) if spoil else prices, **options)
