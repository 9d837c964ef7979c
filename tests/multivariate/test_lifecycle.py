"""Updating, saving, drawing, and use inside other libraries."""

import inspect
import runpy
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.multivariate.examples import RAGGED, SMALL, WEIGHTS, WIDE, fitted, quietly
from tests.oracles import dcc


def test_an_update_carries_the_recursion_on():
    cov = jv.fit_covariance(SMALL.iloc[:800], shrinkage="none")
    later = cov.update(SMALL.iloc[800:850]).update(SMALL.iloc[850:])
    z = later.margins.std_residuals.to_numpy()
    z = z / np.sqrt(np.mean(z[:800] ** 2, axis=0))
    path = dcc.q_path(z, z[:800].T @ z[:800] / 800, *cov.params)
    assert_allclose(later.correlation(), dcc.normalised(path[-1]), atol=1e-10)
    assert_allclose(later.covariance(5, at=SMALL.index[799]), cov.covariance(5))
    assert_allclose(later.refit().params, fitted(shrinkage="none").params, atol=1e-4)


def test_a_revision_undoes_a_bad_row():
    cov, rows = jv.fit_covariance(RAGGED.iloc[:680]), RAGGED.iloc[680:]
    with pytest.warns(jv.RevisionWarning):
        mended = cov.update(rows.assign(s1=-rows["s1"])).update(rows, revise=True)
    assert list(mended.revisions.index) == ["s1"]
    assert_allclose(mended.covariance(), cov.update(rows, revise=True).covariance(), rtol=1e-12)


def test_series_end_resume_and_join():
    cov, rest = jv.fit_covariance(WIDE.iloc[:650, :11], "adcc"), WIDE.iloc[650:, :10]
    with pytest.warns(jv.DataWarning, match="'ended'") as caught:
        ended = cov.update(rest)
    assert "left out of the covariance" in str(caught[-1].message)
    assert list(ended.excluded.index) == ["s10"]
    assert "s10" in ended.covariance(at=WIDE.index[649])
    with quietly():
        whole = ended.update(WIDE, revise=True)
    assert whole.excluded.empty
    assert_allclose(whole.params, cov.params, atol=1e-3)
    assert_allclose(whole.correlation(), fitted("wide", model="adcc").correlation(), atol=0.04)


@pytest.mark.parametrize("settings", [{}, {"model": "adcc", "dist": "t"}, {"model": "ewma"}])
def test_a_saved_model_is_whole(settings, tmp_path):
    with quietly():
        returns = RAGGED.assign(twin=RAGGED["s9"].iloc[5:], flat=0.0)
        cov = jv.fit_covariance(returns.iloc[:-20], **settings).update(returns.iloc[-20:-10])
        cov.save(tmp_path / "cov")
        loaded = jv.load(tmp_path / "cov")
        assert loaded.summary() == cov.summary()
        assert loaded.excluded.equals(cov.excluded)
        after = [each.update(returns.iloc[-10:]) for each in (loaded, cov)]
    assert_allclose(after[0].covariance(5), after[1].covariance(5), rtol=1e-12)


def test_files_that_are_damaged_newer_or_of_the_other_kind(tmp_path):
    from jaxvol.multivariate.storage import load_covariance
    from jaxvol.univariate.storage import load_fit

    fitted().save(path := tmp_path / "cov")
    with pytest.raises(ValueError, match="is a saved jaxvol covariance, not a saved jaxvol fit"):
        load_fit(path, None)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "newer", "w") as new:
        new.writestr(
            "header.json", old.read("header.json").replace(b'"version": 1', b'"version": 9', 1)
        )
    with pytest.raises(ValueError, match="format version 9, from a newer jaxvol"):
        jv.load(tmp_path / "newer")
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(ValueError, match="cut short or damaged"):
        jv.load(path)
    fitted().margins.save(path)
    with pytest.raises(ValueError, match=r"Give a file from Covariance\.save"):
        load_covariance(path)


def test_the_figures_show_the_results():
    from matplotlib import pyplot

    cov = fitted("wide")
    line = cov.plot(series=["s0", "s4"]).axes[0].lines[0]
    assert_allclose(line.get_ydata(), cov.correlation_history(["s0", "s4"]))
    panel = cov.plot("heatmap").axes[0]
    names = [label.get_text() for label in panel.get_xticklabels()]
    assert_allclose(panel.images[0].get_array(), cov.correlation().loc[names, names], atol=1e-12)
    sectors = np.array([int(name[1:]) % 4 for name in names])
    assert np.count_nonzero(np.diff(sectors)) <= 4
    bars = cov.portfolio(WEIGHTS).plot().axes[0].patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(100)
    past = jv.rolling_portfolio(SMALL, WEIGHTS, 800, 100)
    assert_allclose(past.plot(0.05).axes[0].lines[1].get_ydata(), 100 * past.value_at_risk(0.05))
    pyplot.close("all")


def test_the_estimator_inside_skfolio():
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    prior = EmpiricalPrior(covariance_estimator=jv.CovarianceEstimator(horizon=5))
    optimiser = MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)
    assert_allclose(optimiser.fit(WIDE).weights_, fitted("wide").minimum_variance(5), atol=1e-4)


def test_the_estimator_keeps_the_columns_and_clones():
    from sklearn.base import clone

    estimator = clone(jv.CovarianceEstimator().set_params(model="ccc"))
    with quietly():
        estimator.fit(pd.concat([0 * SMALL["s0"].rename("flat"), SMALL], axis=1))
    assert np.isnan(estimator.covariance_[0]).all()
    assert_allclose(estimator.covariance_[1:, 1:], fitted(model="ccc").covariance())
    assert list(estimator.feature_names_in_) == ["flat", *SMALL]


@pytest.fixture
def estimator_without_skfolio(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfolio.moments", None)
    return runpy.run_path(inspect.getfile(jv.CovarianceEstimator))["CovarianceEstimator"]


def test_a_grid_search_scores_the_estimator_without_skfolio(estimator_without_skfolio):
    from sklearn.covariance import empirical_covariance, log_likelihood
    from sklearn.model_selection import GridSearchCV

    rows = np.arange(len(SMALL))
    train, test = SMALL[:-100], SMALL[-100:]
    search = GridSearchCV(
        estimator_without_skfolio("ccc"), {"horizon": [1, 5]}, cv=[(rows[:-100], rows[-100:])]
    )
    scores = search.fit(SMALL).cv_results_["mean_test_score"]
    one = estimator_without_skfolio("ccc", horizon=5).fit(train)
    products = empirical_covariance(test - one.location_, assume_centered=True)
    assert scores[1] == pytest.approx(log_likelihood(products, np.linalg.inv(one.covariance_)))


def test_the_score_leaves_out_missing_values_and_refuses_other_columns():
    from scipy.stats import norm

    estimator = jv.CovarianceEstimator("ccc").fit(SMALL)
    first_alone = SMALL[["s0"]].reindex(columns=SMALL.columns)
    density = norm(estimator.location_[0], np.sqrt(estimator.covariance_[0, 0]))
    assert estimator.score(first_alone) == pytest.approx(density.logpdf(SMALL["s0"]).mean())
    with pytest.raises(ValueError, match="columns that were fitted"):
        estimator.score(SMALL.iloc[:, ::-1])


def test_the_estimator_forgets_its_names_when_refitted_on_an_array():
    estimator = jv.CovarianceEstimator("ccc").fit(SMALL)
    assert not hasattr(estimator.fit(SMALL.to_numpy()), "feature_names_in_")
