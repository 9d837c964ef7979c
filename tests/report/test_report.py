"""What `jaxvol report` writes, read without a browser."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.report.figures import ReportSettings, _out_of_sample
from tests.report.universe import PLANTED, clean_prices, payload, run, table_of, text_of


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def page(tmp_path):
    clean_prices(list("ABC"), 600).to_csv("prices.csv")
    return tmp_path / "report.html"


def test_the_planted_problems_are_named_and_no_sound_series_is(folder):
    page = folder / "report.html"
    untrusted = text_of(page, "untrusted")
    assert untrusted.startswith("Do not trust: 4 of 30 series")
    for name, label in PLANTED.items():
        assert f"{name} {label}" in untrusted
    assert "a 3-for-2 split" in untrusted
    assert "unchanged for its last 6 days" in untrusted
    assert "Volatility has spiked in SPIKE" in text_of(page, "headline")
    assert "TICK" not in text_of(page, "highest") + text_of(page, "rises")
    assert payload(page)["DEAD"]["volatility"] is payload(page)["DEAD"]["var1"] is None


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
def test_breaches_and_rises_follow_from_the_library(folder):
    page, returns = folder / "report.html", jv.read_returns(folder / "prices.csv")
    rows, fit = payload(page), jv.fit(returns.drop(columns=["DEAD", "LATE"]))
    var = jv.rolling(fit._returns, window=449, refit_every=20, test_size=250).value_at_risk()
    assert_allclose([rows[name]["last_var"] for name in fit], 100 * var.iloc[-1], rtol=1e-5)
    hits = (returns[list(fit)] < var).iloc[-1]
    assert hits["SPIKE"]
    assert f"{hits.sum()} of 29 series, where 0.29 would be expected" in text_of(page, "breaches")
    rise = 100 * 252**0.5 * (fit.forecast().volatility[1] - fit.volatility.iloc[-1])
    assert_allclose([rows[name]["change"] for name in fit], rise, rtol=1e-4)
    assert rows["LATE"]["tested"] == 348 - 250
    now = np.median([row["volatility"] for row in rows.values() if row["volatility"]])
    assert f"{now:.1f}% a year" in text_of(page, "universe")


def test_a_saved_fit_shows_its_own_numbers(page):
    prices = pd.read_csv("prices.csv", index_col=0)
    prices[:400].to_csv("early.csv")
    run("fit", "early.csv", "-m", "gjr+t", "--percent", "--fix", "nu=5", "--save", "old.jaxvol")
    nightly = table_of(
        "forecast", "prices.csv", "--percent", "--fit", "old.jaxvol", "--save", "new.jaxvol"
    )
    fit = jv.load("new.jaxvol")
    for source in (["--fit", "new.jaxvol"], ["prices.csv", "--percent", "--fit", "old.jaxvol"]):
        run("report", *source)
        rows = pd.DataFrame(payload(page)).T
        assert_allclose(rows["params"].tolist(), fit.params, rtol=1e-5)
        assert_allclose(rows["volatility"].tolist(), nightly["annualised_volatility"], rtol=1e-5)
        assert_allclose(rows["last_var"].tolist(), fit.value_at_risk().iloc[-1], rtol=1e-5)
    tests = jv.rolling(
        fit._returns, "gjr+t", window=299, refit_every=20, test_size=250, fixed={"nu": 5}
    )
    assert list(rows["violations"]) == list(tests.backtest()["violations"])


def test_units_and_calendars_do_not_change_the_per_cent(page):
    run("report", "prices.csv")
    expected = payload(page)["A"]
    returns = jv.read_returns("prices.csv", percent=True)
    returns.to_csv("percent.csv")
    returns.to_csv("undated.csv", index=False)
    returns.set_axis(pd.date_range("2010", periods=599, freq="W")).to_csv("weekly.csv")
    for name, factor in (("percent", 1), ("undated", 1), ("weekly", (52 / 252) ** 0.5)):
        run("report", f"{name}.csv", "--horizon", 3)
        found = payload(page)["A"]
        assert found["volatility"] == pytest.approx(factor * expected["volatility"], rel=1e-4)
        assert found["var1"] == pytest.approx(expected["var1"], rel=1e-4)
        assert ("--periods-per-year" in page.read_text("utf-8")) == (name == "undated")
    assert "since the last week" in text_of(page, "rises")


def test_warnings_on_the_file_reach_the_first_screen(page):
    prices = pd.read_csv("prices.csv", index_col=0)
    prices.iloc[100, 1], prices.iloc[-1, 2] = -1.0, np.nan
    prices.iloc[200:230, 0] = prices.iloc[200, 0]
    prices.assign(FLAT=5.0).to_csv("prices.csv")
    said = run("report", "prices.csv").stderr
    warning = next(
        line for line in said.splitlines() if "prices.csv:" in line and "warning" in line
    )
    first_screen = page.read_text("utf-8").partition('id="today"')[0]
    assert warning.removeprefix("warning: ")[:40] in first_screen
    for expected in ("C Late price", "A Stale price unchanged for 29 days up to", "FLAT"):
        assert expected in text_of(page, "untrusted")


def test_a_dead_holding_is_left_out_and_said_to_be(page):
    prices = pd.read_csv("prices.csv", index_col=0)
    prices.iloc[-50:, 2] = np.nan
    prices.to_csv("prices.csv")
    for name, lines in {
        "all": "A,50\nB,25\nC,25",
        "live": "A,0.5\nB,0.25",
        "dead": "C,1",
    }.items():
        page.with_name(f"{name}.csv").write_text(f"ticker,weight\n{lines}\n")
    var = table_of("portfolio", "prices.csv", "--weights", "live.csv")["value_at_risk"].item()
    run("report", "prices.csv", "--weights", "all.csv")
    card = text_of(page, "portfolio")
    assert "leave out 1 holding with no forecast, 25.0% of gross: C" in card
    assert f"{-100 * var:.2f}%" in card
    run("report", "prices.csv", "--weights", "all.csv", "--value", 1e6)
    assert f"{-1e6 * var:,.0f}" in text_of(page, "portfolio")
    run("report", "prices.csv", "--weights", "dead.csv")
    assert "VaR" not in text_of(page, "portfolio")


def test_a_crash_of_the_market_is_no_fault_and_a_stale_feed_is_one(page):
    prices = pd.read_csv("prices.csv", index_col=0)
    prices.mul(np.where(np.arange(600) < 599, 1, 0.65), axis=0).to_csv("crash.csv")
    run("report", "crash.csv", "-m", "gjr+t")
    assert "0 of 3 series" in text_of(page, "untrusted")
    assert all("crash" in dict(row["concerns"]) for row in payload(page).values())
    prices.iloc[-1] = prices.iloc[-2]
    prices.to_csv("stale.csv")
    run("report", "stale.csv")
    assert text_of(page, "untrusted").count("like most series") == 3


def test_a_fall_that_leaves_the_volatility_unmoved_is_a_fault(page):
    prices = pd.read_csv("prices.csv", index_col=0)
    prices.iloc[-1, 0] *= 0.88
    prices.to_csv("prices.csv")
    run("report", "prices.csv", "-m", "constvar")
    assert "A Volatility too low" in text_of(page, "untrusted")
    run("report", "prices.csv", "-m", "gjr+t")
    assert "0 of 3 series" in text_of(page, "untrusted")


def test_a_weekend_does_not_make_stocks_late(page):
    coin = clean_prices(["COIN"], 840).set_axis(pd.date_range(end="2024-06-30", periods=840))
    clean_prices(["A", "B"], 600).join(coin, how="outer").to_csv("prices.csv")
    run("report", "prices.csv")
    assert "0 of 3 series" in text_of(page, "untrusted")


def test_a_guess_of_decimals_that_may_be_wrong_is_warned_of(page):
    (5 * jv.read_returns("prices.csv")).to_csv("quiet.csv")
    assert "100 times too large" in run("report", "quiet.csv").stderr
    assert "too large" not in run("report", "quiet.csv", "--units", "percent").stderr


def test_a_short_history_gives_a_page_without_backtests(page):
    clean_prices(["A"], 70).to_csv("prices.csv")
    page.with_name("w.csv").write_text("ticker,weight\nA,1\n")
    run("report", "prices.csv", "--weights", "w.csv")
    assert payload(page)["A"]["verdict"] == "untested"
    assert "could not be run" in text_of(page, "portfolio")


@pytest.mark.slow
def test_three_thousand_series_stay_under_ten_megabytes(page):
    clean_prices([f"SERIES{i}" for i in range(3000)], 2520).to_parquet("prices.parquet")
    run("report", "prices.parquet")
    assert len(payload(page)) == 3000
    assert page.stat().st_size < 10e6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.csv -o absent/report.html", "no folder"),
        ("missing.csv -o report.csv", "end in .html"),
        ("", "Give a file"),
        ("--fit x.jaxvol -m garch", "has its model already"),
        ("missing.csv --value 5", "--weights"),
        ("missing.csv --periods-per-year 0", "positive number"),
    ],
)
def test_a_bad_call_is_refused_before_the_input_is_read(arguments, message):
    assert message in run("report", *arguments.split(), status=2).stderr


def test_the_backtest_keeps_the_regressors_of_the_fit():
    """The command refuses such a fit, which it cannot forecast, so this calls the backtest."""
    x = pd.Series(np.random.default_rng(0).normal(size=599), name="market")
    returns = 100 * np.log(clean_prices(list("AB"), 600)).diff().iloc[1:].reset_index(drop=True)
    returns = returns.add(2 * x, axis=0)
    settings = ReportSettings(
        level=0.05,
        horizon=1,
        test_size=100,
        seed=0,
        percent=True,
        inferred=False,
        log=True,
        periods_per_year=252,
        value=None,
        progress=False,
    )
    backtest = _out_of_sample(jv.fit(returns, x=x), settings)
    rolled = jv.rolling(returns, x=x, window=backtest.window, refit_every=20, test_size=100)
    assert "market" in rolled.params
    assert list(backtest.table["tested"]) == [100, 100]
    assert_allclose(backtest.var.T, rolled.value_at_risk(0.05))
