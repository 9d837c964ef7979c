"""`jaxvol forecast --fit`, night after night, against filtering each file from scratch."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.warnings import muted

PARAMS = {"mu": 0.0, "omega": 5e-6, "alpha[1]": 0.12, "beta[1]": 0.83}
NIGHT = "forecast prices.csv --fit F --save F"
KILLED_IN_SAVE = """
import os, signal, sys
from jaxvol.__main__ import main
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
main()
"""


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def night(prices, options="", status=0):
    prices.to_csv("prices.csv")
    result = run(f"{NIGHT} {options}", status)
    table = pd.read_csv(io.StringIO(result.stdout), index_col=0) if status == 0 else None
    return table, result.stderr


def first_fit(prices, options=""):
    prices.to_csv("prices.csv")
    run(f"fit prices.csv --save F {options}")


def from_scratch(prices, model="garch"):
    """Filter the log returns between each series' prices, at the saved parameters."""
    returns = prices.apply(lambda each: np.log(each.dropna()).diff()).reindex(prices.index)[1:]
    with muted():
        return jv.filter(returns, model, jv.load("F").params.loc[prices.columns]).forecast(1)


def market(length, names, seed=0):
    moves = jv.simulate("garch", PARAMS, length, len(names), seed=seed).returns
    dates = pd.bdate_range("2020-01-06", periods=length, name="date")
    return 100 * np.exp(moves.cumsum()).set_axis(dates).set_axis(list(names), axis=1)


@pytest.fixture(autouse=True)
def prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return market(620, "ABC")


def test_a_late_price_enters_the_filter(prices):
    prices.iloc[600:, 0] *= 0.92
    first_fit(prices[:600])
    late = prices[:601].copy()
    late.iloc[-1, 0] = np.nan
    waiting, said = night(late)
    assert "1 of 3 series (A) have no return on the last date" in said
    assert waiting["origin"].tolist() == [f"{prices.index[i]:%F}" for i in (599, 600, 600)]
    found, said = night(prices[:602])
    assert f"A: 1 return from {prices.index[600]:%F}, missing to -0.0" in said
    assert_allclose(found["value_at_risk"], from_scratch(prices[:602]).value_at_risk()[1])
    assert found.loc["A", "value_at_risk"] < 2 * waiting.loc["A", "value_at_risk"]


def test_a_mended_tick_leaves_the_filter(prices):
    first_fit(prices[:600])
    bad = prices[:601].copy()
    bad.iloc[-1, 1] *= 0.7
    spoiled, _ = night(bad)
    found, _ = night(prices[:602], "--revisions revised.csv")
    assert_allclose(found["value_at_risk"], from_scratch(prices[:602]).value_at_risk()[1])
    assert found.loc["B", "value_at_risk"] > spoiled.loc["B", "value_at_risk"] / 5
    (revised,) = pd.read_csv("revised.csv").to_dict("records")
    assert (revised["series"], revised["first"]) == ("B", f"{prices.index[600]:%F}")
    assert revised["new"] - revised["old"] == pytest.approx(-np.log(0.7))


def test_readjusting_a_whole_history_is_no_revision(prices):
    first_fit(prices[:600])
    assert "warning" not in night(prices[:601] / 7)[1]


@pytest.mark.parametrize("first", [600, 605])
def test_a_gap_is_named(prices, first):
    first_fit(prices[:600])
    said = night(prices[first:], "--kind prices")[1]
    assert f"gap: the fit ends at {prices.index[599]:%F}" in said
    assert f"begin at {prices.index[first + 1]:%F}" in said


def test_a_short_file_serves_unless_it_skips_a_late_price(prices):
    first_fit(prices[:600])
    late = prices[599:601].copy()
    late.iloc[-1, 0] = np.nan
    assert "gap" not in night(late, "--kind prices")[1]
    assert "(A) the fit lacks the return up to" in night(prices[600:602], "--kind prices")[1]
    found, _ = night(prices[590:603], "--kind prices")
    assert_allclose(found["volatility"], from_scratch(prices[:603]).volatility[1])


def test_an_older_file_changes_nothing(prices):
    first_fit(prices)
    saved, old = Path("F").read_bytes(), prices[:610].copy()
    old.iloc[-1, 0] = np.nan
    found, said = night(old)
    assert "older than the fit" in said
    assert (found["origin"] == f"{prices.index[-1]:%F}").all()
    assert_allclose(found["volatility"], from_scratch(prices).volatility[1])
    assert len(Path("F").read_bytes()) == len(saved)


def test_a_withdrawn_date_is_not_counted_twice(prices):
    first_fit(prices[:600])
    mended = prices[:601].drop(prices.index[597])
    found, said = night(mended)
    assert "3 of 3 series were revised" in said
    assert_allclose(found["volatility"], from_scratch(mended).volatility[1])


def test_other_units_or_another_frequency_are_refused(prices):
    first_fit(prices[:600], "--percent")
    saved = Path("F").read_bytes()
    assert "the fit's are percent log returns" in night(prices, status=2)[1]
    assert "0.01 times those of the fit" in night(np.log(prices).diff()[1:], status=2)[1]
    assert "another frequency" in night(prices[::-5], "--percent", status=2)[1]
    assert Path("F").read_bytes() == saved


def test_a_series_that_the_file_lacks_is_kept(prices):
    first_fit(prices[:600])
    found, said = night(prices[:601].drop(columns="B"))
    assert "The files lack 1 of 3 series (B)" in said
    assert found.loc["B", "origin"] == f"{prices.index[599]:%F}"


