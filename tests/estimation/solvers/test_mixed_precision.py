"""The float32 search, and the float64 finish."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol._util.status import Status
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.prepare import prepare
from jaxvol.estimation.raw_rows import raw_panel
from jaxvol.estimation.solvers.mixed_precision import mixed_precision
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.univariate.fitting import FitSettings, plan
from jaxvol_kernels import Order, Panel, XlaEngine
from tests.checks import garch_series
from tests.kernels.recursions import OfRows
from tests.models.regimes.table import PLAIN
from tests.models.table import CASES

MODEL = "zero+garch"
RETURNS = np.column_stack([garch_series(seed, 1000) for seed in range(4)])
STARTS = np.tile([0.1, 0.1, 0.8], (4, 1))


def problem_of(returns):
    estimator = plan(Dataset.of(returns), MODEL, FitSettings(engine="xla")).estimator
    sample = prepare(raw_panel(Dataset.of(returns)), estimator.likelihood.model, estimator.engine)
    return Problem(estimator.space(search=True), sample.panel, estimator.engine)


def assert_same_fit(returns, model):
    mixed, double = jv.fit(returns, model, precision="mixed"), jv.fit(returns, model)
    assert mixed.engine == "xla"
    assert_array_equal(mixed.status, double.status)
    assert_allclose(mixed.loglik, double.loglik, rtol=0, atol=1e-6, equal_nan=False)
    return mixed, double


def test_a_mixed_fit_has_the_accuracy_of_float64():
    mixed, double = assert_same_fit(RETURNS, MODEL)
    assert_allclose(mixed.params, double.params, rtol=1e-6)
    assert_allclose(mixed.std_errors(), double.std_errors(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
@pytest.mark.parametrize("case", [CASES[2], CASES[-4], CASES[-1], PLAIN[1], PLAIN[5]], ids=str)
def test_other_families_reach_the_same_maximum(case):
    assert_same_fit(jv.simulate(case.text, case.params, 1000, 2, seed=3).returns, case.text)


def test_float64_only_finishes():
    iterations, problem = [], problem_of(RETURNS)

    def finish(problem, starts):
        solution = newton(problem, starts)
        iterations.append(solution.iterations)
        return solution

    mixed_precision(finish)(problem, STARTS)
    assert np.max(iterations) <= 2 < 4 <= newton(problem, STARTS).iterations.min()


def test_a_search_that_overflows_in_float32_keeps_its_start():
    problem = problem_of(RETURNS)
    problem.panel.rows[1500] = 1e21
    assert np.isinf(replace(problem, engine=XlaEngine(single=True)).cost(STARTS)[1])
    found = pickle.loads(pickle.dumps(mixed_precision(newton)))(problem, STARTS)
    assert np.isfinite(found.cost).all()
    assert_array_equal(found.point[1], newton(problem, STARTS).point[1])


def test_a_search_that_float32_led_astray_begins_again():
    asked, problem = [], problem_of(RETURNS)

    def fails_once(problem, starts):
        solution = newton(problem, starts)
        if not asked:
            solution.status[2], solution.point[2] = Status.FAILED, np.nan
        asked.append(starts)
        return solution

    found = mixed_precision(fails_once)(problem, STARTS)
    assert_array_equal(asked[1], STARTS[2:3])
    assert (found.status == Status.CONVERGED).all()
    assert_allclose(found.point, newton(problem, STARTS).point, rtol=1e-6)


@pytest.mark.parametrize("x64", [False, True])
def test_a_long_float32_sum_is_right_to_its_last_place(x64):
    # Added one by one in float32, these terms come to 9998.56.
    panel = Panel.packed(np.full((100_000, 1), 0.1), np.array([100_000]))
    single = pickle.loads(pickle.dumps(XlaEngine().in_float32()))
    with jax.enable_x64(x64):
        (total,) = single.totals(OfRows(abs), np.empty((1, 0)), panel, Order.VALUE).value
    assert total == pytest.approx(10_000, abs=1e-3)
    assert total == np.float32(total).item()
