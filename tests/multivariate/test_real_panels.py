"""Late listings, gaps, duplicates, outliers and unusable series."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.multivariate.targets import FactorModel
from tests.multivariate.examples import RAGGED, SMALL, WIDE, fitted, least_eigenvalue, quietly
from tests.oracles import dcc

_NOISE = pd.Series(np.random.default_rng(0).normal(0, 0.01, len(WIDE)), WIDE.index)
_ROW = np.arange(len(WIDE))
UNUSABLE = {
    "constant": 0 * _NOISE,
    "too_short": _NOISE.where(_ROW > 660),
    "non_finite": _NOISE.where(_ROW != 9, np.inf),
    "ended": _NOISE.where(_ROW < 600),
    "levels": 50 * np.exp(_NOISE.cumsum()),
    "infrequent": _NOISE.where(_ROW % 5 == 4),
    "duplicate": -2 * RAGGED["s9"].where(_ROW > 100),
}


def test_unusable_series_are_listed_and_spoil_nothing():
    with pytest.warns(jv.JaxvolWarning) as caught:
        cov = jv.fit_covariance(RAGGED.assign(**UNUSABLE, empty=np.nan))
    kinds = cov.excluded.str.split(":").str[0].to_dict()
    assert kinds == {name: name for name in UNUSABLE} | {"empty": "too_short"}
    assert cov.covariance(3).equals(fitted("ragged").covariance(3))
    for name in UNUSABLE:
        assert any(f"left out of the covariance as {name!r}" in str(w.message) for w in caught)
        assert f"Excluded as {name}" in cov.summary()
        with pytest.raises(
            ValueError, match=f"no forecast for {name}. {name} is excluded as {name}"
        ):
            cov.portfolio({"s1": 0.5, name: 0.5})
    assert "repeats s9" in cov.excluded["duplicate"]
    assert cov.portfolio({"s1": 1, "ended": 0}).volatility() > 0


def test_too_few_usable_series_are_an_error_with_the_reasons():
    with quietly(), pytest.raises(ValueError, match=r"1 of 2 can be used\. b is constant"):
        jv.fit_covariance(pd.DataFrame({"a": _NOISE, "b": 0.0}))


def test_conditional_moments_are_the_textbooks():
    truth, z = dcc.sectors(5, count=2), np.array([[np.nan, 1.0, np.nan, -0.5, 2.0]]).T
    shocks, _ = FactorModel.of(truth).impute(z)
    out, seen = [0, 2], [1, 3, 4]
    slopes = np.linalg.solve(truth[np.ix_(seen, seen)], truth[np.ix_(seen, out)]).T
    mean, spread = z[:, 0].copy(), np.zeros((5, 5))
    mean[out] = slopes @ mean[seen]
    spread[np.ix_(out, out)] = truth[np.ix_(out, out)] - slopes @ truth[np.ix_(seen, out)]
    assert_allclose(
        shocks.weighted_sum(slice(1), np.ones(1)), np.outer(mean, mean) + spread, atol=1e-8
    )


@pytest.mark.parametrize("size", [2, 8, 120, 320])
@pytest.mark.parametrize("gaps", ["late", "holidays", "weekends"])
def test_missing_days_do_not_shrink_correlations(size, gaps):
    truth = dcc.sectors(size, 0.35, 0.35, count=max(min(size // 4, 3), 1))
    whole, _ = dcc.dcc_returns(truth, 1400, 0, 0, seed=size)
    returns, half = whole.copy(), size // 2
    rows = {"late": slice(1000), "holidays": slice(5, None, 8), "weekends": np.arange(1400) % 7 < 2}
    returns.iloc[rows[gaps], :half] = np.nan
    found = jv.fit_covariance(returns, "ewma", decay=0.995).correlation().to_numpy()
    expected = jv.fit_covariance(whole, "ewma", decay=0.995).correlation().to_numpy()
    for block in (np.s_[:half, :half], np.s_[:half, half:]):
        for kind in np.unique(truth[block]):
            assert abs((found - expected)[block][truth[block] == kind].mean()) < 0.035


def test_a_young_twin_keeps_its_correlation():
    returns = SMALL.assign(
        twin=(SMALL["s0"] + 0.001 * np.random.default_rng(1).normal(size=900))[600:]
    )
    assert jv.fit_covariance(returns).correlation().loc["twin", "s0"] > 0.98


@pytest.mark.parametrize("shrinkage", ["nonlinear", "linear"])
@pytest.mark.parametrize("model", ["dcc", "adcc", "ewma"])
def test_more_series_than_days(shrinkage, model):
    returns, _ = dcc.dcc_returns(dcc.sectors(150), 100, 0, 0, seed=3)
    returns.iloc[:30, ::3] = np.nan
    with quietly():
        cov = jv.fit_covariance(returns, model, shrinkage=shrinkage)
    assert least_eigenvalue(cov) > 0.02
    assert cov.correlation().to_numpy().mean() == pytest.approx(0.37, abs=0.08)


def test_without_shrinkage_too_few_days_are_warned_of():
    returns, _ = dcc.dcc_returns(dcc.sectors(80), 60, 0, 0, seed=3)
    with pytest.warns(jv.DataWarning, match="nearly singular"):
        assert least_eigenvalue(jv.fit_covariance(returns, shrinkage="none")) > 0


@pytest.mark.parametrize("columns", [[4], slice(None)], ids=["one series", "all series"])
@pytest.mark.parametrize("row", [300, -1])
def test_a_day_of_50_sigma_moves_few_correlations(columns, row):
    returns = WIDE.copy()
    returns.iloc[row, columns] = -0.5
    with quietly():
        cov, robust = jv.fit_covariance(returns), jv.fit_covariance(returns, margins="garch+t")
    assert cov.margins.flags["s4"].startswith("jump")
    assert_allclose(cov.params, fitted("wide").params, atol=0.02)
    assert least_eigenvalue(cov) > 0.1
    # Normal margins bend to such a day, and their other residuals with them.
    assert np.abs(robust.correlation() - fitted("wide").correlation()).max().max() < 0.12


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from([2, 8, 12]),
    st.floats(0, 0.5),
    st.sampled_from(["dcc", "adcc", "ewma"]),
    st.sampled_from(["nonlinear", "linear", "none"]),
)
def test_the_matrix_is_positive_definite_whatever_is_missing(seed, size, share, model, shrinkage):
    rng, returns = np.random.default_rng(seed), WIDE.iloc[:300, :size].copy()
    returns["near"] = returns["s0"] + rng.normal(0, 1e-6, 300)
    returns["sum"] = returns["s0"] + returns["s1"]
    listed = np.arange(300)[:, None] >= rng.integers(0, 200, size + 2)
    returns = returns.where(listed & (rng.random(returns.shape) > share))
    returns.iloc[-1] = WIDE.iloc[-1, 0]
    with quietly():
        cov = jv.fit_covariance(returns, model, shrinkage=shrinkage, likelihood="composite")
        matrix = cov.covariance(1 + seed % 20)
    assert matrix.equals(matrix.T)
    assert np.linalg.eigvalsh(dcc.normalised(matrix.to_numpy()))[0] > 0


def test_the_euro_rates(data_dir):
    with quietly():
        returns = jv.read_returns(data_dir / "universe_fx_ecb.csv.gz")
        cov = jv.fit_covariance(returns)
    assert {"CYP", "EEK", "RUB"} < set(cov.excluded.index)
    assert cov.correlation().loc["USD", "HKD"] > 0.98
    assert least_eigenvalue(cov) > 1e-4


def test_a_return_that_spans_a_gap_does_not_weaken_the_correlation():
    whole, _ = dcc.dcc_returns(dcc.sectors(2, 0.9, 0), 1400, 0, 0)
    returns = whole.assign(s1=whole["s1"].cumsum()[np.arange(1400) % 7 > 1].diff())
    cov = jv.fit_covariance(returns, "ccc")
    assert cov.correlation().iloc[0, 1] == pytest.approx(0.9, abs=0.02)
    with pytest.warns(jv.DataWarning, match="far fewer dates"):
        cov.covariance(70)


def test_weekly_series_are_left_out_even_in_a_majority_and_a_halted_one_is_not():
    returns = WIDE.iloc[:, :5].copy()
    returns.iloc[-40:-1, 0] = np.nan
    returns.iloc[_ROW % 5 < 4, 2:] = np.nan
    with quietly():
        assert list(jv.fit_covariance(returns).excluded.index) == ["s2", "s3", "s4"]
