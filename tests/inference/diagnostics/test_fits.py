"""Diagnostics, correlations and QQ data as a fit gives them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.stattools import acf, pacf

import jaxvol as jv
from jaxvol._util import ragged
from tests.oracles.diagnostics import peer_tests, unit_t, with_permutation_pvalues
from tests.univariate.examples import ragged_returns

GOOD, BAD = ["whole", "late", "gappy"], ["empty", "flat"]


@pytest.fixture(scope="module")
def fit():
    returns = ragged_returns().assign(empty=np.nan, flat=1.0)
    with pytest.warns(Warning, match="empty|flat"):
        return jv.fit(returns[["whole", "empty", "flat", "late", "gappy"]], "ar(1)+garch+t")


@pytest.fixture(autouse=True, params=[600, 100_000], ids=["a chunk a series", "one chunk"])
def chunk_size(request, monkeypatch):
    monkeypatch.setattr(ragged, "_CELLS_IN_CACHE", request.param)


def residuals_and_dist(fit, name):
    return fit.std_residuals[name].dropna().to_numpy(), unit_t(fit.params.loc[name, "nu"])


def test_each_series_is_tested_against_its_own_distribution(fit):
    found = fit.diagnostics(lags=5)
    rows = [peer_tests(*residuals_and_dist(fit, name), 5, True, model_df=1) for name in GOOD]
    expected = with_permutation_pvalues(pd.DataFrame(rows, GOOD), found.loc[GOOD])
    pd.testing.assert_frame_equal(found.loc[GOOD], expected, rtol=1e-9, atol=0)
    assert found.loc[BAD].drop(columns="nobs").isna().all(axis=None)


def test_one_series_loses_the_series_axis(fit):
    alone = fit["gappy"]
    pd.testing.assert_series_equal(alone.diagnostics(), fit.diagnostics().loc["gappy"], rtol=1e-10)
    pd.testing.assert_series_equal(alone.pacf(), fit.pacf().loc["gappy"], rtol=1e-10)


def test_bds_can_be_left_out(fit):
    whole = fit.diagnostics()
    others = whole.drop(columns=whole.filter(like="bds").columns)
    pd.testing.assert_frame_equal(fit.diagnostics(bds=False), others)


@pytest.mark.parametrize(
    ("of", "transform"), [("residuals", np.array), ("squares", np.square), ("absolute", np.abs)]
)
def test_correlations_equal_statsmodels(fit, of, transform):
    plain, partial = fit.acf(15, of=of), fit.pacf(15, of=of)
    assert plain.columns.tolist() == partial.columns.tolist() == list(range(1, 16))
    for name in GOOD:
        x = transform(residuals_and_dist(fit, name)[0])
        assert_allclose(plain.loc[name], acf(x, nlags=15)[1:], rtol=0, atol=1e-13)
        assert_allclose(partial.loc[name], pacf(x, 15, method="ywm")[1:], rtol=0, atol=1e-13)
    assert plain.loc[BAD].isna().all(axis=None)
    assert partial.loc[BAD].isna().all(axis=None)


def test_lags_beyond_a_series_are_nan(fit):
    reached = fit.nobs[GOOD].clip(upper=501) - 1
    for curve in (fit.acf(500), fit.pacf(500)):
        assert_array_equal(curve.loc[GOOD].count(axis=1), reached)


def test_qq_of_one_series_has_every_residual(fit):
    z, dist = residuals_and_dist(fit, "gappy")
    theoretical, sample = fit["gappy"].qq()
    assert_array_equal(sample, np.sort(z))
    assert_allclose(theoretical, dist.ppf((np.arange(len(z)) + 0.5) / len(z)), atol=1e-10)
    assert fit["empty"].qq().sample.empty


@pytest.mark.parametrize(("points", "size"), [(None, 100), (1, 1), (1_000, 1_000)])
def test_qq_of_a_batch_shares_its_probabilities(fit, points, size):
    theoretical, sample = fit.qq(points)
    assert theoretical.shape == sample.shape == (5, size)
    for name in GOOD:
        z, dist = residuals_and_dist(fit, name)
        assert_allclose(sample.loc[name], np.quantile(z, sample.columns, method="hazen"))
        assert_allclose(theoretical.loc[name], dist.ppf(sample.columns), atol=1e-10)
    assert sample.loc[BAD].isna().all(axis=None)


@pytest.mark.parametrize(
    ("method", "options", "error", "message"),
    [
        ("diagnostics", {"lags": 0}, ValueError, "lags must be at least 1"),
        ("diagnostics", {"bds": "no"}, TypeError, "bds must be True or False"),
        ("acf", {"lags": 2.5}, TypeError, "lags must be a whole number"),
        ("pacf", {"of": "squared"}, ValueError, "of must be .* Did you mean 'squares'"),
        ("qq", {"points": 0}, ValueError, "points must be at least 1"),
    ],
)
def test_bad_arguments_are_named(fit, method, options, error, message):
    with pytest.raises(error, match=message):
        getattr(fit, method)(**options)
