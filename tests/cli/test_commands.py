"""The commands beyond `fit`, against the library calls that they stand for."""

import io
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli import results
from jaxvol.cli.main import app
from jaxvol.models.registry import TERMS

PARAMS = {"mu": 0.0, "omega": 1e-5, "alpha[1]": 0.15, "beta[1]": 0.75}


def run(line, *more):
    return CliRunner().invoke(app, [*line.split(), *more], catch_exceptions=False)


def table_of(line, *more):
    result = run(line, *more)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture(autouse=True)
def returns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    moves = jv.simulate("garch", PARAMS, 601, 2, seed=0).returns.set_axis(["A", "B"], axis=1)
    moves.loc[300:, "B"] *= 2
    prices = 100 * np.exp(moves.cumsum()).set_axis(pd.bdate_range("2020", periods=601, name="date"))
    prices.to_csv("prices.csv")
    prices[:590].to_csv("earlier.csv")
    return np.log(prices).diff()[1:]


def test_forecast(returns):
    found = table_of(
        "forecast prices.csv -m gjr+t --horizon 3 --cumulative --level 0.05 --method evt"
    )
    ahead = jv.fit(returns, "gjr+t").forecast(3).cumulative
    assert found[["series", "step"]].to_numpy().tolist()[2:4] == [["A", 3], ["B", 1]]
    assert_allclose(found["volatility"], ahead.volatility.stack(), rtol=1e-6)
    assert_allclose(
        found["expected_shortfall"], ahead.expected_shortfall(0.05, "evt").stack(), 1e-5
    )


def test_forecast_carries_a_saved_fit_over_the_later_rows(returns):
    assert run("fit earlier.csv --save night.fit").exit_code == 0
    expected = jv.fit(returns[:589]).update(returns[589:]).forecast().value_at_risk()[1]
    for files in ("prices.csv --save night.fit", "prices.csv", ""):
        assert_allclose(
            table_of(f"forecast --fit night.fit {files}")["value_at_risk"], expected, 1e-6
        )


def test_new_rows_in_other_units_are_noticed():
    run("fit earlier.csv --percent --save night.fit")
    assert "If the fit was made with --percent" in run("forecast prices.csv --fit night.fit").stderr


def test_a_fit_is_not_carried_over_dates_of_another_kind(returns):
    jv.fit(returns[:589].to_period("D")).save("night.fit")
    result = run("forecast prices.csv --fit night.fit")
    assert result.exit_code == 2
    assert "are periods" in result.stderr


def test_a_fit_with_a_time_zone_is_carried_over_calendar_days(returns):
    zoned = returns.tz_localize("America/New_York")
    jv.fit(zoned[:589]).save("night.fit")
    assert run("forecast prices.csv --fit night.fit --save night.fit").exit_code == 0
    dates = jv.load("night.fit").volatility.index
    assert list(map(str, dates)) == list(map(str, zoned.index))


def test_backtest(returns):
    found = table_of("backtest prices.csv --level 0.05")
    expected = jv.rolling(returns, "garch+t", window=300, refit_every=20).backtest(0.05)
    assert found["violations"].tolist() == expected["violations"].tolist()
    assert_allclose(found["mean_var"], expected["mean_var"], rtol=1e-6)


def test_compare(returns):
    comparison = jv.compare(returns, ["garch", "window(10)"], test_size=200)
    line = "compare prices.csv -m garch -m window(10)"
    assert_allclose(table_of(line)["qlike"], comparison.out_of_sample["qlike"], rtol=1e-6)
    assert table_of(f"{line} --table best")["best"].tolist() == comparison.best.tolist()
    assert_allclose(table_of(f"{line} --table in-sample")["bic"], comparison.in_sample["bic"])


def test_breaks_in_every_format(returns):
    expected = jv.breaks.cusum(returns)
    assert_allclose(table_of("breaks prices.csv")["statistic"], expected["statistic"])
    for suffix in ("json", "xlsx", "parquet"):
        assert run(f"breaks prices.csv -o out.{suffix}").exit_code == 0
    day = expected.loc["B", "location"]
    with open("out.json") as file:
        assert pd.Timestamp(json.load(file)[1]["location"]) == day
    assert openpyxl.load_workbook("out.xlsx").active["D3"].value == day
    assert pd.read_parquet("out.parquet")["location"][1] == day
    assert len(table_of("breaks prices.csv --icss")) == len(jv.breaks.icss(returns))


