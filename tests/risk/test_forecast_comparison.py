"""Forecast losses and the tests between them, against plain formulas, SciPy and arch."""

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from scipy.stats import ttest_1samp

import jaxvol as jv
from jaxvol.risk import diebold_mariano, model_confidence_set
from jaxvol.risk.forecast_comparison import confidence_set, forecast_losses, loss_summary

NOISE = np.random.default_rng(0).normal(size=(401, 5))
LOSSES = pd.DataFrame(5 + NOISE[1:] + 0.4 * NOISE[:-1] + [0, 0.05, 0.1, 0.2, 0.6])
LOSSES.columns = list("abcde")


def test_losses_match_their_formulas():
    residuals = np.array([[0.0, 2.0, np.nan, -1.0, 3.0], [np.nan] * 5, [1, np.inf, 1, 1, 1]])
    volatility = np.array([[1.0, 1.0, 1.0, 2.0, np.nan]] * 3)
    daily = forecast_losses(residuals, volatility)
    assert_allclose(daily["qlike"][0], [0, 4, np.nan, np.log(4) + 0.25, np.nan])
    expected = {
        "rmse": np.sqrt(19 / 3),
        "relative_rmse": np.sqrt(19 / 17),
        "mse_abs": 1.0,
        "relative_mse_abs": 3 / 5,
        "qlike": (np.log(4) + 4.25) / 3,
    }
    summary = loss_summary(residuals, volatility)
    for name, value in expected.items():
        assert_allclose(summary[name], [value, np.nan, np.nan])


def test_one_step_diebold_mariano_is_the_paired_t_test():
    a, b = LOSSES["a"].mask(LOSSES["e"] > 7), LOSSES["d"][20:]
    paired = stats.ttest_rel(a[20:], b, nan_policy="omit")
    assert_allclose(diebold_mariano(a, b), [paired.statistic, paired.pvalue])


@pytest.mark.parametrize("horizon", [2, 10])
def test_diebold_mariano_matches_a_plain_loop(horizon):
    a = LOSSES["a"].mask(LOSSES["e"] > 7)
    gaps = (a - LOSSES["d"]).dropna().to_numpy()
    n, centred = len(gaps), gaps - gaps.mean()
    near = [(s, t) for s in range(n) for t in range(n) if abs(s - t) < horizon]
    variance = sum(centred[s] * centred[t] for s, t in near) / n**2
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    statistic = gaps.mean() * np.sqrt(correction / variance)
    expected = [statistic, 2 * stats.t.sf(abs(statistic), n - 1)]
    assert_allclose(diebold_mariano(a, LOSSES["d"], horizon), expected)


@pytest.mark.parametrize("unit", [1e-8, 1e-200, 1e200])
def test_the_units_of_losses_do_not_matter(unit):
    scaled = LOSSES * unit
    expected = diebold_mariano(LOSSES["a"], LOSSES["d"], 3)
    assert_allclose(diebold_mariano(scaled["a"], scaled["d"], 3), expected, rtol=1e-12)
    assert_array_equal(model_confidence_set(scaled), model_confidence_set(LOSSES))


def test_diebold_mariano_on_degenerate_series():
    b = LOSSES[["b"] * 5].set_axis(["same", "empty", "infinite", "seesaw", "good"], axis=1)
    a = b.assign(empty=np.nan, infinite=np.inf, good=LOSSES["a"])
    a["seesaw"] += np.resize([1.0, -1.1], len(a))
    with pytest.warns(jv.DataWarning, match=r"\(empty, infinite\)"):
        table = diebold_mariano(a, b, horizon=2)
    assert table.loc["same"].tolist() == [0, 1]
    assert -np.inf < table.loc["seesaw", "statistic"] < 0
    assert_array_equal(table.loc["good"], diebold_mariano(LOSSES["a"], LOSSES["b"], 2))


def test_the_confidence_set_matches_arch():
    peer = MCS(LOSSES, 0.1, reps=5000, block_size=10, method="R", bootstrap="circular", seed=0)
    peer.compute()
    ours = model_confidence_set(LOSSES, n_boot=5000, block=10)
    # Three standard errors of the difference of two proportions of 5,000.
    assert_allclose(ours, peer.pvalues["Pvalue"][ours.index], atol=0.03)
    assert ((ours > 0.02) & (ours < 0.98)).any()


def test_duplicates_share_a_pvalue_and_change_no_other():
    plain = model_confidence_set(LOSSES)
    doubled = model_confidence_set(pd.concat([LOSSES, LOSSES.add_suffix(" again")], axis=1))
    assert_array_equal(doubled, np.tile(plain, 2))
    assert model_confidence_set({"a": LOSSES["a"], "b": LOSSES["a"] + 1}).tolist() == [1, 0]
    assert model_confidence_set(np.zeros((50, 3))).tolist() == [1, 1, 1]


def test_each_series_is_judged_on_its_own_models_and_periods():
    tables = {
        model: pd.DataFrame({"full": losses, "gappy": losses, "fewer": losses, "empty": np.nan})
        for model, losses in LOSSES.items()
    }
    tables["a"] = tables["a"].drop(columns="fewer")
    tables["c"].loc[100:149, "gappy"] = np.nan
    with pytest.warns(jv.DataWarning, match="For 2 of 4 series"):
        pvalues = model_confidence_set(tables)
    assert_array_equal(pvalues.loc["full"], model_confidence_set(LOSSES))
    assert_array_equal(pvalues.loc["gappy"], model_confidence_set(LOSSES.drop(range(100, 150))))
    assert_array_equal(pvalues.loc["fewer"], [np.nan, *model_confidence_set(LOSSES.iloc[:, 1:])])
    assert pvalues.loc["empty"].isna().all()


def test_independent_normal_losses_give_tukeys_range_test():
    losses = np.random.default_rng(1).normal(size=(4, 20, 2000))
    ranges = np.ptp(losses.mean(axis=2), axis=0) * np.sqrt(2000) / losses.std(axis=(0, 2))
    smallest = confidence_set(losses, n_boot=4000, block=1).min(axis=0)
    assert_allclose(smallest, stats.studentized_range.sf(ranges, 4, np.inf), atol=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model_confidence_set(LOSSES["a"]), "at least two models"),
        (lambda: model_confidence_set({}), "at least two models"),
        (lambda: model_confidence_set(LOSSES, block=0), "block must be at least 1"),
        (lambda: diebold_mariano(LOSSES, LOSSES, horizon=0), "horizon must be at least 1"),
        (lambda: diebold_mariano(LOSSES, np.ones(3)), "loss_b has"),
    ],
)
def test_malformed_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_persistent_difference_of_losses_is_warned_of_and_tested_by_blocks():
    rng = np.random.default_rng(0)
    differences = lfilter([1], [1, -0.95], rng.standard_normal((1200, 300)), axis=0)
    with pytest.warns(jv.DataWarning, match="persistent"):
        found = jv.risk.diebold_mariano(differences, 0 * differences)
    by_blocks = jv.risk.diebold_mariano(differences, 0 * differences, blocks=6)["pvalue"]
    expected = ttest_1samp(differences.reshape(6, 200, 300).mean(axis=1), 0).pvalue
    np.testing.assert_allclose(by_blocks, expected)
    assert (by_blocks < 0.05).mean() < 0.08 < 0.5 < (found["pvalue"] < 0.05).mean()
