"""`update(rows, revise=True)` against `filter` of the mended data."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.warnings import muted
from tests.parallel.examples import TRUTH

DATES = pd.bdate_range("2021-01-04", periods=320, name="date")


@pytest.fixture
def returns():
    simulated = jv.simulate("garch", TRUTH, 320, 3, seed=4).returns
    return simulated.set_axis(DATES).set_axis(list("ABC"), axis=1)


def assert_as_filtered(fit, data, **inputs):
    with muted():
        expected = jv.filter(data, fit.model, fit.params, **inputs)
    assert_allclose(fit.volatility, expected.volatility, rtol=1e-12)
    assert_allclose(fit.loglik, expected.loglik, rtol=1e-10)
    assert np.array_equal(fit.nobs, expected.nobs)


@pytest.mark.parametrize("model", ["garch", "ar(1)+egarch+t"])
def test_revised_returns_replace_those_held(returns, model):
    faulty = returns[:300].copy()
    faulty.iloc[290, 0], faulty.iloc[[292, 295], 2] = np.nan, 3.0
    returns.iloc[295, 2] = np.nan
    with muted():
        fit = jv.fit(faulty, model)
    before = fit.volatility
    with pytest.warns(jv.RevisionWarning, match="2 of 3 series were revised.*C: 2 returns from"):
        revised = fit.update(returns[280:], revise=True)
    assert_as_filtered(revised, returns)
    assert revised.params.equals(fit.params)
    assert revised.std_errors().equals(fit.std_errors())
    assert fit.volatility.equals(before)
    assert revised.revisions["count"].to_dict() == {"A": 1, "C": 2}
    assert revised.revisions["first"].tolist() == [DATES[290], DATES[292]]
    assert revised.update(returns, revise=True).revisions.empty


@pytest.mark.parametrize(
    "labelled",
    [
        lambda x: x.tz_localize("America/New_York"),
        lambda x: x.set_axis(x.index.date),
        lambda x: x.set_axis(x.index.astype(str)),
        lambda x: x.to_period("D"),
        lambda x: pl.from_pandas(x.reset_index()),
        lambda x: x.to_numpy(),
        lambda x: x["B"],
    ],
)
def test_every_kind_of_label_lines_up(returns, labelled):
    faulty = returns[:300].copy()
    faulty.iloc[295, 1] += 2
    fit = jv.fit(labelled(faulty))
    with pytest.warns(jv.RevisionWarning):
        revised = fit.update(labelled(returns[270:]), revise=True)
    assert_as_filtered(revised, labelled(returns))


def test_a_date_that_was_missing_is_put_in_its_place(returns):
    with pytest.warns(jv.RevisionWarning, match="missing to"):
        revised = jv.fit(returns.drop(DATES[310])).update(returns[305:], revise=True)
    assert revised.volatility.index.equals(DATES)
    assert_as_filtered(revised, returns)


def test_what_the_rows_leave_out_is_kept(returns):
    fit = jv.fit(returns[:300])
    differenced = returns[290:].cumsum().diff()
    assert_as_filtered(fit.update(differenced, revise=True), returns)
    with pytest.warns(jv.DataWarning, match="skips 1 of the fit's dates"):
        assert_as_filtered(fit.update(returns[290:].drop(DATES[295]), revise=True), returns)
    partial = returns.assign(B=returns["B"][:300])
    with pytest.warns(jv.FlagWarning, match="'ended'"):
        assert_as_filtered(fit.update(returns[["C", "A"]], revise=True), partial)
    with pytest.warns(jv.DataWarning, match="before the fit"):
        assert_as_filtered(fit.update(returns[:200], revise=True), returns[:300])


def test_a_revision_at_the_first_row_may_reach_further(returns):
    fit = jv.fit(returns[:300])
    returns.iloc[280:300, 0] += 0.5
    with pytest.warns(jv.RevisionWarning) as caught:
        fit.update(returns[290:], revise=True)
    assert "(A) reaches the first of the new rows" in str(caught[1].message)


def test_a_spoiled_series_recovers_its_status(returns, tmp_path):
    fit = jv.fit(returns[:300])
    with pytest.warns(jv.DataWarning, match="non_finite"):
        fit.update(returns[300:301].assign(A=np.inf)).save(tmp_path / "fit")
    with pytest.warns(jv.RevisionWarning):
        mended = jv.load(tmp_path / "fit").update(returns, revise=True)
    assert mended.status.equals(fit.status)
    assert mended.params.equals(fit.params)
    assert_as_filtered(mended, returns)


def test_regressors_and_ranges_are_revised_too(returns):
    x = pd.Series(np.random.default_rng(0).normal(size=320), DATES, name="news")
    fit = jv.fit(returns[:300], x=x.mask(x.index == DATES[298], 0.0))
    with pytest.warns(jv.RevisionWarning, match="regressors were revised on 1 dates"):
        assert_as_filtered(fit.update(returns[290:], x=x, revise=True), returns, x=x)

    high, low = np.exp(returns.abs() / 50), returns * 0 + 1
    faulty = high.copy()
    faulty.iloc[298, 0] *= 1.1
    with muted():
        fit = jv.fit(returns[:300], "parkinson(2)", high=faulty, low=low)
    with pytest.warns(jv.RevisionWarning, match="A: the inputs of 1 day from"):
        revised = fit.update(returns[290:], high=high, low=low, revise=True)
    assert_as_filtered(revised, returns, high=high, low=low)


def test_new_series_are_fitted(returns):
    fit = jv.fit(returns[["A", "B"]][:300], fixed={"mu": 0})
    with pytest.warns(jv.DataWarning, match=r"\(C\) are new"):
        wider = fit.update(returns, revise=True)
    assert wider.params.loc["C"].equals(jv.fit(returns["C"], fixed={"mu": 0}).params)
    each_its_own = jv.fit(returns[["A", "B"]][:300], fixed={"mu": [0, 0.1]})
    with pytest.raises(ValueError, match="fixed parameters differ by series"):
        each_its_own.update(returns, revise=True)


def test_a_plain_update_names_a_gap_but_not_a_holiday(returns):
    with pytest.warns(jv.DataWarning, match="There is a gap"):
        jv.fit(returns[:300]).update(returns[301:])
    with_holidays = returns.drop(DATES[[200, 300]])
    assert jv.fit(with_holidays[:299]).update(with_holidays[299:]).nobs["A"] == 318
