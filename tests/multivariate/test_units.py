"""What returns mean travels from the reader to every result, and money never rests on a guess."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.units import Units
from tests.compatibility.stored import OWN_MODEL, SAMPLES
from tests.multivariate.examples import BILLS, BOOK, STOCKS, VOLATILE, prices_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")

PERCENT_LOG = Units(percent=True, log=True)
SIMPLEST = {"model": "ccc", "margins": "constvar"}


def covariance(returns, **settings):
    return jv.fit_covariance(returns, **SIMPLEST, **settings)


def reloaded(result, folder):
    result.save(folder / "saved.jaxvol")
    return jv.load(folder / "saved.jaxvol")


def lognormal_var(decimals):
    """The 1% VaR of `BOOK` under constant normal log returns, to first order."""
    profits = np.expm1(decimals) @ pd.Series(BOOK)
    return profits.mean() - 2.326 * profits.std()


@pytest.mark.parametrize(
    "result_of",
    [
        lambda y: jv.fit(y, "constvar"),
        lambda y: jv.fit(y["A"], "constvar"),
        lambda y: jv.fit(y, "constvar")["B"],
        lambda y: jv.fit(y, "constvar")[["B"]],
        lambda y: jv.filter(y, "constvar", jv.fit(y, "constvar").params),
        lambda y: jv.fit(y[:-5], "constvar").update(y[-5:]),
        lambda y: jv.fit(y[:-5], "constvar").update(y[-5:]).refit(),
        lambda y: jv.fit(y[:-5], "constvar").update(100 * STOCKS[-9:], revise=True),
        lambda y: jv.select(y, ["constvar", "garch"]).fits["garch"],
        lambda y: jv.compare(y, ["constvar", "garch"], test_size=50, bds=False).fits["garch"],
        covariance,
        lambda y: covariance(y).margins,
        lambda y: jv.fit_covariance(jv.fit(y, "constvar"), "ccc"),
        lambda y: covariance(y[:-5]).update(y[-5:]).refit(),
        lambda y: covariance(y[:-5]).update(y[-9:], revise=True),
        lambda y: jv.CovarianceEstimator(**SIMPLEST).fit(y).model_,
    ],
)
def test_results_and_their_files_keep_the_units(result_of, tmp_path):
    result = result_of(jv.read_returns(prices_of(STOCKS), percent=True))
    assert result.units == reloaded(result, tmp_path).units == PERCENT_LOG
    assert "Units: percent log returns (known)." in result.summary()


def test_a_scan_keeps_the_units(tmp_path):
    prices_of(STOCKS).to_parquet(tmp_path / "prices.parquet")
    fit = jv.fit(jv.scan_returns(tmp_path / "prices.parquet", percent=True), "constvar")
    assert fit.units == fit["A"].units == reloaded(fit, tmp_path).units == PERCENT_LOG


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("[fc]*/*.jaxvol")), ids=lambda path: path.stem)
def test_files_of_earlier_releases_have_unknown_units(path):
    assert jv.load(path, model=OWN_MODEL if path.stem == "own_model" else None).units == Units()


@pytest.mark.parametrize("zone", ["America/New_York", "UTC+05:30"])
def test_saving_keeps_the_time_zone(zone, tmp_path):
    returns = STOCKS.set_axis((STOCKS.index + pd.Timedelta(hours=16)).tz_localize(zone))
    cov = covariance(returns[:-5]).update(returns[-5:])
    for fit in (reloaded(cov, tmp_path).margins, reloaded(cov.margins, tmp_path)):
        assert list(map(str, fit.volatility.index)) == list(map(str, returns.index))
        assert str(fit.volatility.index.tz) == zone


def test_summaries_say_what_was_given_or_inferred(tmp_path):
    unknown, inferred = covariance(STOCKS), "decimal log returns (scale inferred, log assumed)"
    assert unknown.units == Units()
    for text in (unknown.summary(), unknown.margins.summary(), repr(unknown.portfolio(BOOK))):
        assert inferred in text
    given = reloaded(covariance(100 * BILLS, percent=True), tmp_path)
    assert given.units == given.margins.units == Units(percent=True)
    assert "percent log returns (scale given, log assumed)" in given.summary()
    assert "percent simple returns (given)" in repr(given.portfolio(BOOK, log=False))


@pytest.mark.parametrize("percent", [False, True])
@pytest.mark.parametrize("decimals", [VOLATILE, BILLS], ids=["volatile", "bills"])
def test_money_from_prices_needs_no_argument(decimals, percent):
    returns = jv.read_returns(prices_of(decimals), kind="prices", percent=percent)
    book = covariance(returns).portfolio(BOOK)
    assert book.units == Units(percent, log=True)
    assert "(known)" in repr(book)
    assert book.volatility() == pytest.approx((np.expm1(decimals) @ book.weights).std(), rel=0.02)
    past = jv.rolling_portfolio(returns, BOOK, 400, 100, **SIMPLEST)
    np.testing.assert_allclose(past.returns, np.expm1(decimals[400:]) @ book.weights, atol=1e-6)


@pytest.mark.parametrize("factor", [1, 100])
@pytest.mark.parametrize("rows", ["days", "undated", "undated months", "a boom"])
def test_ordinary_stocks_need_no_argument(rows, factor):
    decimals = {
        "days": STOCKS,
        "undated": STOCKS.reset_index(drop=True),
        "undated months": 3 * STOCKS.reset_index(drop=True) + 0.01,
        "a boom": 2 * STOCKS[:252] + 0.004,
    }[rows]
    var = covariance(factor * decimals).portfolio(BOOK).value_at_risk(method="model")
    assert var == pytest.approx(lognormal_var(decimals), rel=0.08)


@pytest.mark.parametrize(
    ("returns", "percent"),
    [
        (VOLATILE, False),
        (10 * STOCKS, True),
        (100 * BILLS, True),
        (100 * BILLS.reset_index(drop=True), True),
        (2 * STOCKS.assign(C=50 * STOCKS["A"].to_numpy()[::-1]), True),
    ],
    ids=["volatile", "bonds", "bills", "undated bills", "two pegs and a stock"],
)
def test_money_is_refused_if_the_scale_is_in_doubt(returns, percent):
    cov = covariance(returns)
    with pytest.raises(ValueError, match="percent=True or False"):
        cov.portfolio(BOOK)
    with pytest.raises(ValueError, match="percent=True or False"):
        jv.rolling_portfolio(returns, BOOK, 400, 100, **SIMPLEST)
    with pytest.warns(jv.DataWarning, match="percent=True or False"):
        cov.portfolio({"A": 0.5, "B": 0.5})
    profits = np.expm1(returns[list(BOOK)] / (100 if percent else 1)) @ pd.Series(BOOK)
    book = cov.portfolio(BOOK, percent=percent)
    assert book.volatility() == pytest.approx(profits.std(), rel=0.03)


def test_an_argument_outranks_the_units_of_the_data():
    cov = covariance(jv.read_returns(prices_of(STOCKS)))
    book = cov.portfolio(BOOK, percent=True, log=False)
    assert book.units == Units(percent=True, log=False)
    assert book.volatility() == pytest.approx(cov.portfolio(BOOK).volatility() / 100, rel=0.01)


def test_the_returns_of_crsp_are_simple(tmp_path):
    simple = np.expm1(6 * STOCKS).set_axis(pd.date_range("1980", periods=len(STOCKS), freq="ME"))
    long = simple.set_axis([10107, 14593], axis=1).stack().rename_axis(["date", "PERMNO"])
    long.rename("RET").to_csv(tmp_path / "crsp.csv")
    returns = jv.read_returns(tmp_path / "crsp.csv")
    money = dict(zip(returns, BOOK.values(), strict=True))
    book, plain = covariance(returns).portfolio(money), covariance(simple)
    assert book.units == Units(percent=False, log=False)
    assert book.mean() == pytest.approx(simple.mean() @ pd.Series(BOOK))
    expected = plain.portfolio(BOOK, log=False, percent=False).value_at_risk(0.01, 12)
    assert book.value_at_risk(0.01, 12) == pytest.approx(expected)
    past = jv.rolling_portfolio(returns, money, 400, 100, **SIMPLEST)
    np.testing.assert_allclose(past.returns, simple[400:] @ pd.Series(BOOK))
