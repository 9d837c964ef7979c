"""What a `Fit` gives, in what shape, for each form of data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from scipy import stats

import jaxvol as jv
from tests.checks import GARCH, GARCH_PARAMS, assert_identical, garch_series

NAMES = list(GARCH_PARAMS)
FIGURES = ["loglik", "aic", "bic", "hqic", "persistence", "half_life", "unconditional_volatility"]
PATHS = ["volatility", "residuals", "std_residuals"]


@pytest.fixture(scope="module")
def table():
    columns = {name: garch_series(seed) for seed, name in enumerate(["MSFT", "AAPL", "XOM"])}
    table = pd.DataFrame(columns, pd.bdate_range("2010-01-01", periods=2000, name="date"))
    table.iloc[:300, 1] = table.iloc[[500, 501, 900], 1] = np.nan
    return table


@pytest.fixture(scope="module")
def fit(table):
    return jv.fit(table)


def test_a_table_gives_labelled_results(table, fit):
    assert (len(fit), list(fit), fit.engine) == (3, list(table), "simd")
    assert str(fit.model) == "const+garch(1,1)+normal"
    for found in (fit.params, fit.std_errors(), fit.pvalues()):
        assert (list(found.index), list(found.columns)) == (list(table), NAMES)
    for name in [*FIGURES, "nobs", "status", "converged"]:
        assert_index_equal(getattr(fit, name).index, table.columns)
    assert_array_equal(fit.nobs, table.count())
    for name in PATHS:
        assert_frame_equal(getattr(fit, name).isna(), table.isna())
    assert fit.cov().shape == (12, 4)
    assert_frame_equal(fit.cov().loc["AAPL"], fit["AAPL"].cov(), check_names=False)


def test_one_series_loses_the_series_axis(table, fit):
    for one in (fit["AAPL"], jv.fit(table["AAPL"])):
        assert_series_equal(one.params, fit.params.loc["AAPL"])
        assert_series_equal(one.std_errors(), fit.std_errors().loc["AAPL"])
        assert_series_equal(one.volatility, fit.volatility["AAPL"])
        assert {type(getattr(one, name)) for name in FIGURES} == {float}
        assert (type(one.nobs), type(one.status), type(one.converged)) == (int, str, bool)
        assert one.conf_int().shape == (4, 2)


def test_a_table_of_one_column_keeps_the_axis(table):
    assert jv.fit(table[["XOM"]]).params.shape == (1, 4)
    assert jv.fit(table[["XOM"]].to_numpy()).loglik.shape == (1,)


@pytest.mark.parametrize(
    "convert",
    [
        np.ascontiguousarray,
        np.asfortranarray,
        lambda table: table.to_numpy().tolist(),
        lambda table: np.ma.array(table.fillna(9.0), mask=table.isna()),
        lambda table: table.astype("Float64"),
        lambda table: table.astype("float64[pyarrow]"),
        lambda table: table.astype(object).where(table.notna(), None),
        lambda table: dict(table.items()),
        lambda table: table.set_axis(pd.MultiIndex.from_product([["close"], table]), axis=1),
    ],
    ids=["c", "fortran", "lists", "masked", "nullable", "arrow", "objects", "dict", "two levels"],
)
def test_every_form_of_the_same_numbers_gives_the_same_fit(table, fit, convert):
    found = jv.fit(convert(table))
    assert_identical(found, fit)
    assert_array_equal(found.volatility, fit.volatility)
    assert len(found.to_frame()) == 3
    assert "3 series" in found.summary()


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_narrow_numbers_are_fitted_in_double_precision(dtype):
    narrow = (100 * garch_series()).astype(dtype)
    assert_identical(jv.fit(narrow), jv.fit(narrow.astype(np.float64)))


def test_gaps_are_dropped_even_between_a_day_and_its_lag(table):
    gapped, dropped = (jv.fit(y, "ar(2)") for y in (table["AAPL"], table["AAPL"].dropna()))
    assert_identical(gapped, dropped)
    assert gapped.nobs == table["AAPL"].count() - 2
    for name in PATHS:
        assert_series_equal(getattr(gapped, name), getattr(dropped, name).reindex(table.index))


def test_inference_follows_from_the_covariance(fit):
    one = fit["XOM"]
    for kind in ("robust", "hessian", "opg"):
        errors = np.sqrt(np.diag(one.cov(kind)))
        assert_allclose(one.std_errors(kind), errors)
        assert_allclose(one.pvalues(kind), 2 * stats.norm.sf(abs(one.params) / errors))
        interval = np.transpose(stats.norm.interval(0.9, one.params, errors))
        assert_allclose(one.conf_int(0.9, kind)[["lower", "upper"]], interval)
        assert_allclose(fit.conf_int(0.9, kind).loc["XOM"], interval)
    assert_series_equal(one.std_errors(), one.std_errors("robust"))


def test_criteria(fit):
    deviance, nobs = -2 * fit.loglik, fit.nobs
    assert_allclose(fit.aic, deviance + 8)
    assert_allclose(fit.bic, deviance + 4 * np.log(nobs))
    assert_allclose(fit.hqic, deviance + 8 * np.log(np.log(nobs)))
    assert_allclose(fit.shibata, deviance / nobs + np.log((nobs + 8) / nobs))


def test_selection_by_list_and_by_mask(fit):
    assert_frame_equal(fit[["XOM", "MSFT"]].params, fit.params.loc[["XOM", "MSFT"]])
    assert list(fit[fit.nobs == 2000]) == ["MSFT", "XOM"]


def test_a_mask_may_select_nothing(fit):
    nothing = fit[~fit.converged]
    assert nothing.params.shape == (0, 4)
    assert nothing.volatility.shape == (2000, 0)


@pytest.mark.parametrize("typo", ["APPL", "aapl"])
def test_an_unknown_series_gets_the_nearest_name(fit, typo):
    with pytest.raises(KeyError, match="Did you mean 'AAPL'"):
        fit[typo]


def test_a_fit_shares_no_memory_with_its_caller():
    y = garch_series()
    fit, expected = jv.fit(y), jv.fit(garch_series())
    assert_array_equal(y, garch_series())
    y[:] = 0
    for output in (fit.params, fit.cov(), fit.residuals, fit.to_frame()):
        output.iloc[0] = output.iloc[-1] * 2
    assert_identical(fit, expected)
    assert_array_equal(fit.residuals, expected.residuals)


def test_a_fit_can_be_sent_to_another_process(fit):
    copy = pickle.loads(pickle.dumps(fit["XOM"]))
    assert_identical(copy, fit["XOM"])
    assert_array_equal(copy.volatility, fit.volatility["XOM"])


def test_filter_at_the_estimates_gives_the_fit_back(table, fit):
    again = jv.filter(table, fit.model, fit.params.iloc[::-1, ::-1])
    assert_frame_equal(again.params, fit.params, check_exact=True)
    assert_allclose(again.loglik, fit.loglik, rtol=1e-13)
    assert_allclose(again.std_errors(), fit.std_errors(), rtol=1e-8)
    assert_allclose(again.volatility, fit.volatility, rtol=1e-13)


@pytest.mark.parametrize("y", [[0.5], [0.5, -1.0, 2.0], [0.3] * 30], ids=["one", "three", "flat"])
def test_filter_takes_series_that_could_not_be_fitted(y):
    found = jv.filter(y, "garch", GARCH_PARAMS)
    assert found.loglik == pytest.approx(GARCH.loglik(GARCH_PARAMS, np.array(y)), rel=1e-12)


def test_filter_fails_where_the_variance_turns_negative(table):
    with pytest.warns(jv.ConvergenceWarning, match=r"1 of 3 series ended as 'failed' \(XOM\)"):
        found = jv.filter(table, "garch", GARCH_PARAMS | {"omega": [0.05, 0.05, -1.0]})
    assert list(found.loglik.isna()) == [False, False, True]


def test_to_frame(fit):
    frame = fit.to_frame()
    with_errors = [column for name in NAMES for column in (name, f"{name}_se")]
    texts = ["flags", "flag_details", "at_bound", "missing_errors"]
    assert list(frame) == ["series", "status", "nobs", "loglik", *with_errors, *texts]
    assert list(frame["series"]) == list(fit)
    assert_array_equal(frame[NAMES], fit.params)
    assert_array_equal(frame[with_errors[1::2]], fit.std_errors())
    assert_array_equal(fit.to_frame("opg")[with_errors[1::2]], fit.std_errors("opg"))
    assert_frame_equal(fit["XOM"].to_frame(), frame.loc[["XOM"]])


def test_the_summary_of_one_series_has_its_figures(fit):
    one = fit["AAPL"]
    text = one.summary("opg")
    for expected in ("AAPL", str(fit.model), "1,697", "converged", f"{one.loglik:.3f}", "opg"):
        assert expected in text
    rows = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line.strip()}
    for name in NAMES:
        shown = [float(x) for x in rows[name][:2]]
        assert shown == pytest.approx([one.params[name], one.std_errors("opg")[name]], rel=1e-4)
    assert repr(text) == str(text)


def test_the_summary_of_many_counts_statuses_and_names_the_unfitted(table):
    with pytest.warns(jv.DataWarning):
        fit = jv.fit(table.assign(PEG=0.0))
    lines = [line.split() for line in fit.summary().splitlines()]
    assert ["converged", "3"] in lines
    assert ["constant", "1", "PEG"] in lines
    assert "do not vary" in fit["PEG"].summary()
    assert repr(fit).endswith("4 series: 3 converged, 1 constant>")
