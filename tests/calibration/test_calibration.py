"""The calibration benchmark: its generator, its verdicts, and a small run of its checks."""

import numpy as np
import pytest
from arch.univariate import GARCH, SkewStudent
from numpy.testing import assert_allclose
from scipy import stats

from bench.calibration.check import Check, Outcome, Panel, coverage, rejections
from bench.calibration.checks import all_checks
from bench.calibration.designs import Design
from bench.calibration.errors import NORMAL, SKEWED, T5
from bench.calibration.runner import run_checks, significant_misses
from bench.calibration.table import summary_table

SMALL_GRID = [
    Design(NORMAL, 500, 0.1, 0.8),
    Design(T5, 1_000, 0.08, 0.9),
    Design(SKEWED, 500, 0.05, 0.945),
    Design(T5, 500),
]


@pytest.mark.slow
def test_the_defaults_keep_their_nominal_rates():
    checks = [check for check in all_checks() if check.quick]
    assert not significant_misses(run_checks(checks, SMALL_GRID, 400))


@pytest.mark.parametrize("errors", [T5, SKEWED], ids=lambda errors: errors.name)
def test_the_errors_are_archs_skewed_t(errors):
    peer, shape = SkewStudent(), [errors.nu, errors.skew]
    levels = np.array([0.001, 0.05, 0.55, 0.7, 0.99])
    assert_allclose(errors.quantile(levels), peer.ppf(levels, shape))
    assert_allclose(errors.cdf(peer.ppf(levels, shape)), levels)
    below = peer.partial_moment(1, peer.ppf(0.025, shape), shape)
    assert errors.shortfall(0.025) == pytest.approx(below / 0.025)
    assert errors.downside_variance == pytest.approx(peer.partial_moment(2, 0, shape))
    draws = errors.draw(np.random.default_rng(0), (50_000,))
    assert stats.kstest(draws, lambda z: peer.cdf(z, shape)).pvalue > 0.01


def test_the_true_moments_are_those_of_the_returns():
    design = Design(NORMAL, 2_000, 0.03, 0.85, gamma=0.1, ar=0.3)
    panel = Panel(design, 2)
    y = panel.returns[1].to_numpy()
    assert_allclose([*panel.mean[1:, 1], panel.next_mean[1]], design.mu + 0.3 * y)
    residuals, variance = y - panel.mean[:, 1], np.empty(len(y))
    bounds = np.tile([0.0, np.inf], (len(y), 1))
    GARCH(1, 1, 1).compute_variance(
        np.array([0.07, 0.03, 0.1, 0.85]), residuals, variance, 1, bounds
    )
    assert_allclose(panel.volatility[300:, 1] ** 2, variance[300:])
    assert stats.kstest(residuals / panel.volatility[:, 1], "norm").pvalue > 0.01


def test_a_wrong_rate_is_caught_and_an_excused_one_is_not():
    def uniform(panel):
        return panel.design.errors.cdf(
            (panel.returns.iloc[0] - panel.mean[0]) / panel.volatility[0]
        )

    checks = [
        Check("right", lambda panel: rejections(uniform(panel))),
        Check("oversized", lambda panel: rejections(uniform(panel) / 2.4)),
        Check("flagged", lambda panel: rejections(uniform(panel) / 9, flagged=True)),
        coverage("narrow", lambda panel: Outcome(uniform(panel) < 0.86)),
    ]
    cells = run_checks(checks, SMALL_GRID, 400)
    assert {miss.split()[0] for miss in significant_misses(cells)} == {"oversized", "narrow"}
    right, oversized, flagged, _ = summary_table(cells).splitlines()[2:]
    assert right.endswith("| 0 |  |")
    assert "t5/0.98/1000 (" in oversized or "more" in oversized
    assert flagged == "| flagged | 5 | ≤ 8 |  |  | 100 |  |"
