"""Every result for each series has a length, names, `[name]`, flags and a notebook table."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.checks import garch_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")

NAMES = ["A", "<B>", "C"]
RETURNS = pd.DataFrame(
    {name: garch_series(seed, 600) for seed, name in enumerate(NAMES)},
    pd.bdate_range("2020", periods=600),
)
RETURNS["A"] = np.random.default_rng(0).normal(size=600)  # Another model suits it best.
RETURNS.iloc[:70, 1] = np.nan
RETURNS.iloc[300, 2] = -90.0
OWN_X = {"own": RETURNS.abs().shift().fillna(0.0)}
NEXT_X = {"own": pd.DataFrame([[1.0, 2.0, 3.0]] * 2, columns=NAMES)}
REFITS = {"window": 400, "refit_every": 50}

# How each result is made, and some numbers of its own.
RESULTS = {
    "fit": (lambda: jv.fit(RETURNS), lambda x: x.conf_int()),
    "rolling": (lambda: jv.rolling(RETURNS, **REFITS), lambda x: x.params),
    "rolling var": (lambda: result("rolling"), lambda x: x.value_at_risk().T),
    "forecast": (lambda: result("fit").forecast(3).cumulative, lambda x: x.value_at_risk()),
    "own x": (lambda: jv.fit(RETURNS, x=OWN_X).forecast(2, x=NEXT_X), lambda x: x.quantile(0.1)),
    "selection": (lambda: jv.select(RETURNS, ["garch", "constvar"]), lambda x: x.table),
    "best forecast": (lambda: result("selection").forecast(2), lambda x: x.quantile(0.1)),
    "bootstrap": (lambda: result("fit").bootstrap(5), lambda x: x.forecast_interval(2).lower),
    "tail": (lambda: jv.risk.fit_tail(-RETURNS), lambda x: x.std_errors()),
    "qar": (lambda: jv.qar.fit(RETURNS), lambda x: x.conf_int()),
    "har": (lambda: jv.realised.har(RETURNS**2), lambda x: x.pvalues(bandwidth=2)),
    "har forecast": (lambda: result("har").forecast(3), lambda x: x.variance),
    "rolling har": (lambda: jv.realised.rolling_har(RETURNS**2, **REFITS), lambda x: x.params),
    "rolling har variance": (lambda: result("rolling har"), lambda x: x.variance.T),
}


@cache
def result(kind):
    return RESULTS[kind][0]()


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_is_a_collection_of_its_series(kind):
    whole, numbers = result(kind), RESULTS[kind][1]
    assert (len(whole), list(whole)) == (3, NAMES)
    assert "jump" in whole.flags["C"]
    for name in NAMES:
        one = whole[name]
        assert_allclose(numbers(one), numbers(whole).loc[name], rtol=1e-12)
        assert (one.flags, one.flag_details) == (whole.flags[name], whole.flag_details[name])
    some = whole[["C", "A"]]
    assert list(some) == ["C", "A"]
    assert_allclose(numbers(some), numbers(whole).loc[["C", "A"]], rtol=1e-12)
    with pytest.raises(KeyError, match="no series 'D'"):
        whole["D"]


@pytest.mark.parametrize("kind", RESULTS)
def test_a_notebook_shows_a_table(kind):
    for shown in (result(kind), result(kind)["<B>"]):
        assert "<table" in shown._repr_html_()
        assert "&lt;B&gt;" in shown._repr_html_()
    assert "jump" in result(kind)._repr_html_()


def test_a_quantile_fit_has_a_summary():
    fit = result("qar")
    assert "tau = 0.5" in fit.summary()
    assert f"{fit['A'].params.iloc[0, 0]:.5g}" in fit["A"].summary("iid")
    assert "Flagged 'jump'" in fit["C"].summary()


def test_a_comparison_is_a_collection_of_its_series():
    def compared(returns):
        return jv.compare(returns, ["garch", "constvar"], test_size=100, bds=False, n_boot=50)

    whole = compared(RETURNS)
    assert (len(whole), list(whole)) == (3, NAMES)
    assert "jump" in whole.flag_details["C", "garch"]
    for key in ("<B>", ["C", "A"]):
        taken, alone = whole[key], compared(RETURNS[key])
        for name in ("ranking", "in_sample", "out_of_sample", "backtests", "flags"):
            pd.testing.assert_frame_equal(getattr(taken, name), getattr(alone, name))
        assert np.all(taken.best == alone.best)
        assert_allclose(taken.forecast(2).volatility, alone.forecast(2).volatility)
    for shown in (whole, whole["<B>"]):
        assert "mean_rank" in shown._repr_html_()
        assert "&lt;B&gt;" in shown._repr_html_()
    assert "jump" in whole._repr_html_()
