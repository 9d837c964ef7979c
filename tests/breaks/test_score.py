"""The default test of a break, on returns from an independent generator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.warnings import muted
from tests.oracles.returns import garch

G = garch("normal", 0.08, 0.9, 2500, 400, seed=0)


def with_scales(returns, *scales):
    return returns * np.repeat(scales, len(returns) // len(scales))[:, None]


def test_the_statistic_follows_from_the_scores_written_out():
    y = G[:, 0]
    fit = jv.fit(y, "garch+t")
    nu, z, h = fit.params["nu"], fit.std_residuals, fit.volatility**2
    scores = ((nu + 1) * z**2 / (nu - 2 + z**2) - 1) / h
    path = (scores - scores.mean()).cumsum() / (scores.std(ddof=0) * np.sqrt(len(y)))
    assert_allclose(jv.breaks.cusum_path(y), path, atol=1e-4)
    assert jv.breaks.cusum(y)["statistic"] == pytest.approx(path.abs().max(), abs=1e-4)


def test_it_keeps_its_size_and_icss_finds_few_false_breaks():
    assert 0.02 < (jv.breaks.cusum(G)["pvalue"] < 0.05).mean() < 0.08
    assert len(jv.breaks.icss(G)) < 0.15 * G.shape[1]


def test_it_finds_a_doubled_variance():
    assert (jv.breaks.cusum(with_scales(G, 1, 2**0.5))["pvalue"] < 0.05).mean() > 0.7


@pytest.mark.parametrize("scale", [10, 100, 0.1])
def test_it_finds_and_dates_a_break_that_the_fit_absorbs(scale):
    with muted():
        found = jv.breaks.cusum(with_scales(G[:, :20], 1, scale))
    assert (found["pvalue"] < 0.01).all()
    assert (found["location"] - 1249).abs().median() <= 2


def test_icss_dates_a_rise_and_a_fall():
    found = jv.breaks.icss(with_scales(garch("t5", 0.2, 0.4, 3000, 10, seed=1), 1, 3, 1.2))
    for date in (999, 1999):
        assert found[(found["location"] - date).abs() < 40]["series"].nunique() >= 9
    assert len(found) <= 23


def test_a_thin_series_is_dated_on_its_own_calendar():
    y = with_scales(G[:, :1], 1, 5)[:, 0] * (np.random.default_rng(0).random(2500) < 0.4)
    with pytest.warns(jv.FlagWarning, match="zero_returns"):
        found = jv.breaks.icss(y).nsmallest(1, "pvalue").iloc[0]
    assert abs(found["location"] - 1249) < 30
    assert found["variance_after"] > 10 * found["variance_before"]


def test_kl_warns_of_persistent_volatility_alone():
    with pytest.warns(jv.DataWarning, match="persistent.*method='score'"):
        jv.breaks.cusum(G[:, 0], "kl")
    assert jv.breaks.cusum(garch("normal", 0.3, 0, 2500, 20, seed=0), "kl")["pvalue"].notna().all()


@pytest.mark.parametrize("test", [jv.breaks.cusum, jv.breaks.icss])
@pytest.mark.parametrize("option", [{"lags": 8}, {"n_boot": 99}, {"pvalue": "asymptotic"}])
def test_an_option_of_kl_needs_that_method(test, option):
    with pytest.raises(ValueError, match="give method='kl'"):
        test(G, **option)
