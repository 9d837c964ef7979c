"""`describe`, against SciPy and statsmodels, and the size of its tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, acorr_lm
from statsmodels.tsa.adfvalues import mackinnonp
from statsmodels.tsa.stattools import adfuller

import jaxvol as jv
from jaxvol.inference.description import mackinnon_pvalue
from tests.oracles.returns import garch

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxvol.FlagWarning", "ignore:.*(adfuller|acorr_lm).*:FutureWarning"
)


@pytest.fixture(scope="module")
def table():
    y = garch("skewed", 0.1, 0.85, 700, 4, seed=1)
    found = pd.DataFrame(y, pd.bdate_range("2020-01-01", periods=700), list("abcd"))
    found["b"] = found["b"].round(1).mask(np.isin(np.arange(700), [0, 1, 50, 699]))
    found["c"] = 100 + found["c"].rolling(3).sum().cumsum()
    found["d"] = found["d"].iloc[:45]
    return found


def pair(row, test):
    return row[[test, f"{test}_pvalue"]].tolist()


@pytest.mark.parametrize("name", "abcd")
def test_the_textbook_forms_equal_scipy_and_statsmodels(table, name):
    row, y = jv.describe(table, 7, robust=False).loc[name], table[name].dropna()
    assert row[["nobs", "start", "end", "status"]].tolist() == [len(y), *y.index[[0, -1]], "ok"]
    moments = [y.mean(), y.std(), stats.skew(y), stats.kurtosis(y, fisher=False)]
    expected = [*moments, y.min(), y.median(), y.max(), np.mean(y == 0)]
    assert_allclose(row["mean":"zeros"].tolist(), expected, rtol=1e-10)
    assert_allclose(pair(row, "jarque_bera"), stats.jarque_bera(y), rtol=1e-9)
    assert_allclose(pair(row, "ljung_box"), acorr_ljungbox(y, [7]).iloc[0], rtol=1e-9)
    squares = (y - y.mean()).to_numpy() ** 2
    assert_allclose(pair(row, "arch_lm"), acorr_lm(squares, nlags=7)[:2], rtol=1e-7)
    assert_allclose([*pair(row, "adf"), row["adf_lags"]], adfuller(y)[:3], rtol=1e-8)


@pytest.mark.parametrize("name", "abcd")
def test_the_robust_forms_equal_plain_regressions(table, name):
    row, y = jv.describe(table, 4).loc[name], table[name].dropna().to_numpy()
    e = y - y.mean()
    q = sum((e[k:] @ e[:-k]) ** 2 / np.sum((e[k:] * e[:-k]) ** 2) for k in range(1, 5))
    assert_allclose(pair(row, "ljung_box"), [q, stats.chi2.sf(q, 4)], rtol=1e-9)
    scores = stats.expon.ppf(stats.rankdata(e**2) / (len(e) + 1))
    assert_allclose(pair(row, "arch_lm"), acorr_lm(scores, nlags=4)[:2], rtol=1e-7)
    changes = pd.Series(y).diff()
    lagged = [changes.shift(k) for k in range(1, adfuller(y)[2] + 1)]
    x = sm.add_constant(np.column_stack([pd.Series(y).shift(), *lagged])[len(lagged) + 1 :])
    ratio = sm.OLS(changes.to_numpy()[-len(x) :], x).fit(cov_type="HC1").tvalues[1]
    assert_allclose(pair(row, "adf"), [ratio, mackinnonp(ratio)], rtol=1e-8)


def test_mackinnons_pvalues_over_their_whole_range():
    ratios = np.linspace(-60, 10, 281)
    assert_allclose(mackinnon_pvalue(ratios), list(map(mackinnonp, ratios)), rtol=1e-9)


def test_a_bad_series_has_a_reason_and_spoils_no_other(table):
    y = table["a"]
    batch = y.to_frame().assign(
        tiny=y * 1e-200,
        huge=y * 1e200,
        empty=np.nan,
        one=y[:1],
        short=y[:29],
        flat=0.1,
        zero=0.0,
        infinite=y.mask(y == y.max(), np.inf),
        counter=np.arange(700.0),
        alternating=np.resize([1.0, 2.0], 700),
    )
    with pytest.warns(jv.DataWarning) as caught:
        found = jv.describe(batch)
    assert sum(each.category is jv.DataWarning for each in caught) == 4
    statuses = [*["ok"] * 3, *["too_short"] * 3, *["constant"] * 2, "non_finite", *["failed"] * 2]
    assert found["status"].tolist() == statuses
    assert found.loc["a"].equals(jv.describe(y))
    tests = found.loc[:, "jarque_bera":"adf_lags"]
    assert_allclose(tests[1:3], tests.loc[["a", "a"]], rtol=1e-9)
    assert tests[3:9].isna().all(axis=None)
    assert found["adf"][9:].isna().all()
    assert found.loc["short", "sd"] == pytest.approx(y[:29].std())
    assert found.loc["flat", ["sd", "min"]].tolist() == [0, 0.1]
    assert found.loc[["empty", "one", "infinite"], "sd"].isna().all()
    assert found.loc[["empty", "infinite"], "mean"].isna().all()
    assert found.loc[["flat", "infinite"], "kurtosis"].isna().all()
    assert found.loc["infinite", "max"] == np.inf


def test_flags_are_shown_and_warned_of(table):
    with pytest.warns(jv.FlagWarning, match="'levels'"):
        assert jv.describe(table)["flags"].tolist() == ["", "", "levels", "ended"]


def test_bad_arguments_are_explained(table):
    with pytest.raises(ValueError, match="lags must be at least 1"):
        jv.describe(table, 0)
    with pytest.raises(TypeError, match="robust must be True or False"):
        jv.describe(table, robust="no")


def test_the_dow_jones_of_pinto(data_dir):
    row = jv.describe(jv.read_returns(data_dir / "djia_2001_2003.csv")).iloc[0]
    published = [-0.000622, 0.015, -0.073962, -0.000977, 0.061547]
    assert_allclose(row[["mean", "sd", "min", "median", "max"]].tolist(), published, atol=1e-6)
    assert_allclose(row[["skewness", "kurtosis"]].tolist(), [0.103164, 5.048548], rtol=1e-4)


def rejected(y, test, **options):
    return (jv.describe(y, **options)[f"{test}_pvalue"] <= 0.05).mean()


def test_each_test_finds_what_it_looks_for():
    y = garch("t5", 0.1, 0.85, 1001, 100, seed=2)
    assert rejected(y[1:] + 0.3 * y[:-1], "ljung_box") > 0.9
    assert min(rejected(y, test) for test in ("jarque_bera", "arch_lm", "adf")) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("n_obs", [500, 2500])
def test_true_nulls_are_rejected_at_about_the_nominal_rate(n_obs):
    y = garch("t5", 0.05, 0.945, n_obs, 1000, seed=3)
    assert 0.025 <= rejected(y, "ljung_box") <= 0.08
    assert 0.025 <= rejected(y.cumsum(axis=0), "adf") <= 0.08
    assert 0.025 <= rejected(garch("t5", 0, 0, n_obs, 1000, seed=4), "arch_lm") <= 0.08
    assert rejected(y[:, :200], "ljung_box", robust=False) > 0.12
