"""Rolling HAR forecasts: each is a fit to its window, and none sees the future."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxvol as jv
from tests.oracles.har import regression, simulate

MODELS = ("har", "loghar", "harq")
X, RQ = simulate(260, 3, seed=2)
X.iloc[:30, 1] = X.iloc[[90, 200], 2] = np.nan

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* are flagged '(missing_measure|jump)'", "ignore:.*the insanity filter"
)


def roll(x, model="har", quarticity=RQ, **options):
    given = quarticity if model == "harq" else None
    return jv.realised.rolling_har(x, model, quarticity=given, **options)


@pytest.mark.parametrize(("expanding", "horizon"), [(False, 1), (True, 1), (False, 4), (True, 4)])
@pytest.mark.parametrize("model", MODELS)
def test_each_forecast_is_that_of_a_fit_to_its_window(model, expanding, horizon):
    rolled = roll(X, model, window=100, expanding=expanding, horizon=horizon)
    for name in X:
        x, variance = X[name].dropna(), rolled.variance[name].dropna()
        assert variance.index.equals(x.index[99 + horizon :])
        for end in (100, 101, 178, 179, len(x) - horizon):
            quarticity = RQ[name] if model == "harq" else None
            window = x.iloc[0 if expanding else end - 100 : end]
            fit, date = (
                jv.realised.har(window, model, quarticity=quarticity),
                x.index[end + horizon - 1],
            )
            assert variance[date] == pytest.approx(
                fit.forecast(horizon).variance[horizon], rel=1e-9
            )
            if horizon == 1 or model != "harq":
                assert_allclose(rolled.params.loc[name, date], fit.params, atol=1e-9)


def test_estimates_are_kept_between_refits():
    rolled = roll(X, window=100, refit_every=7, test_size=20)
    for name in X:
        x, params = X[name].dropna(), rolled.params.loc[name]
        assert list(params.index) == list(x.index[-20::7])
        expected = (params.reindex(x.index[-20:]).ffill() * regression(x)[1][-20:]).sum(axis=1)
        assert_allclose(rolled.variance[name].dropna(), expected, rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"expanding": True, "refit_every": 9}, {"horizon": 5}])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
def test_the_future_changes_no_forecast(model, options):
    x, quarticity = X.copy(), RQ.copy()
    factors = np.random.default_rng(0).lognormal(0, 6, (2, 110, 3))
    x.iloc[150:] *= factors[0]
    quarticity.iloc[150:] *= factors[1]
    before = roll(X, model, window=55, **options)
    after = roll(x, model, quarticity, window=55, **options)
    unseen = 150 + options.get("horizon", 1)
    assert_frame_equal(after.variance[:unseen], before.variance[:unseen], check_exact=True)
    assert (after.variance.iloc[unseen] != before.variance.iloc[unseen]).all()
    early = before.params.index.get_level_values("date") < X.index[unseen]
    assert_frame_equal(after.params[early], before.params[early], check_exact=True)


def test_a_huge_outlier_leaves_no_trace_once_it_drops_out():
    x = X["S0"].copy()
    x.iloc[70] = 1e14
    with pytest.warns(jv.FlagWarning, match="'jump' .S0: 1e.14 on 2010-04-12"):
        rolled = roll(x, window=80)
    clean = roll(X["S0"], window=80)
    assert_series_equal(rolled.variance[151:], clean.variance[151:], check_exact=True)


def test_the_filter_keeps_forecasts_within_the_window():
    with pytest.warns(jv.DataWarning, match="the insanity filter replaced") as caught:
        rolled = roll(X["S0"], "harq", RQ["S0"], window=47)
    assert any(f"replaced {rolled.replaced.sum()} of all 213" in str(w.message) for w in caught)
    windows, replaced = X["S0"].shift().rolling(47), rolled.replaced
    assert rolled.variance.between(windows.min(), windows.max())[47:].all()
    assert_allclose(rolled.variance[replaced], windows.mean()[replaced])


def test_a_failed_refit_keeps_the_last_good_estimates():
    x = X.copy()
    x.iloc[100:180, 0] = x.iloc[:100, 2] = 0.7
    with pytest.warns(jv.JaxvolWarning, match="refits ended as"):
        rolled = roll(x, window=60)
    status, params = rolled.status["S0"], rolled.params.loc["S0"]
    assert (status == "constant").any()
    assert_frame_equal(params, params.where(status == "converged").ffill())
    assert rolled.variance["S0"][60:].gt(0).all()
    # The series before it lends none.
    assert rolled.variance["S2"][:100].isna().all()


def test_series_in_other_chunks_or_too_short_change_nothing():
    wide, _ = simulate(260, 700)
    wide.iloc[:200, 600] = np.nan
    with pytest.warns(jv.DataWarning, match=r"\(S600\), there are fewer than 251"):
        rolled = roll(wide, window=250)
    alone = roll(wide["S699"], window=250)
    assert_series_equal(rolled.variance["S699"], alone.variance, check_exact=True)
    assert_frame_equal(rolled.params.loc["S699"], alone.params, check_exact=True)
    assert (
        repr(rolled) == "<RollingHAR har(1,5,22) on 700 series, 1 ahead; refits: 6,990 converged>"
    )
    with pytest.warns(jv.DataWarning, match="no forecasts"):
        assert roll(wide["S600"], window=250).params.empty


@pytest.mark.filterwarnings("ignore:.*difference is persistent")
def test_losses_feed_the_comparisons():
    rolled = {model: roll(X, model, window=100) for model in MODELS}
    h = rolled["har"].variance
    assert_frame_equal(rolled["har"].volatility ** 2, h)
    assert_frame_equal(rolled["har"].losses(), np.log(h) + X / h)
    assert_frame_equal(rolled["har"].losses("squared"), (X - h) ** 2)
    assert_frame_equal(rolled["har"].losses("absolute"), (X**0.5 - h**0.5) ** 2)
    losses = {model: each.losses() for model, each in rolled.items()}
    assert jv.risk.diebold_mariano(losses["har"], losses["loghar"]).notna().all(axis=None)
    assert list(jv.risk.model_confidence_set(losses, n_boot=50).max(axis=1)) == [1, 1, 1]
