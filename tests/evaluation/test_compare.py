"""`jv.compare`, against its parts called one by one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv

MODELS = ["garch+t", "window(10)", "ewma(0.94)", "constvar"]


@pytest.fixture(scope="module")
def comparison(returns):
    options = {"level": [0.01, 0.05], "method": ["model", "evt"], "benchmark": "ewma(0.94)"}
    return jv.compare(returns, MODELS, test_size=300, **options)


def qlike(fit):
    return (np.log(fit.volatility**2) + fit.std_residuals**2)[600:]


def test_the_tables_equal_those_of_a_fit_and_its_update(comparison, returns):
    fits = {text: jv.fit(returns[:600], text) for text in MODELS}
    losses = {text: qlike(fit.update(returns[600:])) for text, fit in fits.items()}
    for text, fit in fits.items():
        inside, outside = (
            t.xs(text, level="model") for t in (comparison.in_sample, comparison.out_of_sample)
        )
        assert_allclose(inside["bic"], fit.bic)
        assert_allclose(inside[fit.diagnostics().columns], fit.diagnostics())
        assert_allclose(outside["qlike"], losses[text].mean())
        expected = jv.risk.diebold_mariano(losses[text], losses["ewma(0.94)"])
        assert_allclose(outside[["dm", "dm_pvalue"]], expected[["statistic", "pvalue"]])

        updated = fit.update(returns[600:])
        var, es = updated.value_at_risk(0.05, "evt"), updated.expected_shortfall(0.05, "evt")
        for sample, rows in (("in", slice(600)), ("out", slice(600, None))):
            expected = jv.backtest(returns[rows], var, 0.05, es).select_dtypes("number")
            found = comparison.backtests.xs((text, sample, "evt", 0.05), level=[1, 2, 3, 4])
            assert_allclose(found[expected.columns], expected)


def test_the_ranking_follows_the_losses_and_the_backtests(comparison):
    scores = comparison.out_of_sample
    assert_allclose(scores["rank"], scores["qlike"].groupby("series").rank())
    assert_allclose(
        comparison.ranking["mean_rank"], scores["rank"].groupby("model").mean().sort_values()
    )
    assert (comparison.ranking.index[0], comparison.ranking["best"].sum()) == ("garch+t", 1)
    assert scores.loc[scores["rank"] == 1, "in_mcs"].all()
    tests = comparison.backtests.xs("out", level="sample")[
        ["kupiec_pvalue", "christoffersen_pvalue"]
    ]
    passed = (tests.min(axis=1) >= 0.05).groupby(["series", "model"]).all()
    assert scores["passed"].to_dict() == passed.to_dict()
    for name, best in comparison.best.items():
        assert best == scores.loc[name].sort_values(["passed", "rank"], ascending=[0, 1]).index[0]
    assert len(comparison.backtests.loc[("a", "garch+t", "out")]) == 4


def test_refits_equal_rolling(returns):
    options = {"window": 500, "refit_every": 5, "test_size": 40}
    comparison = jv.compare(returns["a"], ["garch+t", "taylor"], **options)
    expected = jv.rolling(returns["a"], "garch+t", **options)
    assert comparison.forecasts["garch+t"].volatility.equals(expected.volatility)
    assert comparison.in_sample["nobs"].to_dict() == {"garch+t": 500, "taylor": 500}
    assert comparison.best in comparison.fits


def test_every_model_is_scored_on_the_same_days_of_each_series(returns):
    table = returns.assign(short=returns["a"][:90], thin=returns["a"][:125])
    table.iloc[-50:, 0] = table.iloc[:70, 1] = table.iloc[850, 2] = np.nan
    with pytest.warns(jv.ConvergenceWarning, match=r"2 of 5 series \(short, thin\)"):
        comparison = jv.compare(table, ["ar(3)+garch", "ewma(0.94)"], test_size=100, bds=False)
    nobs = comparison.in_sample["nobs"].unstack()
    assert ((table.count() - 103)[:3] == nobs[:3].T).all(axis=None)
    assert comparison.out_of_sample["nobs"].tolist() == [100] * 6 + [0, 0, 0, 100]
    assert comparison.forecasts["ewma(0.94)"].volatility["c"].last_valid_index() == table.index[-51]
    assert pd.isna(comparison.best["short"])
    assert comparison.ranking["series"].to_dict() == {"ar(3)+garch": 3, "ewma(0.94)": 4}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"test_size": 900}, "leaves none of the 900 rows"),
        ({"test_size": 100, "benchmark": "egarch"}, "not among the models"),
        ({"test_size": 100, "loss": "mse"}, "loss must be one of"),
        ({"test_size": 100, "level": []}, "at least one value"),
    ],
)
def test_malformed_calls_are_explained(returns, arguments, message):
    with pytest.raises(ValueError, match=message):
        jv.compare(returns, MODELS, **arguments)
