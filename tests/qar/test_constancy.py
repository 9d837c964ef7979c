"""The tests of constant slopes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol.qar.api import _design
from jaxvol.qar.constancy import CRITICAL_VALUES, fit_null, martingale_transform, replicates
from jaxvol.qar.regressions import Regression
from tests.oracles.designs import simulate


def rejected(series, **options):
    return (jv.qar.constancy_test(series, n_boot=19, **options)["pvalue"] <= 0.05).mean()


@pytest.mark.parametrize("design", [1, 4, 5, 10])
@pytest.mark.slow
def test_true_nulls_are_rejected_at_about_the_nominal_rate(design):
    assert 0.03 <= rejected(simulate(design, 300, 1000)) <= 0.08


@pytest.mark.slow
def test_so_they_are_with_skewed_errors():
    series = jv.qar.simulate({"mu": stats.expon.ppf, "ar[1]": 0.5}, 300, 1000, seed=0)
    assert 0.03 <= rejected(series) <= 0.08


@pytest.mark.parametrize(
    ("design", "n_obs", "min_power"), [(11, 1000, 0.8), (12, 300, 0.97), (13, 1000, 0.9)]
)
def test_slopes_that_change_are_found(design, n_obs, min_power):
    assert rejected(simulate(design, n_obs, 100)) >= min_power


@pytest.mark.slow
def test_a_moving_scale_breaks_only_the_location_null():
    slope, intercept = (lambda u: 0.2 + 0.4 * u), (lambda u: 1 + 2 * u)
    series = jv.qar.simulate({"mu": intercept, "ar[1]": slope}, 1000, 150, seed=0)
    assert rejected(series) > 0.8
    assert rejected(series, null="location-scale") < 0.1


def test_the_score_statistic_equals_a_plain_loop():
    y = simulate(11, 202, 1)[0].to_numpy()
    x, target = np.c_[y[1:-1], y[:-2]], y[2:]
    x = x - x.mean(axis=0)
    ranks = stats.rankdata(target - x @ np.linalg.lstsq(x, target)[0])
    values = []
    for tau in np.arange(2, 19) / 20:
        terms = x * (tau - (ranks <= round(200 * tau)))[:, None]
        values.append(terms.sum(axis=0) @ np.linalg.solve(terms.T @ terms, terms.sum(axis=0)))
    assert jv.qar.constancy_test(y, 2)["statistic"] == pytest.approx(max(values))


@pytest.mark.parametrize("null", ["location", "location-scale"])
def test_a_replicate_with_no_error_mirrored_is_the_series(null):
    class Never:
        def random(self, shape):
            return np.zeros(shape)

    design = _design(simulate(11, 200, 1), [1, 3], np.sin(np.arange(200)), None)
    x, y = design.regression(0)
    found = replicates(design, 0, fit_null(Regression(x[None], y[None]), null), 1, Never())
    assert_allclose(found.y[0], y, atol=1e-10)
    assert_allclose(found.x[0], x, atol=1e-10)


@pytest.mark.parametrize("method", ["score", "khmaladze"])
@pytest.mark.parametrize("null", ["location", "location-scale"])
def test_units_order_and_neighbours_change_nothing(method, null):
    y = simulate(11, 300, 1)[0]
    table = y.to_frame("y").assign(flat=0.0, small=y / 1e4, large=5 + 100 * y)
    with pytest.warns(jv.DataWarning, match="constant"):
        found = jv.qar.constancy_test(table, 2, method=method, null=null)
    alone = jv.qar.constancy_test(y, 2, method=method, null=null)
    for name in ("y", "small", "large"):
        assert_allclose(found.loc[name, ["statistic", "pvalue"]].tolist(), alone[:2].tolist(), 1e-7)


def test_the_transform_turns_a_drifting_bridge_into_the_motion_of_the_table():
    grid, rng = np.arange(1, 500) / 500, np.random.default_rng(0)
    z = stats.norm.ppf(grid)
    drifts = np.c_[stats.norm.pdf(z), z * stats.norm.pdf(z)]
    motion = rng.normal(size=(500, 4000)).cumsum(axis=0) / np.sqrt(500)
    bridge = motion[:-1] - grid[:, None] * motion[-1]
    found = martingale_transform(bridge + drifts @ rng.normal(0, 5, (2, 4000)), drifts)
    assert_allclose(found, martingale_transform(bridge, drifts), atol=1e-6)
    paths = np.abs(found[24:475])
    for slopes in (1, 2):
        norms = paths.reshape(len(paths), -1, slopes).sum(axis=2).max(axis=0)
        assert_allclose(np.quantile(norms, [0.95, 0.9]), CRITICAL_VALUES[slopes - 1][1:], rtol=0.03)


def test_khmaladze_finds_a_jump_in_the_slope_by_table_and_by_bootstrap():
    series = simulate(12, 300, 2)
    table = jv.qar.constancy_test(series, method="khmaladze")
    assert table["critical_5"].tolist() == [2.14, 2.14]
    assert (table["statistic"] > table["critical_1"]).all()
    assert (table["pvalue"] < 0.01).all()
    assert rejected(series, method="khmaladze") == 1
