"""Carrying a fit over new rows, and refitting from it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxvol as jv
from jaxvol_kernels import SimdEngine
from tests.univariate.examples import GARCH, ragged_returns

RETURNS = ragged_returns()
OLD, NEW = RETURNS[:500], RETURNS[500:]


@pytest.mark.parametrize(
    "text", ["ar(2)+gjr+t", "zero+arma(0,1)+inmean(vol)+egarch", "zero+cgarch"]
)
def test_updating_equals_filtering_the_joined_data(text):
    # This rule's presample variance does not depend on the data, so both begin alike.
    params = jv.fit(OLD, text, init="unconditional").params
    fit = jv.filter(OLD, text, params, init="unconditional")
    updated = fit.update(NEW[:60]).update(NEW.iloc[60]).update(NEW[61:])
    joined = jv.filter(RETURNS, text, params, init="unconditional")
    assert_frame_equal(updated.params, params)
    assert_series_equal(updated.nobs, joined.nobs)
    assert_allclose(updated.loglik, joined.loglik, rtol=1e-12)
    assert_frame_equal(updated.volatility, joined.volatility, rtol=1e-12, check_freq=False)
    assert_allclose(updated.forecast(5).variance, joined.forecast(5).variance, rtol=1e-12)
    assert len(fit.volatility) == len(OLD)


def test_an_update_keeps_the_presample_variance():
    fit = jv.fit(OLD)
    assert_allclose(fit.update(10 * NEW).volatility[:500], fit.volatility, rtol=0)


def test_an_update_reads_only_the_new_rows(monkeypatch):
    fit, rows = jv.fit(OLD).update(NEW[:1]), []
    run = SimdEngine._run

    def counted(self, recursion, params, panel, order):
        rows.append(panel.lengths.sum())
        return run(self, recursion, params, panel, order)

    monkeypatch.setattr(SimdEngine, "_run", counted)
    fit.update(NEW[1:3])["late"].forecast(1)
    assert rows == [NEW[1:3].count().sum(), 1]


def test_regressors_carry_over():
    x = pd.DataFrame(np.random.default_rng(0).random((600, 2)), RETURNS.index, ["a", "b"])
    params = {"mu": 0.1, "a": 0.3, "b": -0.2, "omega[b]": 0.1} | GARCH
    settings = {"x": x, "variance_x": x["b"]}
    updated = jv.filter(OLD, "garch", params, **settings).update(
        NEW, x=x[["b", "a"]], variance_x=x.b
    )
    joined = jv.filter(RETURNS, "garch", params, **settings)
    assert_allclose(updated.std_residuals[500:], joined.std_residuals[500:], rtol=1e-10)


def test_arrays_and_single_values_continue_the_numbering():
    y = RETURNS["whole"].to_numpy()
    updated = jv.fit(y[:500]).update(y[500:599]).update(y[599])
    assert list(updated.volatility.index) == list(range(600))
    assert_allclose(updated.residuals + updated.params["mu"], y, atol=1e-14)


@pytest.mark.filterwarnings("ignore:.* flagged 'ended'")
def test_a_bad_or_absent_series_leaves_the_others_alone():
    fit = jv.fit(OLD)
    with pytest.warns(jv.DataWarning, match="1 of 3 series ended as 'non_finite'"):
        updated = fit.update(NEW[["gappy", "whole"]].assign(gappy=np.inf))
    assert list(updated.status) == ["converged", "converged", "non_finite"]
    variance = updated.forecast(2).variance
    assert_series_equal(variance.loc["whole"], fit.update(NEW).forecast(2).variance.loc["whole"])
    assert_series_equal(variance.loc["late"], fit.forecast(2).variance.loc["late"])
    assert variance.loc["gappy"].isna().all()


@pytest.mark.parametrize(
    ("rows", "error", "message"),
    [
        (RETURNS[499:], ValueError, "already runs to"),
        (NEW.assign(other=0.1), ValueError, "series that the fit lacks: other"),
        (np.zeros((2, 2)), ValueError, "has 2 columns, but the fit has 3"),
        (NEW.to_numpy(), TypeError, "an index of the same kind"),
    ],
    ids=range(4),
)
def test_rows_that_do_not_follow_on_are_refused(rows, error, message):
    with pytest.raises(error, match=message):
        jv.fit(OLD).update(rows)


def test_a_warm_refit_reaches_the_same_estimates_in_fewer_passes():
    settings = {"fixed": {"nu": 7}, "init": "backcast"}
    earlier, cold = (jv.fit(data, "gjr+t", **settings) for data in (RETURNS[:595], RETURNS))
    for warm in (
        earlier.update(RETURNS[595:]).refit(),
        jv.fit(RETURNS, "gjr+t", start=earlier, **settings),
    ):
        assert_allclose(warm.params, cold.params, atol=1e-5)
        assert (warm._estimates.iterations < cold._estimates.iterations / 2).all()


def test_a_series_new_since_the_earlier_fit_gets_a_full_search():
    warm, cold = jv.fit(RETURNS, start=jv.fit(OLD[["whole"]])), jv.fit(RETURNS)
    assert_frame_equal(warm.params[1:], cold.params[1:], check_exact=True)
