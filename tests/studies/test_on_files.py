"""The studies that read a file: `var-race` and `tails`."""

from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.studies import tails, var_race
from jaxvol.studies.harness import read_high_and_low


@pytest.fixture(scope="module")
def prices():
    params = {"mu": 0, "omega": 1e-5, "alpha[1]": 0.1, "beta[1]": 0.85, "nu": 4}
    days = jv.simulate("garch+t", params, 1_220, seed=1)
    close = 50 * np.exp(days.returns[0].cumsum().to_numpy())
    spread = np.exp(days.volatility[0].to_numpy() * np.random.default_rng(1).uniform(0.5, 1, 1_220))
    columns = {"High": close * spread, "Low": close / spread, "Close": close}
    return pd.DataFrame(columns, pd.bdate_range("2015-01-01", periods=1_220, name="Date"))


@pytest.fixture(autouse=True)
def files(prices, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices[::-1].to_csv("ohlc.csv")
    prices.assign(AAA=prices["Close"], PEG=1.0)[["AAA", "PEG"]].to_csv("wide.csv")
    prices.to_csv("undated.csv", index=False)
    # Compiling the other models would take most of the time.
    monkeypatch.setattr(var_race, "MODELS", (*var_race.SIMPLE[:2], "garch", "parkinson"))
    monkeypatch.setattr(var_race, "MEANS", ("const",))
    monkeypatch.setattr(tails, "MEANS", ("const",))
    monkeypatch.setattr(tails, "VARIANCES", ("constvar", "garch(1,1)"))


def frames(tables):
    return {table.name: table.frame for table in tables}


@pytest.mark.parametrize("name", ["ohlc.csv", "undated.csv"])
def test_high_and_low_belong_to_the_day_of_the_return(prices, name):
    found = read_high_and_low(Path(name), jv.read_returns(name).index)
    assert_allclose(pd.DataFrame(found), prices[["High", "Low"]][1:])


def test_the_comparison_is_out_of_sample_and_ends_where_asked(prices):
    tables = frames(var_race.run(Path("ohlc.csv"), end=prices.index[-11], refit_every=200))
    raw = 100 * np.log(prices["Close"]).diff()[-1_210:-10]
    centre, reach = raw[:800].mean(), 3 * raw[:800].std()
    assert (raw[800:] - centre).abs().max() > reach
    clipped = pd.concat([raw[:800].clip(centre - reach, centre + reach), raw[800:]])
    for series, returns in {"raw": raw, "clipped": clipped}.items():
        returns = returns - returns[:800].mean()
        fit = jv.fit(returns[:800], "zero+garch")
        assert tables["fits"].loc[(series, "garch"), "loglik"] == pytest.approx(fit.loglik)
        forecasts = {
            "fixed": fit.update(returns[800:]),
            "rolling": jv.rolling(returns, "zero+garch", window=800, refit_every=200),
        }
        for scheme, forecast in forecasts.items():
            row = (scheme, series, "garch")
            e, s = forecast.residuals[-400:], forecast.volatility[-400:]
            qlike = (np.log(s**2) + (e / s) ** 2).mean()
            assert tables["losses"].loc[row, "qlike"] == pytest.approx(qlike, rel=1e-5)
            misses = (returns < forecast.value_at_risk(0.05, "empirical"))[-400:].sum()
            assert tables["violations"].loc[row, "empirical_95%"] == misses
        early = (returns < forecasts["fixed"].value_at_risk(0.05, "evt"))[800:900].sum()
        assert tables["early"].loc[(series, "garch"), "early_95%"] == early
    assert tables["fits"].loc[("raw", "parkinson"), "status"] == "converged"


def test_the_arma_step_is_fitted_in_sample(monkeypatch):
    monkeypatch.setattr(var_race, "MEANS", ("const", "ar(1)"))
    y = signal.lfilter([1], [1, -0.4], np.random.default_rng(0).normal(size=1_200))
    x = np.column_stack([np.ones(1_200), np.append(0, y[:-1])])
    mean, residuals = var_race._arma_step(pd.Series(y))
    assert mean == "ar(1)"
    assert_allclose(residuals, y - x @ np.linalg.lstsq(x[:800], y[:800])[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning", "ignore::jaxvol.RegimeWarning")
def test_petrobras_comes_near_the_thesis(data_dir, monkeypatch):
    monkeypatch.undo()
    path = data_dir / "ohlc_petrobras_pn_1994_2000.csv"
    tables = frames(var_race.run(path, published="petrobras", refit_every=399))
    gaps = (tables["published"]["ours"] - tables["published"]["published"]).abs()
    largest = gaps.groupby("figure").max()
    assert gaps.notna().all()
    assert largest["relative_rmse"] < 0.01
    assert largest[["decay", "relative_mse_abs"]].max() < 0.02
    assert largest[["early_95%", "early_99%"]].max() <= 1


def test_without_high_and_low_parkinson_is_left_out():
    with pytest.warns(jv.DataWarning, match="Parkinson's model is left out"):
        fits, *_ = var_race.run(Path("wide.csv"), column="AAA", refit_every=399)
    assert set(fits.frame.index.unique("model")) == {"window(20)", "ewma(ls)", "garch"}
    assert "no high and low" in fits.note


def test_a_model_without_forecasts_is_not_judged(prices):
    prices.assign(High=prices["Close"], Low=prices["Close"]).to_csv("flat.csv")
    with pytest.warns(jv.ConvergenceWarning, match="no forecasts"):
        tables = frames(var_race.run(Path("flat.csv"), refit_every=399))
    assert tables["losses"]["mean_rank"].xs("parkinson", level="model").isna().all()
    assert not tables["findings"]["ours"].str.contains("parkinson").any()
    assert tables["findings"]["ours"].str.startswith("of 6 tests").sum() == 4


def test_verdicts_follow_the_results():
    models = [*var_race.SIMPLE, "gray", "egarch", "taylor"]
    rows = pd.MultiIndex.from_product(
        [["fixed", "rolling"], ["raw"], models], names=["scheme", "series", "model"]
    )
    # Without refits everything is as in the thesis, and with them nothing is.
    ranks = [6, 5, 4, 3, 2, 1, 1, 2, 3, 4, 5, 6]
    losses = pd.DataFrame({"mean_rank": ranks, "qlike": ranks}, rows)
    passes = {"empirical_passed": 1, "evt_passed": [1] * 6 + [2] * 6}
    counts = pd.DataFrame({"gap": 7 - losses["qlike"], **passes})
    fits = pd.DataFrame({"status": "max_iter"}, rows[:6].droplevel("scheme"))

    holds = var_race.findings(fits, losses, counts)["holds"]
    assert holds.xs("fixed", level="scheme").tolist() == [True] * 5
    assert holds.xs("rolling", level="scheme").tolist() == [False] * 4
    converged = var_race.findings(fits.assign(status="boundary"), losses, counts)
    assert not converged["holds"].iloc[-1]
    assert var_race.refitting(losses, counts)["verdict"].droplevel("series").to_dict() == {
        "qlike": "behind only with refits",
        "gap": "rescued",
        "rejected": "never behind",
    }


def test_tails_finds_the_order_and_the_fat_tails_of_a_simulation(prices):
    tables = frames(
        tails.run(Path("wide.csv"), column="AAA", start=date(2015, 2, 2), replicates=19)
    )
    assert tables["orders"].index[0] == "const+garch(1,1)"
    assert tables["fit"]["bic"].idxmin() == "t"
    assert tables["estimates"].loc["nu", "t"] == pytest.approx(4, abs=1)
    assert tables["cells"]["observed"].groupby("law").sum().nunique() == 1
    ratios = tables["ratios"]
    assert ratios.loc["normal", "pvalue"].tolist() == [1 / 20, 1 / 20]
    assert ratios["pvalue"]["t", "betat"] > 0.05

    returns = np.log(prices["Close"]).diff()["2015-02-02":]
    lower, upper = jv.fit(returns, "garch+t").interval(0.98)
    misses = ((returns < lower) | (returns > upper)).sum()
    found = tables["coverage"].loc[(0.98, "t")]
    assert (found["nobs"], found["misses"]) == (len(returns), misses)


@pytest.fixture
def published(data_dir, monkeypatch):
    monkeypatch.setattr(tails, "DISTRIBUTIONS", ("normal", "t", "nmix(2)"))
    monkeypatch.setattr(tails, "_ASYMPTOTIC", ())
    return lambda name, file: frames(tails.run(data_dir / file, published=name, replicates=1))


def assert_to_the_last_digit(found, printed):
    for value, figure in zip(found, map(Decimal, printed.split()), strict=True):
        assert value == pytest.approx(float(figure), abs=10.0 ** figure.as_tuple().exponent)


def test_itau_on_this_vintage_of_the_prices(published):
    ours = published("itau", "ohlc_itau_pn_1994_2000.csv")["published"]["ours"]
    assert_to_the_last_digit(ours["normal"], "2846.63 0.198 1.04e-4 0.270 0.066 0.548")
    assert_to_the_last_digit(ours["t"], "2889.69 0.150 9.7e-5 0.295 0.082 0.559 4.29")
    assert_to_the_last_digit(ours["nmix(2)"], "2896.44 0.139 1.07e-4 0.294 0.075 0.522 0.378 0.178")


def test_coffee_on_this_vintage_of_the_prices(published):
    """The figures and tolerances are those of tests/references/test_published.py."""
    tables = published("coffee", "coffee_cepea_arabica.csv")
    ours = tables["published"]["ours"]
    assert_to_the_last_digit(ours["first step"], "-0.874 -0.667 0.842 0.600")
    assert_allclose(ours["normal"], [1.20e-5, 0.107, 0.868], rtol=0.01)
    assert_to_the_last_digit(tables["fit"]["loglik"][["normal", "t"]], "10456 10658")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tails absent.csv", "there is no such file"),
        ("tails wide.csv", "Choose one with --column"),
        ("tails wide.csv --column AAB", "Did you mean 'AAA'"),
        ("tails wide.csv --column PEG", "do not vary"),
        ("tails undated.csv --end 2016-01-01", "no dates"),
        ("tails ohlc.csv --start 2017-01-01 --end 2016-01-01", "the period has 0"),
        ("tails ohlc.csv -m garch+t", "The study adds each distribution"),
        ("tails ohlc.csv -m garhc", "Did you mean 'garch'"),
        ("tails ohlc.csv --published itau --end 2016-01-01", "--published sets"),
        ("tails old.csv --published itau", "not the published data"),
        ("var-race ohlc.csv --end 2016-01-01", "needs 1,200 returns"),
        ("var-race ohlc.csv --published itau", "published must be one of"),
        ("var-race ohlc.csv --published petrobras --end 2019-01-01", "--published sets"),
        ("var-race ohlc.csv --refit-every 400", "from 1 to 399"),
    ],
)
def test_a_bad_file_or_period_is_one_line(prices, arguments, message):
    prices.set_axis(prices.index - pd.DateOffset(years=20)).to_csv("old.csv")
    result = CliRunner().invoke(app, ["study", *arguments.split()], catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    assert message in line
