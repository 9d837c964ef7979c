"""The commands take the returns' units from the files or the saved fit, and options can say."""

from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.data.units import Units
from tests.multivariate.examples import BILLS, BOOK, STOCKS, VOLATILE, prices_of
from tests.report.universe import payload

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")

# As per cent, these have a volatility of about 0.7% a year.
PEGS = 3 * STOCKS


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices_of(PEGS / 100).to_csv("prices.csv")
    PEGS.to_csv("returns.csv")
    PEGS.to_parquet("returns.parquet")
    pd.Series(BOOK).to_csv("weights.csv")


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


@pytest.mark.parametrize("source", ["prices.csv --percent", "returns.csv --units percent"])
def test_a_report_takes_the_units_of_a_saved_fit(source):
    run(f"fit {source} -m constvar --save saved")
    run("report --fit saved")
    expected = 252**0.5 * PEGS["A"].std(ddof=0)
    assert payload(Path("report.html"))["A"]["volatility"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "command",
    ["fit returns.csv", "fit returns.parquet", "forecast returns.csv", "covariance returns.csv"],
)
def test_stated_units_are_saved_and_outlast_a_night(command):
    run(f"{command} --units percent --simple --save saved")
    nightly = "covariance" if command.startswith("covariance") else "forecast"
    run(f"{nightly} returns.csv --fit saved --save saved")
    assert jv.load("saved").units == Units(percent=True, log=False)
    run(f"{nightly} --fit saved --units decimal --save saved")
    assert jv.load("saved").units == Units(percent=False, log=False)


def test_a_fit_without_units_learns_them_only_from_files_that_repeat_its_returns():
    jv.fit(PEGS[:-20], "constvar").save("old")
    run("forecast prices.csv --percent --fit old --save new")
    assert jv.load("new").units == Units(percent=True, log=True)
    prices_of(PEGS / 100)[-21:].to_csv("later.csv")
    run("forecast later.csv --fit old --save new")
    assert jv.load("new").units == Units()


@pytest.mark.parametrize("command", ["portfolio", "report"])
@pytest.mark.parametrize(("returns", "units"), [(VOLATILE, "decimal"), (100 * BILLS, "percent")])
def test_money_asks_for_units_that_are_in_doubt(command, returns, units):
    returns.to_csv("returns.csv")
    line = f"{command} returns.csv --kind returns --weights weights.csv"
    assert "--units" in run(line, status=2).stderr
    run(f"{line} --units {units}")


def test_a_portfolio_takes_the_units_of_a_saved_covariance():
    run("covariance prices.csv --percent -m ccc --margins constvar --save saved")
    result = run("portfolio --fit saved --weights weights.csv")
    assert "percent log returns (known)" in result.stderr
    expected = (np.expm1(PEGS / 100) @ pd.Series(BOOK)).std()
    found = pd.read_csv(StringIO(result.stdout))["volatility"].item()
    assert found == pytest.approx(expected, rel=0.01)