def test_qar(returns):
    found, fit = (
        table_of("qar prices.csv --taus 0.1,0.9 --lags 2"),
        jv.qar.fit(returns, 2, [0.1, 0.9]),
    )
    assert_allclose(found[["mu", "ar[1]", "ar[2]"]], fit.params, rtol=1e-6)
    assert_allclose(
        table_of("qar prices.csv --test")["pvalue"], jv.qar.constancy_test(returns)["pvalue"]
    )


def test_simulate(returns):
    settings = [f"--param={name}={value}" for name, value in PARAMS.items()]
    found = table_of("simulate --n-obs 50 --n-series 3 --seed 4", *settings)
    assert_allclose(found, jv.simulate("garch", PARAMS, 50, 3, seed=4).returns)
    fit = jv.fit(returns)
    fit.save("night.fit")
    expected = jv.simulate("garch", fit.params, 20, seed=0).returns
    assert_allclose(table_of("simulate --fit night.fit --n-obs 20")[["A", "B"]], expected)


def test_a_range_model_takes_its_highs_and_lows_from_the_file(returns):
    close = 100 * np.exp(returns["A"].cumsum())
    high = close * np.exp(np.random.default_rng(0).uniform(0.005, 0.02, 600))
    pd.DataFrame({"open": close, "high": high, "low": close, "close": close}).to_csv("ohlc.csv")
    expected = jv.fit(np.log(close).diff(), "parkinson(1)", high=high, low=close)
    assert table_of("fit ohlc.csv -m parkinson(1)")["loglik"][0] == pytest.approx(expected.loglik)
    assert run("report ohlc.csv -m parkinson(1)").exit_code == 0
    assert run("fit prices.csv -m parkinson").exit_code == 2
    for heading in ("close", "settle"):
        pd.DataFrame({"high": high, "low": close, heading: close}).to_csv("bars.csv")
        found = table_of(f"fit bars.csv -m parkinson(1) --read value_column={heading}")
        assert found["loglik"][0] == pytest.approx(expected.loglik)


@pytest.mark.parametrize("command", ["fit", "forecast", "backtest", "compare", "breaks", "qar"])
def test_a_guess_about_the_file_can_be_overridden(command):
    assert set(table_of(f"{command} prices.csv --read columns=B")["series"]) == {"B"}


def test_models_lists_every_term():
    listing = run("models").stdout
    assert all(term.usage in listing for term in TERMS.values())
    assert run("models zero+arch(1)").stdout == "zero+arch(1)+normal: omega alpha[1]\n"


@pytest.mark.parametrize(
    "line", ["forecast", "backtest", "compare -m garch -m taylor", "qar", "breaks"]
)
def test_a_terminal_gets_a_table_to_read(line, monkeypatch):
    monkeypatch.setattr(results, "in_terminal", lambda: True)
    shown = run(f"{line} prices.csv -q").stdout
    assert "," not in shown.replace(", ", "")
    assert 2 < len(shown.splitlines()) < 10


def test_a_name_is_never_a_formula_in_a_csv_file(returns):
    returns.set_axis(["=1+1", "-5"], axis=1).to_csv("named.csv")
    assert table_of("breaks named.csv")["series"].tolist() == ["'=1+1", "-5"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast", "Give a file"),
        ("forecast prices.csv --level 5", "--level must be between"),
        ("forecast --fit prices.csv", "not a saved jaxvol fit"),
        ("forecast --fit night.fit -m garch", "has its model already"),
        ("backtest prices.csv --window 600", "leaves none of the 600 rows"),
        ("compare prices.csv -m garhc", "Did you mean 'garch'"),
        ("breaks prices.csv -o nowhere/out.csv", "there is no folder"),
        ("breaks prices.csv -o prices.csv", "this is an input file"),
        ("qar prices.csv --taus half", "--taus takes numbers"),
        ("simulate -p mu=0", "lacks omega"),
        ("simulate --n-obs 1000000000", "the limit is"),
    ],
)
def test_a_mistake_gets_one_line(line, message):
    result = run(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr.splitlines()[-1]


def test_a_file_with_nothing_to_fit_exits_with_1(returns):
    returns[:12].to_csv("short.csv")
    for command in ("forecast", "backtest", "compare", "breaks", "qar"):
        assert run(f"{command} short.csv").exit_code == 1


def test_no_help_imports_jax():
    code = (
        "import sys; from typer.testing import CliRunner; from jaxvol.cli.main import app\n"
        "for command in app.registered_commands:\n"
        "    name = command.callback.__name__\n"
        "    assert 'Usage' in CliRunner().invoke(app, [name, '--help']).stdout\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
