"""The size of the likelihood-ratio test under fat tails and irregular nulls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from bench.calibration.check import Panel
from bench.calibration.designs import Design
from bench.calibration.errors import NORMAL, T5
from tests.checks import assert_size, dirty_returns

pytestmark = dirty_returns
FAT_TAILED = Design(T5, 1_000, 0.08, 0.9)


def lr_test(panel, null, alternative, n_boot=0):
    skip = jv.Model.parse(alternative).mean.hold_back - jv.Model.parse(null).mean.hold_back
    return jv.lr_test(panel.fit(null, skip), panel.fit(alternative), n_boot)


def test_fat_tails_do_not_pass_for_leverage():
    panel = Panel(FAT_TAILED, 800)
    test = lr_test(panel, "garch", "gjr")
    assert np.mean(stats.chi2.sf(test["statistic"], 1) <= 0.05) > 0.2
    assert_size(test["pvalue"])
    assert_allclose(test["pvalue"], stats.chi2.sf(test["statistic"] / test["scale"], 1))
    z = panel.fit("garch").std_residuals
    # The two agree exactly where the residuals' mean is 0 and their variance 1.
    gaps = test["scale"] / ((stats.kurtosis(z, fisher=False) - 1) / 2) - 1
    assert gaps.abs().median() < 0.01


def test_leverage_is_found():
    panel = Panel(Design(T5, 2_500, 0.02, 0.9, gamma=0.12), 50)
    assert np.mean(lr_test(panel, "garch", "gjr")["pvalue"] <= 0.05) > 0.8
    assert np.mean(lr_test(panel, "garch", "gjr", 4)["pvalue"] <= 0.2) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "null", "alternative"),
    [
        (Design(T5, 500, 0.08, 0.9), "garch", "gjr"),
        (Design(T5, 500, 0.08, 0.92), "igarch", "garch"),
        (Design(T5, 500, 0.08, 0.9), "garch", "arma(1,1)+garch"),
        (Design(T5, 500), "constvar", "garch"),
        (Design(T5, 500, 0.15, 0.8), "constvar", "ar(1)+constvar"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_the_bootstrap_has_its_size_under_fat_tails(design, null, alternative):
    # With 9 replicates, a test at 10% rejects just when it tops them all.
    assert_size(lr_test(Panel(design, 400), null, alternative, 9)["pvalue"], 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_a_power_is_not_found_in_weak_arch_effects():
    test = lr_test(Panel(Design(NORMAL, 500, 0.05, 0.945), 600), "garch", "aparch").dropna()
    assert np.mean(stats.chi2.sf(test["statistic"], 2) <= 0.05) > 0.1
    assert_size(test["pvalue"])


def test_a_restriction_on_the_mean_gets_whites_weight():
    panel = Panel(FAT_TAILED, 800)
    test = lr_test(panel, "constvar", "ar(1)+constvar")
    assert_size(test["pvalue"])
    y, residuals = panel.returns.to_numpy(), panel.fit("ar(1)+constvar").residuals.to_numpy()[1:]
    x = y[:-1] - y[:-1].mean(axis=0)
    white = np.mean((x * residuals) ** 2, axis=0) / (x.var(axis=0) * residuals.var(axis=0))
    assert_allclose(test["scale"], np.where(white > 1.1, white, 1), rtol=1e-4)


def test_a_joint_restriction_is_near_its_weighted_sum_of_chi_squares():
    panel = Panel(FAT_TAILED, 20)
    test = lr_test(panel, "garch", "ar(1)+gjr")
    weights = lr_test(panel, "gjr", "ar(1)+gjr"), lr_test(panel, "garch", "gjr")
    draws = np.random.default_rng(0).chisquare(1, (50_000, 2))
    sums = draws @ np.array([each["scale"] for each in weights])
    assert_allclose(test["pvalue"], (sums > test["statistic"].to_numpy()).mean(axis=0), atol=0.05)


@pytest.mark.parametrize(
    ("null", "alternative", "fixed", "reason"),
    [
        ("igarch", "garch", {}, "unit root"),
        ("garch", "arma(1,1)+garch", {}, "roots may cancel"),
        ("constvar", "garch", {}, "variance's parameters"),
        ("garch", "garch", {"alpha[1]": 0}, "variance's parameters"),
        pytest.param("garch", "garch(2,2)", {}, "variance's parameters", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_an_irregular_null_gets_a_reason_and_no_p_value(null, alternative, fixed, reason):
    y, larger = Panel(FAT_TAILED, 1).returns[0], jv.Model.parse(alternative)
    fits = jv.fit(y[larger.mean.hold_back :], null, fixed=fixed), jv.fit(y, larger)
    with pytest.warns(jv.JaxvolWarning, match=f"{reason}.*n_boot"):
        assert np.isnan(jv.lr_test(*fits)["pvalue"])
    assert 0 < jv.lr_test(*fits, 3)["pvalue"] <= 1


def test_neither_units_nor_a_bad_neighbour_matter():
    y = Panel(FAT_TAILED, 1).returns[0]
    table = y.to_frame("plain").assign(flat=0.0, small=y * 1e-4)
    with pytest.warns(jv.DataWarning):
        fits = jv.fit(table[1:], "garch"), jv.fit(table, "ar(1)+gjr")
    test = jv.lr_test(*fits)
    assert test.loc["flat"].drop("df").isna().all()
    assert_allclose(test.loc["small"], test.loc["plain"], rtol=1e-5)
