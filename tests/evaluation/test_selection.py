"""Selection and likelihood-ratio tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from tests.univariate.examples import GARCH, GJR, ragged_returns

RETURNS = ragged_returns()


def test_each_series_gets_its_own_model_from_a_grid():
    truths = {"garch+normal": GARCH, "gjr+normal": GJR, "gjr+t": GJR | {"nu": 5}}
    returns = pd.DataFrame(
        {
            text: jv.simulate(text, {"mu": 0} | p, 5000, seed=3).returns[0]
            for text, p in truths.items()
        }
    )
    selection = jv.select(returns, {"variance": ["garch", "gjr"], "distribution": ["normal", "t"]})
    assert list(selection.best) == list(truths)
    assert_allclose(selection.table["garch+t"], jv.fit(returns, "garch+t").bic)


def test_candidates_share_a_sample():
    selection = jv.select(RETURNS, ["const", jv.Model(mean=jv.ARMA(3))], "aic")
    for fit in selection.fits.values():
        assert list(fit.nobs) == list(RETURNS.count() - 3)
    alone = jv.fit(RETURNS["gappy"].dropna()[3:])
    assert selection.table.loc["gappy", "const"] == alone.aic
    assert jv.lr_test(*selection.fits.values())["df"].eq(3).all()


def test_a_series_that_nothing_fits_gets_one_warning_and_no_winner():
    with pytest.warns(jv.ConvergenceWarning, match="1 of 4 series") as caught:
        selection = jv.select(RETURNS.assign(flat=0.0), ["garch", "gjr"])
    assert len([each for each in caught if each.category is not jv.FlagWarning]) == 1
    assert list(selection.best.isna()) == [False, False, False, True]


def test_an_interior_null_is_rejected_at_the_nominal_rate():
    returns = jv.simulate("zero+garch", GARCH, 2000, 1000, seed=4).returns
    null, larger = jv.fit(returns, "zero+garch"), jv.fit(returns, "garch")
    test = jv.lr_test(null, larger)
    assert_allclose(test["pvalue"], stats.chi2.sf(2 * (larger.loglik - null.loglik), 1), atol=1e-4)
    assert 0.03 < (test["pvalue"] < 0.05).mean() < 0.07


def test_t_against_normal_takes_the_half_and_half_mixture():
    y = jv.simulate("zero+garch+t", GARCH | {"nu": 20}, 1000, seed=6).returns[0]
    test = jv.lr_test(jv.fit(y), jv.fit(y, "t"))
    assert test["statistic"] > 0
    assert test["pvalue"] == pytest.approx(stats.chi2.sf(test["statistic"], 1) / 2)


def test_a_mixture_gets_no_chi_square_p_value():
    with pytest.warns(jv.JaxvolWarning, match="not identified"):
        test = jv.lr_test(jv.fit(RETURNS), jv.fit(RETURNS, "nmix(2)"))
    assert (test["statistic"] > 0).all()
    assert np.isnan(test["pvalue"]).all()


@pytest.mark.parametrize(
    ("null", "larger", "message"),
    [("gjr", "garch", "smaller model first"), ("const", "ar(1)", "do not score the same returns")],
)
def test_an_invalid_comparison_is_refused(null, larger, message):
    with pytest.raises(ValueError, match=message):
        jv.lr_test(jv.fit(RETURNS, null), jv.fit(RETURNS, larger))
