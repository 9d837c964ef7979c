"""Standard errors and flags where the usual asymptotics fail."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import gennorm

import jaxvol as jv
from jaxvol.warnings import muted
from tests.oracles.returns import garch


def flagged(fit, name):
    return fit.flags.str.contains(name)


@pytest.mark.filterwarnings("ignore:.*flagged 'jump'")
def test_without_arch_beta_is_flagged_and_has_no_pvalue():
    with pytest.warns(jv.FlagWarning, match="no_arch"):
        fit = jv.fit(garch("t5", 0, 0, 1000, 200, seed=0), "garch+t")
    assert flagged(fit, "no_arch").mean() > 0.96
    assert (fit.pvalues()["beta[1]"] < 0.05).mean() < 0.04
    assert fit.pvalues()["nu"].notna().all()
    assert not flagged(
        jv.fit(garch("t5", 0.08, 0.9, 2000, 100, seed=0), "garch+t"), "no_arch"
    ).any()


def test_cancelling_roots_are_flagged_and_distinct_ones_are_not():
    noise = garch("normal", 0.08, 0.9, 1000, 100, seed=0)
    with pytest.warns(jv.FlagWarning, match="cancelling_roots"):
        fit = jv.fit(noise, "arma(1,1)+garch")
    assert flagged(fit, "cancelling_roots").mean() > 0.96
    assert (fit.pvalues()["ar[1]"] < 0.05).mean() < 0.04
    distinct = jv.fit(lfilter([1, -0.2], [1, -0.6], noise, axis=0), "arma(1,1)+garch")
    assert not flagged(distinct, "cancelling_roots").any()


def test_an_overdifferenced_series_is_non_invertible():
    differences = np.diff(garch("normal", 0, 0, 1000, 10, seed=0), axis=0)
    with pytest.warns(jv.FlagWarning, match="non_invertible"):
        assert flagged(jv.fit(differences, "zero+arma(0,1)+constvar"), "non_invertible").any()


def test_a_zero_coefficient_is_rejected_at_its_level_under_a_peaked_ged():
    y, variance = gennorm(1.1).rvs((1000, 600), random_state=0) / gennorm(1.1).std(), 1.0
    for row in y:
        row *= np.sqrt(variance)
        variance = 0.02 + 0.08 * row**2 + 0.9 * variance
    with pytest.warns(jv.FlagWarning, match="cusp"):
        pvalues = jv.fit(y, "ar(1)+garch+ged").pvalues()["ar[1]"]
    assert pvalues.notna().all()
    assert 0.025 < (pvalues < 0.05).mean() < 0.08
    assert (pvalues < 0.001).mean() <= 0.005


@pytest.mark.parametrize(("errors", "model"), [("normal", "garch"), ("t5", "garch+t")])
def test_a_one_day_dummy_with_no_effect_is_seldom_significant(errors, model):
    y, x = garch(errors, 0.08, 0.9, 800, 500, seed=3), np.eye(800)[300]
    with muted():
        fit, in_variance = jv.fit(y, model, x=x), jv.fit(y[:, :5], model, variance_x=x)
    assert 0.025 < (fit.pvalues()["x0"] < 0.05).mean() < 0.08
    assert (
        in_variance.missing_errors()[in_variance.converged]
        .str.contains("too few observations")
        .all()
    )


def test_intervals_cover_an_imprecise_beta():
    intervals = jv.fit(garch("normal", 0.1, 0.8, 500, 600, seed=0)).conf_int().dropna()
    for name, true in {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}.items():
        lower, upper = intervals.xs(name, level=1).to_numpy().T
        assert 0.91 < np.mean((lower <= true) & (true <= upper)) < 0.99


def test_fixed_values_and_unfitted_series_are_reasons():
    table = pd.DataFrame({"a": garch("normal", 0.1, 0.8, 2000, 1, seed=0)[:, 0], "flat": 1.0})
    with muted():
        fit = jv.fit(table, "garch+t", fixed={"mu": 0})
    assert fit.missing_errors()["a"].startswith("mu: fixed")
    assert fit.to_frame()["missing_errors"]["flat"] == "all: not fitted"
    assert "No standard errors for mu: fixed" in fit["a"].summary()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ar(1)+gjr+ged", "aparch+t", "cgarch+t", "garch+gbt"])
def test_every_missing_error_of_real_stocks_has_its_reason(data_dir, model):
    with muted():
        returns = jv.read_returns(data_dir / "universe_nyse_2008_2017.csv.gz").iloc[:, ::60]
        table = jv.fit(returns, model).to_frame()
    missing = table.filter(like="_se").isna()
    assert missing.any(axis=None)
    for name, row in missing.iterrows():
        reasons = table["missing_errors"][name]
        assert bool(reasons) == row.any()
        assert reasons.startswith("all") or all(x[:-3] in reasons for x in row.index[row])


def test_leverage_is_seldom_found_in_short_symmetric_series():
    with muted():
        pvalues = jv.fit(garch("normal", 0.05, 0.945, 500, 800, seed=0), "gjr").pvalues()[
            "gamma[1]"
        ]
    assert 0.02 < (pvalues.dropna() < 0.05).mean() < 0.08