def test_a_listing_is_fitted_once_it_has_enough_returns(prices):
    first_fit(prices[["A", "B"]][:590])
    prices.iloc[:590, 2] = np.nan
    found, said = night(prices[:600])
    assert "Added 1 new series (C)" in said
    assert found.loc["C", "status"] == "too_short"
    found, said = night(prices)
    assert "Estimated 1 series (C)" in said
    with muted():
        expected = jv.fit(np.log(prices["C"]).diff()).forecast(1).volatility[1]
    assert found.loc["C", "volatility"] == pytest.approx(expected, rel=1e-6)


def test_estimates_from_a_short_sample_are_pointed_out(prices):
    first_fit(prices[:100])
    assert "come from under half of their returns" in night(prices)[1]


def test_refits_keep_to_their_schedule_and_settings(prices):
    first_fit(prices[:600], "--fix mu=0.001")
    refitted = []
    for end in (601, 602, 603, 603, 604, 607):
        before = jv.load("F").params
        night(prices[:end], "--refit-every 3")
        refitted.append(not jv.load("F").params.equals(before))
    assert refitted == [False, False, True, False, False, True]
    expected = jv.fit(np.log(prices[:607]).diff(), fixed={"mu": 0.001})
    assert_allclose(jv.load("F").params, expected.params, rtol=1e-6)


def test_a_file_without_dates_is_not_counted_twice(prices):
    returns = np.log(prices).diff()[1:]
    returns[:600].to_csv("returns.csv", index=False)
    run("fit returns.csv --save F")
    for rows in (returns[:605], returns[:605], returns[605:606], returns[605:606], returns[600:]):
        rows.to_csv("returns.csv", index=False)
        table = pd.read_csv(io.StringIO(run("forecast returns.csv --fit F --save F").stdout))
    assert table["annualised_volatility"].isna().all()
    assert_allclose(table["volatility"], from_scratch(prices).volatility[1])


def test_the_table_says_what_it_is(prices):
    first_fit(prices)
    found, _ = night(prices, "--horizon 10 --cumulative --last-step --level 0.05 --paths 400")
    released = ["status", "step", "mean", "volatility", "value_at_risk", "expected_shortfall"]
    assert list(found)[:6] == released
    assert found[["step", "level", "cumulative"]].to_numpy().tolist() == [[10, 0.05, True]] * 3
    assert_allclose(found["annualised_volatility"], found["volatility"] * np.sqrt(25.2))
    expected = jv.load("F").forecast(10, n_paths=400).cumulative.value_at_risk(0.05)[10]
    assert_allclose(found["value_at_risk"], expected)


def vendors_file(truth, today, rng):
    """Return prices up to `today` with tonight's faults, all of which a later file mends."""
    file = truth[: today + 1].copy()
    for series in range(file.shape[1]):
        fault, row = rng.integers(12), -int(rng.integers(1, 4))
        if fault == 0:
            file.iloc[row:, series] = np.nan
        elif fault == 1:
            file.iloc[row, series] = np.nan
        elif fault == 2:
            file.iloc[row, series] *= rng.choice([0.7, 10])
        elif fault == 3:  # A split, before the history is adjusted for it.
            file.iloc[:row, series] *= 4
    return file.dropna(axis=1, how="all")


@pytest.mark.parametrize(
    ("seed", "model", "method"),
    [
        (0, "garch", "model"),
        pytest.param(1, "ar(1)+gjr+t", "empirical", marks=pytest.mark.slow),
    ],
)
def test_sixty_nights_equal_filtering_from_scratch(seed, model, method):
    rng, today = np.random.default_rng(seed), 300
    truth = market(450, "ABCDEF", seed)
    truth.iloc[315:, 0] = np.nan
    truth.iloc[:305, 4] = truth.iloc[:330, 5] = np.nan
    first_fit(truth[:today].dropna(axis=1), f"-m {model}")
    options, revised = f"--refit-every 25 --method {method} --level 0.05", 0
    for number in range(60):
        today += rng.choice([1, 1, 1, 1, 3])  # Some nights are skipped.
        if number % 17 == 5:
            truth.iloc[:, rng.integers(6)] /= 3  # A split, adjusted at once.
        file = vendors_file(truth, today, rng)
        if number == 30:
            file.to_csv("prices.csv")
            saved, line = Path("F").read_bytes(), f"{NIGHT} {options}".split()
            killed = subprocess.run([sys.executable, "-c", KILLED_IN_SAVE, *line], check=False)
            assert killed.returncode == -9
            assert Path("F").read_bytes() == saved
            (half_written,) = Path().glob(".jaxvol-*.tmp")
            half_written.unlink()
        found, said = night(file, options)
        revised += "were revised" in said
        expected = from_scratch(file, model)
        assert_allclose(found["volatility"], expected.volatility[1], rtol=1e-9)
        with muted():
            var = expected.value_at_risk(0.05, method)[1]
        assert_allclose(found["value_at_risk"], var, rtol=1e-9)
        last_prices = file.apply(pd.Series.last_valid_index)[file.count() > 1]
        assert pd.to_datetime(found["origin"]).dropna().tolist() == last_prices.tolist()
        assert found["volatility"][file.count() > 45].notna().all()
        if number % 7 == 0:
            saved, (again, said) = Path("F").read_bytes(), night(file, options)
            assert again.equals(found)
            assert "revised" not in said
            assert Path("F").read_bytes() == saved
    assert revised > 40
    assert "ended" in found.loc["A", "flags"]
    assert sorted(path.name for path in Path().iterdir()) == ["F", "prices.csv"]
