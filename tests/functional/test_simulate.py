"""`simulate` against `jv.simulate`, a plain loop and `filter`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.forecasting.simulation import _draws
from jaxvol.functional import filter, simulate
from tests.functional.examples import GARCH, VARIANCE_X, X, every_model, with_measure
from tests.models.regimes.table import PLAIN

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")

Z = np.random.default_rng(0).normal(size=100)


def assert_as_jv_simulate(text, params, **regressors):
    expected = jv.simulate(text, params, 100, seed=3, burn=0, **regressors)
    model = jv.Model.parse(text)
    draws = _draws(model, np.array([params[name] for name in model.param_names]), 3, 0, 100).T
    found = simulate(text, params, draws, **regressors)
    assert_allclose(found.returns, expected.returns[0], rtol=1e-9, equal_nan=False)
    assert_allclose(found.variance, expected.volatility[0] ** 2, rtol=1e-9)
    if expected.regimes is not None:
        assert_array_equal(found.regimes, expected.regimes[0])
    for name, table in expected.inputs.items():
        assert_allclose(found.inputs[name], table[0], rtol=1e-9)


@every_model
def test_it_is_the_recursion_of_jv_simulate(case):
    assert_as_jv_simulate(case.text, case.params)


def test_regressors():
    params = GARCH | {"x0": 0.3, "omega[x0]": 0.1}
    assert_as_jv_simulate("garch", params, x=X[:100], variance_x=VARIANCE_X[:100])


def test_inputs_are_drawn_or_given():
    y, measure = with_measure()
    params = jv.fit(y, "realgarch", realised=measure).params.to_dict()
    assert_as_jv_simulate("realgarch", params)
    known = filter("realgarch", params, y, inputs={"realised": measure}, init="unconditional")
    residuals = (y - known.mean) / np.sqrt(known.variance)
    found = simulate("realgarch", params, residuals, inputs={"realised": measure})
    assert_allclose(found.returns, y, atol=1e-10)


def by_loop(mu, omega, alpha, beta):
    variance, returns = omega / (1 - alpha - beta), []
    for z in Z:
        returns.append(mu + np.sqrt(variance) * z)
        variance = omega + alpha * variance * z**2 + beta * variance
    return np.array(returns)


def test_values_and_derivatives_are_those_of_a_plain_loop():
    point = np.array(list(GARCH.values()))
    assert_allclose(simulate("garch", point, Z).returns, by_loop(*point), rtol=1e-12)
    found = jax.jacrev(lambda params: simulate("garch", params, Z).returns)(point)
    slopes = [(by_loop(*point + h) - by_loop(*point - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(found.T, slopes, rtol=1e-6, atol=1e-8)


def test_it_goes_on_from_a_filters_state():
    whole = simulate("garch", GARCH, Z)
    state = filter("garch", GARCH, whole.returns[:60], init="unconditional").state
    rest = jax.vmap(lambda z: simulate("garch", GARCH, z, init=state).returns)(Z[None, 60:])
    assert_allclose(rest[0], whole.returns[60:], rtol=1e-12)


def test_regimes_go_on_from_the_filtered_probabilities():
    case = next(case for case in PLAIN if case.text == "swgarch_cai")
    for last, regime in ((0.1 * Z, 1), (5 * Z, 2)):
        state = filter(case.text, case.params, last).state
        assert simulate(case.text, case.params, [[0.0, 0.5]], init=state).regimes[0] == regime


def test_wrong_arguments():
    with pytest.raises(ValueError, match=r"takes \(time, 2\)"):
        simulate(PLAIN[0].text, PLAIN[0].params, Z)
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        simulate("garch", GARCH, Z.reshape(10, 10))
    with pytest.raises(ValueError, match="no sample to start from"):
        simulate("garch", GARCH, Z, init="sample")
