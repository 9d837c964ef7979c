"""`jaxvol covariance` and `jaxvol portfolio` give the library's figures."""

from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from tests.multivariate.examples import SMALL, WEIGHTS, WIDE, fitted

MONEY = 1e6 * pd.Series(WEIGHTS)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, returns in {"small": SMALL, "wide": WIDE.assign(flat=0.0)}.items():
        start = pd.DataFrame(0.0, [pd.Timestamp("2010-01-01")], returns.columns)
        (50 * np.exp(pd.concat([start, returns]).cumsum())).to_csv(f"{name}.csv")
    MONEY.to_csv("weights.csv")


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def table(line):
    return pd.read_csv(StringIO(run(line).stdout), index_col=0)


def test_the_matrix_and_what_it_leaves_out():
    matrix = table("covariance wide.csv --horizon 5 --excluded out.csv")
    assert_allclose(matrix, fitted("wide").covariance(5), rtol=1e-5)
    assert list(matrix.index) == list(matrix) == list(WIDE)
    assert pd.read_csv("out.csv")["series"].tolist() == ["flat"]


def test_a_saved_model_is_brought_up_to_date():
    Path("old.csv").write_text("".join(Path("small.csv").read_text().splitlines(True)[:-20]))
    run("covariance old.csv -m ewma --save cov -o old_matrix.csv")
    expected = jv.load("cov").update(SMALL.iloc[-20:])
    found = table("covariance small.csv --fit cov --save cov --correlation")
    assert_allclose(found, expected.correlation(), rtol=1e-6)
    risk = table("portfolio --fit cov --weights weights.csv").iloc[0]
    assert risk["volatility"] == pytest.approx(expected.portfolio(MONEY).volatility())


@pytest.mark.parametrize("options", ["", "--percent"])
def test_a_portfolio_in_money_with_its_backtest(options):
    line = "portfolio small.csv --weights weights.csv --horizon 5 --paths 999 --contributions c.csv"
    row = table(f"{line} --backtest --window 700 --refit-every 100 {options}").iloc[0]
    book = fitted().portfolio(MONEY)
    assert row["value_at_risk"] == pytest.approx(book.value_at_risk(0.01, 5, n_paths=999), rel=1e-4)
    assert pd.read_csv("c.csv")["volatility"].sum() == pytest.approx(book.volatility(5), rel=1e-4)
    past = jv.rolling_portfolio(SMALL, MONEY, 700, 100)
    assert row["backtest_bias"] == pytest.approx(past.bias, rel=1e-4)
    assert row["violations"] == past.backtest()["violations"]


def test_one_holding_is_a_portfolio():
    Path("one.csv").write_text("s1,1")
    row = table("portfolio wide.csv --weights one.csv").iloc[0]
    assert row["volatility"] == pytest.approx(jv.fit(WIDE["s1"]).forecast().volatility[1], rel=2e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("portfolio small.csv", "--weights"),
        ("portfolio wide.csv --weights flat.csv", "no forecast for flat"),
        ("portfolio small.csv --weights flat.csv", "no forecast, for flat"),
        ("portfolio small.csv --weights weights.csv --simple", "Prices become log returns"),
        ("portfolio small.csv --weights weights.csv -o weights.csv", "weights.csv"),
        ("covariance", "Give a file"),
        ("covariance --fit cov -m ccc", "Leave out --model or --fit"),
    ],
)
def test_bad_calls(line, message):
    Path("flat.csv").write_text("s0,1\nflat,1")
    assert message in run(line, status=2).stderr
