"""The default p-values of the tests of violations, against enumeration and simulation."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol.risk.backtests.api import backtest_table


def table_of(hits, level, **options):
    return backtest_table(np.where(hits, -3.0, 1.0), np.full(hits.shape, -2.0), level, **options)


@pytest.mark.parametrize(("days", "level"), [(2, 0.05), (10, 0.05), (10, 0.5), (9, 0.9)])
def test_they_equal_the_sum_over_every_sequence(days, level):
    hits = np.array(list(product([False, True], repeat=days)))
    table, counts = table_of(hits, level), hits.sum(axis=1)
    masses = level**counts * (1 - level) ** (days - counts)
    for test in ("kupiec", "independence", "christoffersen"):
        as_extreme = table[test] >= table[test][:, None] - 1e-8
        given = counts == counts[:, None] if test == "independence" else np.ones_like(as_extreme)
        expected = (as_extreme & given) @ masses / (given @ masses)
        assert_allclose(table[f"{test}_pvalue"], expected, rtol=1e-9, err_msg=test)


def test_kupiec_on_a_year_at_one_per_cent_keeps_its_size():
    hits, masses = np.arange(250) < np.arange(251)[:, None], stats.binom.pmf(range(251), 250, 0.01)
    exact, asymptotic = (
        table_of(hits, 0.01, **options)["kupiec_pvalue"] <= 0.05
        for options in ({}, {"pvalue": "asymptotic"})
    )
    assert masses[asymptotic].sum() == pytest.approx(0.095, abs=0.001)
    assert masses[exact].sum() < 0.05
    # No power is lost against a VaR that is too small.
    assert exact[1:].tolist() == asymptotic[1:].tolist()


@pytest.mark.parametrize(("days", "level"), [(250, 0.01), (1_000, 0.05), (450, 0.25)])
def test_conditional_coverage_is_near_its_rank_among_true_forecasts(days, level):
    table = table_of(np.random.default_rng(0).random((6_000, days)) < level, level)
    statistics = table["christoffersen"]
    ranks = (statistics >= statistics[:200, None] - 1e-8).mean(axis=1)
    assert_allclose(table["christoffersen_pvalue"][:200], ranks, atol=0.025)


def test_a_wrong_rate_is_not_taken_for_clustering_and_clustering_is_found():
    rng = np.random.default_rng(1)
    hits = rng.random((1_000, 1_000)) < 0.04
    assert np.mean(table_of(hits, 0.01)["independence_pvalue"] <= 0.05) < 0.065
    hits[:, 1:] |= hits[:, :-1] & (rng.random((1_000, 999)) < 0.25)
    assert np.mean(table_of(hits, 0.05)["independence_pvalue"] <= 0.05) > 0.9


def test_an_unknown_kind_of_p_value_is_named():
    with pytest.raises(ValueError, match="pvalue must be one of 'exact', 'asymptotic'"):
        jv.backtest([1.0, -3.0], -2.0, 0.05, pvalue="chi2")
