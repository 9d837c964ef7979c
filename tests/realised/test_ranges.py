"""Range estimators against a plain loop and Brownian days, and what they make of bad bars."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.realised import from_ohlc
from jaxvol.realised.range_estimators import METHODS
from tests.data.containers import LONG, WIDE

SIGMA = 0.015
FIELDS = ("open", "high", "low", "close")


def brownian_bars(days=400, series=3, *, drift=0.0, gap=0.005, steps=4, seed=0):
    """Simulate bars, with the exact extremes of the Brownian bridge over each step."""
    random, shape = np.random.default_rng(seed), (days, series, steps)
    variance = SIGMA**2 / steps
    moves = random.normal(drift / steps, math.sqrt(variance), shape)
    middles = moves.cumsum(axis=2) - moves / 2
    up, down = np.sqrt(moves**2 + 2 * variance * random.exponential(size=(2, *shape))) / 2
    day = moves.sum(axis=2)
    opens = (random.normal(0, gap, day.shape) + day).cumsum(axis=0) - day
    logs = 0, (middles + up).max(axis=2), (middles - down).min(axis=2), day
    labels = pd.bdate_range("2015", periods=days), [f"s{i}" for i in range(series)]
    return {
        name: pd.DataFrame(50 * np.exp(opens + each), *labels)
        for name, each in zip(FIELDS, logs, strict=True)
    }


def by_loop(bars, method, overnight, window):
    """One series, from the textbook formulas."""
    found, days, last_close = [], [], math.nan
    for open_, high, low, close in zip(*bars, strict=True):
        u, d, c = (math.log(price / open_) for price in (high, low, close))
        o = math.log(open_ / last_close) if overnight or method == "yang_zhang" else 0.0
        last_close = last_close if math.isnan(close) else close
        daily = {
            "parkinson": (u - d) ** 2 / (4 * math.log(2)),
            "garman_klass": (u - d) ** 2 / 2 - (2 * math.log(2) - 1) * c**2,
        }.get(method, u * (u - c) + d * (d - c))
        if usable := not math.isnan(u + d + c + o):
            days.append((o, c, daily))
        if not usable or len(days) < window:
            found.append(math.nan)
            continue
        o, c, daily = np.array(days[-window:]).T
        if method == "yang_zhang":
            k = 0.34 / (1.34 + (window + 1) / (window - 1))
            found.append(o.var(ddof=1) + k * c.var(ddof=1) + (1 - k) * daily.mean())
        else:
            found.append((daily + o**2).mean())
    return found


def with_warnings(bars, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jv.JaxvolWarning)
        found = from_ohlc(**bars, **options)
    assert all(issubclass(each.category, jv.DataWarning) for each in caught)
    return found, [str(each.message) for each in caught]


@pytest.fixture
def bars():
    return brownian_bars()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("overnight", "window"), [(False, None), (True, None), (True, 2)])
def test_a_plain_loop_agrees_on_ragged_series(method, overnight, window):
    bars = brownian_bars(120)
    for table in bars.values():
        table.iloc[:30, 1] = table.iloc[[50, 51, 70], 2] = np.nan
    bars["high"].iloc[40, 0] = bars["close"].iloc[60, 0] = np.nan
    with pytest.warns(jv.FlagWarning, match=r"1 of 3 .*'missing_measure' \(s0: 2 of 120 days"):
        found = from_ohlc(**bars, method=method, overnight=overnight, window=window)
    window = window or (21 if method == "yang_zhang" else 1)
    for name in found:
        expected = by_loop([table[name] for table in bars.values()], method, overnight, window)
        assert_allclose(found[name], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "drift", "overnight"),
    [(method, 0.0, overnight) for method in METHODS for overnight in (False, True)]
    + [("rogers_satchell", SIGMA, False), ("yang_zhang", SIGMA, True)],
)
def test_estimators_are_unbiased(method, drift, overnight):
    gap = 0.0 if method == "yang_zhang" and not overnight else 0.008
    bars = brownian_bars(250, 200, drift=drift, gap=gap, steps=16)
    ratios = from_ohlc(**bars, method=method, overnight=overnight).mean()
    ratios /= SIGMA**2 + overnight * gap**2
    assert abs(ratios.mean() - 1) < 3.5 * ratios.sem() < 0.011


def test_yang_zhang_does_not_look_ahead(bars):
    early = {name: table.iloc[:100] for name, table in bars.items()}
    whole = from_ohlc(**bars, method="yang_zhang")
    assert_array_equal(from_ohlc(**early, method="yang_zhang"), whole.iloc[:100])
    assert (whole.isna().sum() == 21).all()


def test_one_series_per_cent_and_parkinson_without_opens(bars):
    expected = from_ohlc(**bars, method="parkinson")["s1"] * 1e4
    found = from_ohlc(None, bars["high"]["s1"], bars["low"]["s1"], None, "parkinson", percent=True)
    pd.testing.assert_series_equal(found, expected)


@pytest.mark.parametrize("container", WIDE | LONG)
def test_tables_are_matched_by_label(bars, container):
    convert, expected = (WIDE | LONG)[container], from_ohlc(**bars, overnight=True)
    bars["high"] = bars["high"].iloc[::-1, ::-1]
    found = from_ohlc(**{name: convert(table) for name, table in bars.items()}, overnight=True)
    assert_array_equal(found, expected)


def test_arrays_and_rows_newest_first(bars):
    expected = from_ohlc(**bars, overnight=True)
    arrays = [table.to_numpy() for table in bars.values()]
    assert_array_equal(from_ohlc(*arrays, overnight=True), expected)
    with pytest.warns(jv.DataWarning, match="do not ascend"):
        found = from_ohlc(*(table.iloc[::-1] for table in bars.values()), overnight=True)
    assert_array_equal(found, expected)
    undated = {name: array[::-1] for name, array in zip(FIELDS, arrays, strict=True)}
    found, said = with_warnings(undated, overnight=True)
    assert "newest first" in said[0]
    assert found.isna().all(axis=None)


def test_a_series_that_a_table_lacks_is_named(bars):
    found, said = with_warnings(bars | {"low": bars["low"].drop(columns="s1")})
    assert "(s1), low has no prices" in said[0]
    assert found.count().tolist() == [400, 0, 400]


@pytest.mark.parametrize(
    ("field", "source", "factor"),
    [
        ("low", "low", 0.0),
        ("open", "open", -1.0),
        ("high", "high", np.inf),
        ("close", "close", 0.0),
        ("high", "low", 0.99),
        ("close", "high", 1.01),
        ("close", "low", 0.99),
        ("open", "low", 0.5),
    ],
)
@pytest.mark.parametrize("overnight", [False, True])
def test_impossible_bars_cost_only_their_own_days(bars, field, source, factor, overnight):
    expected, rows = from_ohlc(**bars, overnight=overnight), [5, 60, 70, 150, 200, 290, 399]
    bars[field].iloc[rows, 1] = bars[source].iloc[rows, 1] * factor
    found, (said,) = with_warnings(bars, overnight=overnight)
    assert "1 of 3 series are flagged 'missing_measure' (s1: 7 of 400 days" in said
    expected.iloc[rows, 1] = np.nan
    assert_array_equal(found.isna(), expected.isna())
    assert_array_equal(found[["s0", "s2"]], expected[["s0", "s2"]])
    if not overnight:
        assert_array_equal(found, expected)


def test_rounding_is_forgiven_and_a_flat_bar_is_zero(bars):
    bars["close"].iloc[7, 0] = bars["high"].iloc[7, 0] * (1 + 5e-5)
    for table in bars.values():
        table.iloc[9, 2] = bars["close"].iloc[9, 2]
    with pytest.warns(jv.FlagWarning, match=r"1 of 3 .*\(s2: 1 of 400 days"):
        found = from_ohlc(**bars, method="rogers_satchell")
    assert found.iloc[9, 2] == 0
    assert (found >= 0).all(axis=None)


@pytest.mark.parametrize("factor", [0.5, 0.99, 0.997, 1.003])
def test_an_adjusted_close_blanks_its_whole_stretch(factor):
    bars = brownian_bars(1000, 20)
    expected = from_ohlc(**bars)
    bars["close"].iloc[:500, 1:] *= factor
    found, said = with_warnings(bars)
    assert "19 of 20 series" in said[0]
    assert "adjusted_close=" in said[0]
    assert found.iloc[:500, 1:].isna().all(axis=None)
    assert_array_equal(found.iloc[750:], expected.iloc[750:])
    assert_array_equal(found["s0"], expected["s0"])


def test_scattered_closes_just_outside_are_no_adjustment():
    bars, rows = brownian_bars(1500, 20), list(range(40, 1500, 75))
    bars["close"].iloc[rows] = bars["low"].iloc[rows] * 0.997
    found, (said,) = with_warnings(bars)
    assert "s0: 20 of 1,500 days" in said
    assert (found.isna().sum() == len(rows)).all()


def test_a_late_bad_bar_does_not_lengthen_an_adjusted_stretch(bars):
    bars["close"].iloc[:200, 0] *= 0.9
    bars["close"].iloc[300, 0] *= 0.9
    found, _ = with_warnings(bars)
    assert np.flatnonzero(found["s0"].isna()).tolist() == [*range(210), 300]


def test_no_overnight_return_spans_a_rejected_stretch(bars):
    bars["close"].iloc[100:108, 0] = 0.0
    found, _ = with_warnings(bars, overnight=True)
    assert np.flatnonzero(found["s0"].isna()).tolist() == [0, *range(100, 109)]


@pytest.mark.parametrize(("days", "ratio"), [(400, 1.5), (400, 0.1), (12, 2.0)])
def test_a_split_is_flagged_unless_the_adjusted_close_mends_it(days, ratio):
    bars = brownian_bars(days)
    expected, adjusted = from_ohlc(**bars, overnight=True), bars["close"].copy()
    for table in bars.values():
        table.iloc[:8, 1] *= ratio
    with pytest.warns(jv.FlagWarning, match=r"1 of 3 .*'jump' \(s1: .* 2015-01-13\)"):
        from_ohlc(**bars, overnight=True)
    assert_allclose(from_ohlc(**bars, overnight=True, adjusted_close=adjusted), expected, 1e-9)


def test_an_adjusted_close_of_other_dates_is_doubted(bars):
    with pytest.warns(jv.DataWarning, match="does not move with close"):
        from_ohlc(**bars, overnight=True, adjusted_close=bars["close"].shift().bfill())


def test_a_bad_tick_in_a_low_is_flagged(bars):
    bars["low"].iloc[100, 2] /= 10
    with pytest.warns(jv.FlagWarning, match=r"'jump' \(s2: range"):
        from_ohlc(**bars)


@pytest.mark.parametrize(("lag", "cause"), [(0, "copy of the close"), (1, "the previous close")])
def test_copied_opens_blank_their_stretch(bars, lag, cause):
    bars["open"].iloc[1:200, 0] = bars["close"].shift(lag).iloc[1:200, 0]
    found, said = with_warnings(bars)
    assert any(cause in each and "parkinson" in each for each in said)
    assert np.flatnonzero(found["s0"].isna()).tolist() == list(range(1, 200))
    assert from_ohlc(**bars | {"open": None}, method="parkinson").notna().all(axis=None)


def test_a_market_that_never_closes_opens_at_the_previous_close():
    bars = brownian_bars(gap=0.0)
    bars["open"].iloc[1:] = bars["close"].iloc[:-1].to_numpy()
    assert_array_equal(from_ohlc(**bars, overnight=True).iloc[1:], from_ohlc(**bars).iloc[1:])


def test_swapped_arguments_are_named(bars):
    open_, high, low, close = bars.values()
    with pytest.raises(ValueError, match="high is below low on most days"):
        from_ohlc(open_, low, high, close)
    one = {"high": high.assign(s1=low["s1"]), "low": low.assign(s1=high["s1"])}
    found, said = with_warnings(bars | one)
    assert "(s1), high is below low" in said[0]
    assert found.count().tolist() == [400, 0, 400]
    _, said = with_warnings(bars | {"open": close, "close": open_}, overnight=True)
    assert "open and close are swapped" in said[0]
    _, said = with_warnings(bars | {"close": close.shift(-1)})
    assert any("same source and dates" in each for each in said)


def test_a_window_that_is_never_filled_is_named(bars):
    with pytest.warns(jv.DataWarning, match="too few days are usable for window=5000"):
        assert from_ohlc(**bars, window=5000).isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "garman-klass"}, "Did you mean 'garman_klass'"),
        ({"method": "yang_zhang", "window": 1}, "at least 2"),
        ({"open": None}, "open cannot be None"),
        ({"method": "parkinson", "close": None, "overnight": True}, "close cannot be None"),
        ({"open": 50.0}, "open must be a table"),
    ],
)
def test_bad_arguments_are_refused(bars, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_ohlc(**bars | options)


def test_real_bars_raise_no_alarm_until_their_close_is_adjusted(data_dir):
    path = data_dir / "ohlc_us_stocks.csv"
    bars = {name: jv.read_prices(path, field=name) for name in FIELDS}
    adjusted = jv.read_prices(path, field="adj_close")
    variances = from_ohlc(**bars, overnight=True, adjusted_close=adjusted)
    for name in adjusted:
        scaled = [table[name] * adjusted[name] / bars["close"][name] for table in bars.values()]
        assert_allclose(variances[name], by_loop(scaled, "garman_klass", True, 1), rtol=1e-9)
    found, said = with_warnings(bars | {"close": adjusted})
    assert "9 of 10 series" in said[0]
    assert not (found.notna() & (np.log(adjusted / bars["close"]).abs() > 1e-5)).any(axis=None)
