"""The sizes of the portmanteau tests: after an ARMA fit, and on heavy-tailed squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxvol as jv
from bench.calibration.check import Panel
from bench.calibration.designs import Design
from bench.calibration.errors import NORMAL, T5
from jaxvol.inference.diagnostics.serial_dependence import (
    arch_lm,
    by_permutation,
    ljung_box,
    portmanteau_pvalues,
)
from tests.checks import assert_size


def arma_returns(replicates):
    residuals = Panel(Design(NORMAL, 1_000, 0.08, 0.9), replicates).returns
    return pd.DataFrame(signal.lfilter([1, 0.4, 0.3], [1, -0.5, 0.3], residuals, axis=0))


def assert_degrees(fit, degrees, lags=10):
    table = fit.diagnostics(lags, bds=False)
    assert_allclose(table["ljung_box_pvalue"], stats.chi2.sf(table["ljung_box"], degrees))
    return table["ljung_box_pvalue"]


def test_ljung_box_after_arma_2_2_has_six_degrees_of_freedom_and_its_size():
    assert_size(assert_degrees(jv.fit(arma_returns(500), "arma(2,2)+garch"), 6))


def test_only_coefficients_that_were_estimated_within_the_lags_count():
    y = arma_returns(1)[0]
    fit = jv.fit(y, "ar(2)+constvar")
    assert_degrees(fit, 8)
    assert_degrees(jv.fit(y, "ar(2)+constvar", fixed={"ar[2]": -0.2}), 9)
    assert_degrees(jv.filter(y, "ar(2)+constvar", fit.params), 10)
    assert_degrees(jv.fit(y, jv.Model(jv.ConstantVariance(), jv.ARMA([1, 6]))), 4, lags=5)
    assert_degrees(jv.fit(y[:400], "ar(2)+constvar").update(y[400:]), 10)


def test_too_few_lags_give_a_reason_and_no_p_value():
    y = arma_returns(1)[0]
    with pytest.warns(jv.JaxvolWarning, match=r"use up all 2 lags.*lags=12"):
        row = jv.fit(y, "ar(2)+constvar").diagnostics(2)
    assert row.index[row.isna()].tolist() == ["ljung_box_pvalue"]


@pytest.mark.parametrize("test", [ljung_box, arch_lm])
def test_fat_tails_do_not_pass_for_arch_effects(test):
    squares = T5.draw(np.random.default_rng(0), (4_000, 1_000)) ** 2
    statistics, pvalues = by_permutation(test(squares, np.full(4_000, 1_000), 10), squares, 10)
    assert np.mean(stats.chi2.sf(statistics, 10) <= 0.01) > 0.03
    for level in (0.05, 0.01):
        assert_size(pvalues, level)
    default = by_permutation(test(squares, np.full(4_000, 1_000), 10), squares, 10, always=False)
    assert np.mean(default.pvalue <= 0.001) < 0.005
    clustered = Panel(Design(T5, 1_000, 0.1, 0.85), 200).returns.to_numpy().T ** 2
    found = by_permutation(test(clustered, np.full(200, 1_000), 10), clustered, 10)
    assert np.mean(found.pvalue <= 0.05) > 0.85


def test_a_fit_gives_permutation_p_values_on_request():
    fit = jv.fit(arma_returns(1)[0], "arma(2,2)+garch")
    usual, found = (fit.diagnostics(bds=False, permutation=x) for x in (False, True))
    assert list(found.index[found != usual]) == ["ljung_box_squared_pvalue", "arch_lm_pvalue"]


def test_the_p_value_is_near_that_of_permutations():
    rng = np.random.default_rng(1)
    squares, levels = T5.draw(rng, (800,)) ** 2, np.array([0.5, 0.1, 0.05, 0.01])
    shuffled = rng.permuted(np.tile(squares, (10_000, 1)), axis=1)
    critical = np.quantile(ljung_box(shuffled, np.full(10_000, 800), 10).statistic, 1 - levels)
    assert_allclose(portmanteau_pvalues(critical, shuffled[:4], 10), levels, rtol=0.25)


@pytest.mark.parametrize("lags", [1, 10, 100])
def test_under_light_tails_it_is_the_chi_squares_far_into_the_tail(lags):
    levels = np.array([0.9, 0.05, 1e-3, 1e-6])
    values = np.random.default_rng(2).random((4, 50_000))
    assert_allclose(portmanteau_pvalues(stats.chi2.isf(levels, lags), values, lags), levels, 0.05)
