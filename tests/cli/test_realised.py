"""The commands take a realised measure from OHLC bars, or from a file of its own."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return pd.read_csv(io.StringIO(result.stdout)) if result.stdout else None, result.stderr


@pytest.fixture
def bars(tmp_path, monkeypatch):
    """Brownian days at a GARCH's volatility, as a long file."""
    monkeypatch.chdir(tmp_path)
    params = {"mu": 0, "omega": 4e-6, "alpha[1]": 0.12, "beta[1]": 0.85}
    volatility = jv.simulate("garch", params, 700, 2, seed=5).volatility.to_numpy().T
    steps = np.random.default_rng(0).standard_normal((2, 700, 50)) * volatility[:, :, None] / 7
    prices = 50 * np.exp(steps.reshape(2, -1).cumsum(axis=1)).reshape(-1, 50)
    index = pd.MultiIndex.from_product([["A", "B"], pd.bdate_range("2020", periods=700)])
    fields = {
        "open": prices[:, 0],
        "high": prices.max(1),
        "low": prices.min(1),
        "close": prices[:, -1],
    }
    table = pd.DataFrame(fields, index.set_names(["ticker", "date"]))
    table.to_csv("bars.csv")
    return table


def in_python(bars, method="garman_klass"):
    wide = bars.unstack("ticker")
    measure = jv.realised.from_ohlc(*(wide[field] for field in bars), method, percent=True)
    return 100 * np.log(wide["close"]).diff()[1:], measure


def test_the_measure_comes_from_the_bars_unasked(bars):
    bars.drop(columns="open").to_csv("no_open.csv")
    for file, method in (("bars.csv", "garman_klass"), ("no_open.csv", "parkinson")):
        returns, measure = in_python(bars, method)
        expected = jv.fit(returns, "realgarch", realised=measure)
        table, said = run(f"fit {file} -m realgarch --percent")
        assert_allclose(table[list(expected.params)], expected.params, rtol=1e-6)
        assert_allclose(table["returns_loglik"], expected.returns_loglik)
        assert method[1:6] in said


def test_a_nightly_update_equals_a_filter_of_all_the_days(bars):
    dates = bars.index.get_level_values("date")
    bars[dates < "2022-08"].to_csv("early.csv")
    bars[dates > "2022-07"].to_csv("late.csv")
    run("fit early.csv -m realgarch --percent --save fit.jaxvol")
    table, said = run("forecast late.csv --fit fit.jaxvol --percent")
    returns, measure = in_python(bars)
    expected = jv.filter(returns, "realgarch", jv.load("fit.jaxvol").params, realised=measure)
    assert_allclose(table["volatility"], expected.forecast().volatility[1])
    assert "warning" not in said


def test_compare_can_score_plain_models_against_the_measure(bars):
    returns, measure = in_python(bars)
    expected = jv.compare(returns, ["garch", "ewma(0.94)"], test_size=233, proxy=measure)
    table, _ = run("compare bars.csv -m garch -m ewma(0.94) --proxy realised --percent")
    assert_allclose(table["qlike"], expected.out_of_sample["qlike"])


def test_a_saved_covariance_backtests_with_the_measure_that_it_holds(bars):
    pd.Series({"A": 0.5, "B": 0.5}, name="weight").rename_axis("ticker").to_csv("w.csv")
    run("covariance bars.csv --margins realgarch --save cov.jaxvol")
    options = "--weights w.csv --backtest --refit-every 200"
    saved, _ = run(f"portfolio --fit cov.jaxvol {options}")
    fresh, _ = run(f"portfolio bars.csv --margins realgarch {options}")
    assert saved["backtest_bias"].item() == pytest.approx(fresh["backtest_bias"].item())


def test_mistakes_are_named(bars):
    bars["close"].unstack("ticker").to_csv("closes.csv")
    in_python(bars)[1].to_csv("measure.csv")
    assert "--realised" in run("fit closes.csv -m realgarch", 2)[1]
    assert "No model here reads" in run("fit closes.csv --realised measure.csv", 2)[1]
    run("fit closes.csv -m realgarch --realised measure.csv -o measure.csv", 2)
    bars.assign(close=bars["close"] * 0.9).to_csv("mixed.csv")
    assert "adjusted" in run("fit mixed.csv -m realgarch", 1)[1]


def test_a_night_refuses_another_measure_than_the_fits(bars):
    dates = bars.index.get_level_values("date")
    bars[dates <= "2022-08-01"].to_csv("early.csv")
    bars[dates >= "2022-08-01"].to_csv("late.csv")
    (2.5e-4 * in_python(bars)[1]).to_csv("measure.csv")
    run("fit early.csv -m realgarch --realised measure.csv --save fit.jaxvol")
    assert "another realised measure" in run("forecast late.csv --fit fit.jaxvol", 2)[1]
    run("forecast late.csv --fit fit.jaxvol --realised measure.csv")


def test_a_file_that_lacks_fields_affects_its_own_series(bars, tmp_path):
    (tmp_path / "files").mkdir()
    bars.loc["A"].to_csv("files/A.csv")
    bars.loc["B"].drop(columns="open").to_csv("files/B.csv")
    bars.loc["B", "close"].to_csv("files/C.csv")
    table, said = run("fit files -m realgarch")
    assert list(table["status"]) == ["converged", "converged", "too_short"]
    assert "For B, with no opens" in said
    alone, _ = run("fit files/A.csv -m realgarch")
    assert table["loglik"][0] == pytest.approx(alone["loglik"].item())
