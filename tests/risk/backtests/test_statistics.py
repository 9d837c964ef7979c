"""Backtest statistics against published figures, SciPy and plain loops, and their size."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol.risk import coverage, kupiec_range
from jaxvol.risk.backtests.api import backtest_table

DISTRIBUTION = stats.t(5, scale=np.sqrt(3 / 5))


def true_forecasts(days, count, level, seed=0):
    """Return the returns, VaR and ES of a GARCH(1,1) with t errors, as series x time."""
    innovations = DISTRIBUTION.rvs((count, days), random_state=seed)
    variance = np.ones_like(innovations)
    for t in range(1, days):
        variance[:, t] = 0.02 + (0.08 * innovations[:, t - 1] ** 2 + 0.9) * variance[:, t - 1]
    quantile, volatility = DISTRIBUTION.ppf(level), np.sqrt(variance)
    shortfall = DISTRIBUTION.expect(ub=quantile, conditional=True)
    return innovations * volatility, quantile * volatility, shortfall * volatility


def plain_statistics(returns, var, level):
    hits = (returns < var).astype(int)
    kupiec = 2 * (
        stats.bernoulli.logpmf(hits, hits.mean()).sum() - stats.bernoulli.logpmf(hits, level).sum()
    )
    pairs, before, after = Counter(pairwise(hits)), Counter(hits[:-1]), Counter(hits[1:])
    days = len(hits) - 1
    markov = 2 * sum(n * np.log(n * days / (before[i] * after[j])) for (i, j), n in pairs.items())
    design = np.array([[1, var[t], *hits[t - 4 : t]] for t in range(4, len(hits))])
    fitted = design @ np.linalg.lstsq(design, hits[4:] - level)[0]
    return {
        "violations": hits.sum(),
        "kupiec": kupiec,
        "kupiec_pvalue": stats.chi2.sf(kupiec, 1),
        "independence": markov,
        "independence_pvalue": stats.chi2.sf(markov, 1),
        "christoffersen_pvalue": stats.chi2.sf(kupiec + markov, 2),
        "dq": fitted @ fitted / (level * (1 - level)),
        "quantile_loss": np.maximum(level * (returns - var), (level - 1) * (returns - var)).mean(),
        "mean_var": var.mean(),
    }


@pytest.mark.parametrize("constant_var", [False, True])
@pytest.mark.parametrize(("days", "level"), [(25, 0.3), (25, 0.9), (100, 0.01), (400, 0.05)])
def test_statistics_match_a_plain_loop(days, level, constant_var):
    returns, var, _ = true_forecasts(days, 30, level)
    if constant_var:
        var = np.full_like(var, DISTRIBUTION.ppf(level))
    rng = np.random.default_rng(1)
    for values in (returns, var):
        values[rng.random(values.shape) < 0.05] = np.nan
    table = backtest_table(returns, var, level, pvalue="asymptotic")
    for i, known in enumerate(~np.isnan(returns + var)):
        for name, value in plain_statistics(returns[i, known], var[i, known], level).items():
            # Near 0 the chi-square p-value moves with the root of the statistic's rounding error.
            tolerance = 1e-6 if name.endswith("pvalue") else 1e-10
            assert table[name][i] == pytest.approx(value, rel=1e-9, abs=tolerance), name


def test_kupiecs_published_ranges():
    assert [kupiec_range(n, 0.05) for n in (100, 400, 800)] == [(2, 9), (13, 29), (29, 52)]
    assert [kupiec_range(n, 0.01) for n in (100, 400, 800)] == [(0, 3), (1, 8), (4, 14)]


@pytest.mark.parametrize("pvalue", ["exact", "asymptotic"])
def test_the_basel_zones_and_the_range_follow_the_count(pvalue):
    returns = np.where(np.arange(250)[:, None] < np.arange(12), -3.0, 1.0)
    table = jv.backtest(returns, -2.0, 0.01, pvalue=pvalue)
    ends = table.loc[0, ["kupiec_low", "kupiec_high"]]
    assert tuple(ends) == kupiec_range(250, 0.01, pvalue=pvalue)
    assert table["traffic_light"].tolist() == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 2
    accepted = table["violations"].between(table["kupiec_low"], table["kupiec_high"])
    assert accepted.tolist() == (table["kupiec_pvalue"] > 0.05).tolist()


@pytest.mark.parametrize("n_boot", [0, 19])
@pytest.mark.parametrize("days", [250, 20_000])
def test_no_one_or_all_violations_give_finite_statistics(days, n_boot):
    returns = np.where(np.arange(days)[:, None] < [0, 1, days], -3.0, 1.0)
    table = jv.backtest(returns, -2.0, 0.01, es=-2.5, n_boot=n_boot)
    assert np.isfinite(table.drop(columns="traffic_light")).all(axis=None)
    assert_allclose(table["kupiec"][[0, 2]], -2 * days * np.log([0.99, 0.01]))
    assert (table.loc[2, ["dq_pvalue", "es_pvalue"]] <= 0.05).all()


def assert_nominal(pvalues):
    assert stats.binomtest(int((pvalues <= 0.05).sum()), len(pvalues), 0.05).pvalue > 0.003


@pytest.mark.parametrize(("days", "level"), [(250, 0.01), (400, 0.05)])
def test_the_true_model_is_rejected_at_the_nominal_rate(days, level):
    returns, var, es = true_forecasts(days, 3000, level)
    default = backtest_table(returns, var, level, es)
    assert_nominal(default["dq_pvalue"])
    assert_nominal(default["es_pvalue"])
    simulated = backtest_table(returns[:1000], var[:1000], level, n_boot=39)
    for test in ("kupiec", "independence", "christoffersen", "dq"):
        assert_nominal(simulated[f"{test}_pvalue"])


def test_wrong_forecasts_are_rejected():
    returns, var, es = true_forecasts(5000, 50, 0.05)
    thin_tail = backtest_table(returns, var, 0.05, (var + es) / 2)
    assert np.mean(thin_tail["es_pvalue"] < 0.05) > 0.9
    right_on_average = np.quantile(returns, 0.05, axis=1, keepdims=True) * np.ones_like(var)
    assert np.mean(backtest_table(returns, right_on_average, 0.05)["dq_pvalue"] < 0.05) > 0.9


def test_the_shortfall_pvalue_is_near_a_simulation_of_the_true_distribution():
    innovations, var = DISTRIBUTION.rvs((20_000, 250), random_state=3), DISTRIBUTION.ppf(0.025)
    es = DISTRIBUTION.expect(ub=var, conditional=True)
    simulated = np.maximum(var - innovations, 0).mean(axis=1) / (0.025 * (var - es)) - 1
    table = jv.backtest(innovations[:200].T, var, 0.025, es)
    assert_allclose(table["es_statistic"], simulated[:200])
    assert_allclose(table["es_pvalue"], (simulated >= simulated[:200, None]).mean(1), atol=0.02)


def test_simulated_pvalues_approach_the_exact_binomial_one():
    returns = np.where(np.arange(250) < 6, -3.0, 1.0)
    results = [jv.backtest(returns, -2.0, 0.01, n_boot=20_000, seed=seed) for seed in (0, 0, 1)]
    # No violations at all is more extreme than six, and six itself is a tie.
    dist = stats.binom(250, 0.01)
    assert dist.pmf(0) + dist.sf(6) - 0.007 < results[0]["kupiec_pvalue"]
    assert results[0]["kupiec_pvalue"] < dist.pmf(0) + dist.sf(5) + 0.007
    assert results[0].equals(results[1])
    assert not results[0].equals(results[2])


@pytest.mark.parametrize("n_boot", [0, 99])
def test_neither_units_nor_bad_neighbours_matter(n_boot):
    returns, var, es = (each[0] for each in true_forecasts(500, 1, 0.05))
    alone = jv.backtest(returns, var, 0.05, es, n_boot=n_boot)
    units = np.array([1, 1, 1e-8, 1e8, 1])
    returns, var, es = (each[:, None] * units for each in (returns, var, es))
    returns[:, 0], returns[7, 1] = np.nan, np.inf
    with pytest.warns(jv.DataWarning, match="For 2 of 5 series .* nothing was tested"):
        table = jv.backtest(returns, var, 0.05, es, n_boot=n_boot)
    assert table.loc[4].tolist() == alone.tolist()
    assert table.filter(like="pvalue")[:2].isna().all(axis=None)
    assert_allclose(table.filter(like="pvalue")[2:], [alone.filter(like="pvalue").tolist()] * 3)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.98])
def test_coverage_matches_scipys_binomial_test(level):
    returns = pd.DataFrame(np.random.default_rng(4).normal(size=(200, 20)))
    returns = returns.mask(np.arange(200)[:, None] < np.arange(20))
    lower, upper = stats.norm.interval(level)
    table = coverage(returns, lower, upper, level)
    assert table["below"].tolist() == (returns < lower).sum().tolist()
    assert table["above"].tolist() == (returns > upper).sum().tolist()
    counts = zip(((returns < lower) | (returns > upper)).sum(), returns.count(), strict=True)
    assert_allclose(table["pvalue"], [stats.binomtest(*c, 1 - level).pvalue for c in counts])
