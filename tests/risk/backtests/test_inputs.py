"""Backtests take anyone's forecasts, and say when they look wrong."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxvol as jv
from jaxvol.risk import coverage

RNG = np.random.default_rng(0)
DATES = pd.bdate_range("2020-01-01", periods=300)
RETURNS = pd.DataFrame(RNG.normal(size=(300, 3)), DATES, list("ABC"))
VAR = pd.DataFrame(RNG.uniform(-2, -1.3, size=(300, 3)), DATES, list("ABC"))


def test_labels_match_in_any_order_and_over_fewer_dates():
    expected = jv.backtest(RETURNS[100:], VAR[100:].to_numpy(), 0.05, 1.3 * VAR[100:].to_numpy())
    shuffled = VAR[100:].sample(frac=1, random_state=0)[["C", "A", "B"]]
    with pytest.warns(jv.DataWarning, match="put in date order"):
        assert_frame_equal(jv.backtest(RETURNS[::-1], shuffled, 0.05, 1.3 * VAR), expected)
    assert_frame_equal(jv.backtest(RETURNS[100:], VAR, 0.05, 1.3 * shuffled), expected)


def test_daily_forecasts_match_by_date_whatever_their_hour_and_zone():
    at_the_close = VAR.shift(freq="16h").tz_localize("UTC")
    assert_frame_equal(jv.backtest(RETURNS, at_the_close, 0.05), jv.backtest(RETURNS, VAR, 0.05))


def test_series_that_are_left_out_are_named():
    with pytest.warns(jv.DataWarning, match=r"2 series are left out \(B, Z\)"):
        table = jv.backtest(RETURNS, VAR.rename(columns={"B": "Z"}), 0.05)
    assert_frame_equal(table, jv.backtest(RETURNS, VAR, 0.05).drop("B"))


def test_one_series_matches_by_name_only_among_several():
    expected = jv.backtest(RETURNS, VAR, 0.05).loc["B"]
    for var in (VAR["B"].rename("mine"), VAR[["B"]].add_prefix("my "), VAR, VAR["B"].tolist()):
        assert_series_equal(jv.backtest(RETURNS["B"], var, 0.05), expected)


def test_a_return_equal_to_its_var_is_no_violation():
    assert jv.backtest([-2.0, -2.1, 1.0], -2, 0.05)["violations"] == 1


def test_missing_shortfalls_change_only_their_own_test():
    with pytest.warns(jv.DataWarning, match=r"\(C\), es is missing"):
        table = jv.backtest(RETURNS, VAR, 0.05, 1.3 * VAR[["A", "B"]])
    assert table["es_pvalue"].isna().tolist() == [False, False, True]
    without = table.drop(columns=["es_statistic", "es_pvalue"])
    assert_frame_equal(without, jv.backtest(RETURNS, VAR, 0.05))


@pytest.mark.parametrize("days", [0, 1, 2, 10, 11])
@pytest.mark.parametrize("n_boot", [0, 19])
@pytest.mark.filterwarnings("ignore:.*nothing was tested")
def test_short_series_lose_only_the_tests_that_need_more(days, n_boot):
    row = jv.backtest(RETURNS["A"][:days], -1.0, 0.05, -1.5, n_boot=n_boot)
    pvalues = row[["kupiec_pvalue", "es_pvalue", "christoffersen_pvalue", "dq_pvalue"]]
    assert pvalues.notna().tolist() == [days >= minimum for minimum in (1, 1, 2, 11)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.backtest(RETURNS, -VAR, 0.05), "pass -var"),
        (lambda: jv.backtest(RETURNS[:30], VAR, 0.95), "pass level=0.05"),
        (lambda: jv.backtest(RETURNS, VAR * 100, 0.05), "same units"),
        (lambda: jv.backtest(RETURNS, VAR / 100, 0.05), "same units"),
        (lambda: jv.backtest(RETURNS, VAR, 0.05, -1.3 * VAR), "Give es as a return"),
        (lambda: coverage(RETURNS, VAR, -VAR, 0.1), "pass level=0.9"),
        (lambda: coverage(RETURNS, -VAR, VAR, 0.9), "lower lies above upper"),
    ],
)
def test_suspect_conventions_give_one_warning(call, message):
    with pytest.warns(jv.DataWarning, match=message) as caught:
        call()
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("var", "level", "message"),
    [
        (VAR.reset_index(drop=True), 0.05, "share no row labels"),
        (VAR.shift(freq="1000D"), 0.05, "share no row labels"),
        (VAR.add_prefix("var "), 0.05, "var lacks A, B, C, and has var A"),
        (pd.concat([VAR, 2 * VAR[:1]]), 0.05, "var.* repeats the date 2020-01-01"),
        (VAR[["A", "A"]], 0.05, "var repeats the column names"),
        (VAR.to_numpy()[1:], 0.05, "299 rows where 300 are needed"),
        (np.zeros((2, 2, 2)), 0.05, "var must be time x series"),
        (VAR.assign(A=["high", *VAR["A"][1:]]), 0.05, "var.*'high' is not a number"),
        (None, 0.05, "var must be a DataFrame"),
        (VAR, 5, "level must be between 0 and 1 .a tail probability"),
    ],
)
def test_malformed_calls(var, level, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jv.backtest(RETURNS, var, level)
