"""Kurtosis and the news-impact curve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from tests.univariate.examples import COMPONENT, EGARCH, GARCH, GJR, ragged_returns

RETURNS = ragged_returns()


def at(text, params):
    return jv.filter(RETURNS["whole"], f"zero+{text}", params)


@pytest.mark.parametrize(("nu", "alpha"), [(9.0, 0.1), (5.0, 0.19), (3.5, 0.1)])
def test_garch_kurtosis_equals_bollerslevs_formula(nu, alpha):
    shocks, square = 3 + 6 / (nu - 4), (alpha + 0.8) ** 2
    room = 1 - square - (shocks - 1) * alpha**2
    expected = shocks * (1 - square) / room if nu > 4 and room > 0 else np.inf
    fit = at("garch+t", GARCH | {"alpha[1]": alpha, "nu": nu})
    assert fit.unconditional_kurtosis == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "params"), [("egarch", EGARCH), ("cgarch", COMPONENT), ("gjr", GJR)]
)
def test_kurtosis_equals_that_of_a_long_simulation(text, params):
    returns = jv.simulate(f"zero+{text}", params, 500_000, 8, seed=1).returns.to_numpy()
    expected = stats.kurtosis(returns, axis=None, fisher=False)
    assert at(text, params).unconditional_kurtosis == pytest.approx(expected, rel=0.015)


def test_kurtosis_with_no_closed_form_is_nan():
    assert np.isnan(at("egarch+t", EGARCH | {"nu": 8}).unconditional_kurtosis)


def test_news_impact_follows_the_recursion():
    level = 0.1 / (1 - 0.03 - 0.075 - 0.8)
    expected = 0.1 + 0.8 * level + np.array([0.18 * 4, 0, 0.03]) * level
    assert_allclose(at("gjr", GJR).news_impact([-2, 0, 1]), expected, rtol=1e-12)


def test_an_integrated_model_has_its_curve_at_the_sample_variance():
    fit = jv.fit(RETURNS, "igarch")
    curve, level = fit.news_impact(), (fit.residuals**2).mean()
    assert list(curve.columns) == list(RETURNS.columns)
    slope = (curve.iloc[-1] - curve.iloc[50]) / 25
    assert_allclose(slope, fit.params["alpha[1]"] * level, rtol=1e-10)
