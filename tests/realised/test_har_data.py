"""What HAR does with data that are ragged, doubtful or wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxvol as jv
from tests.oracles.har import simulate

X, RQ = simulate(300, 3, seed=1)
har = jv.realised.har


def with_value(table, value, row=150):
    changed = table.copy()
    changed.iloc[row, 0] = value
    return changed


@pytest.mark.parametrize(
    ("model", "value"),
    [("har", np.nan), ("har", -1.0), ("har", np.inf), ("loghar", -np.inf), ("loghar", 0.0)],
)
def test_an_impossible_day_is_passed_over_and_flagged(model, value):
    with pytest.warns(jv.FlagWarning, match="S0: 1 of 300 days, the last on 2010-08-02"):
        fit = har(with_value(X, value), model)
    assert list(fit.flags) == ["missing_measure", "", ""]
    assert_series_equal(fit.params.loc["S0"], har(X["S0"].drop(X.index[150]), model).params)
    assert np.isnan(fit.residuals.iloc[150, 0])


def test_a_zero_counts_in_levels_and_is_flagged():
    with pytest.warns(jv.FlagWarning, match="'missing_measure'"):
        assert har(with_value(X, 0.0)).nobs["S0"] == 278


def test_a_late_listing_and_a_short_pause_are_not_flagged():
    x = with_value(with_value(X, np.nan, slice(90)), np.nan, slice(-3, None))
    assert har(x).flags["S0"] == ""


def test_the_quarticity_is_matched_by_label():
    expected = har(X, "harq", quarticity=RQ).params
    assert_frame_equal(har(X, "harq", quarticity=RQ.iloc[::-1, ::-1]).params, expected)
    assert_frame_equal(har(X.stack(), "harq", quarticity=RQ.stack()).params, expected)
    with pytest.warns(jv.FlagWarning, match="'missing_measure'"):
        fit = har(X, "harq", quarticity=with_value(RQ, -1.0).iloc[:-1])
    assert list(fit.nobs) == [276, 277, 277]
    assert fit.forecast().origin["S1"] == X.index[-2]
    with pytest.warns(jv.DataWarning):
        fit = har(X, "harq", quarticity=RQ.drop(columns="S1"))
    assert list(fit.status) == ["converged", "too_short", "converged"]


def test_a_file_on_disk_serves(tmp_path):
    X.rename_axis("date").to_parquet(tmp_path / "x.parquet")
    scan = jv.scan_returns(tmp_path / "x.parquet", kind="returns")
    assert_frame_equal(har(scan).params, har(X).params)


@pytest.mark.parametrize("model", ["har", "loghar"])
def test_bad_series_get_a_status_and_affect_no_other(model):
    bad = {
        "empty": np.nan,
        "short": X["S0"].iloc[-41:],
        "flat": 0.3,
        "returns": np.random.default_rng(0).normal(size=len(X)),
        "alternating": np.resize([1.0, 2.0], len(X)),
    }
    with pytest.warns(jv.JaxvolWarning) as caught:
        fit = har(X.assign(**bad), model)
    assert any("(returns), over a quarter" in str(each.message) for each in caught)
    assert list(fit.status[list(bad)]) == ["too_short", "too_short", "constant", "failed", "failed"]
    assert_frame_equal(fit.to_frame().iloc[:3], har(X, model).to_frame(), check_exact=True)
    for table in (fit.params, fit.std_errors(2), fit.forecast(2).variance, fit.residuals.T):
        assert table.loc[list(bad)].isna().all(axis=None)
    assert "needs 42 usable values" in fit["short"].summary()


def test_returns_and_prices_are_noticed():
    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.02, X.shape))
    with pytest.raises(ValueError, match="as returns or logarithms are"):
        har(returns)
    with pytest.warns(jv.FlagWarning, match="3 of 3 series are flagged 'levels'"):
        har(50 * np.exp(returns.cumsum()))


@pytest.mark.parametrize("row", [10, 150, -1])
def test_an_outlier_that_dominates_is_flagged(row):
    x = with_value(X, 500.0, row)
    with pytest.warns(jv.FlagWarning, match=f"'jump' .S0: 500 on {X.index[row].date()} has a lev"):
        assert ["jump" in flags for flags in har(x).flags] == [True, False, False]
    assert har(x, "loghar").flags["S0"] == ""


@pytest.mark.parametrize("scale", [1e-120, 1e100])
def test_units_that_floats_cannot_hold_fail(scale):
    with pytest.warns(jv.ConvergenceWarning, match="extreme units"):
        assert har(X["S0"] * scale).status == "failed"


def test_results_pickle_with_their_flags():
    with pytest.warns(jv.FlagWarning):
        fit = har(with_value(X, np.nan))
    with pytest.warns(jv.FlagWarning):
        rolled = jv.realised.rolling_har(with_value(X, np.nan), window=280)
    for result in (fit, fit.forecast(), rolled):
        assert "1 of 300 days" in pickle.loads(pickle.dumps(result)).flag_details["S0"]


def test_later_changes_to_the_table_do_not_reach_the_fit():
    values = X.to_numpy().copy(order="F")
    fit = har(values)
    values[:] = 1.0
    assert list(fit.mse) == list(har(X).mse)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: har(X, "harx"), "model must be one of"),
        (lambda: har(X, "harq"), "needs quarticity="),
        (lambda: har(X, quarticity=RQ), "takes no quarticity"),
        (lambda: har(X, lags=(5, 1)), "must rise"),
        (lambda: har(X, lags=22), "must list the days"),
        (lambda: har(X, "harq", quarticity=RQ, lags=(5, 22)), "must include 1"),
        (lambda: har(X.iloc[:0]), "no rows"),
        (lambda: har(X).std_errors(-1), "at least 0"),
        (lambda: har(X).std_errors(300), "only 300 rows"),
        (lambda: har(X).forecast(0), "at least 1"),
        (lambda: har(X).forecast(periods_per_year=0), "positive number"),
        (lambda: jv.realised.rolling_har(X, window=41), "at least 42"),
        (lambda: jv.realised.rolling_har(X, window=296, horizon=5), "leaves none"),
        (lambda: jv.realised.rolling_har(X, window=299).losses("mse"), "must be one of"),
    ],
)
def test_wrong_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
