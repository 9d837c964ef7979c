"""`filter` defines a model, so the engines are compared with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.functional import filter
from tests.functional.examples import GARCH, VARIANCE_X, Own, X, every_model, series, with_measure

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")

(Y,) = series()
REGRESSION = {"mu": 0.1, "ar[1]": 0.2, "x0": 0.3, **GARCH, "omega[x0]": 0.1}


def assert_engine_agrees(model, params, y, tolerance=1e-10, **arguments):
    found, engine = filter(model, params, y, **arguments), jv.filter(y, model, params, **arguments)
    assert np.isfinite(engine.loglik)
    assert found.loglik.sum() == pytest.approx(engine.loglik, rel=tolerance)
    assert_allclose(found.variance, engine.volatility**2, rtol=tolerance)
    assert_allclose(y - found.mean, engine.residuals, atol=tolerance)
    assert_array_equal(found.loglik == 0, np.isnan(found.variance))


@every_model
def test_the_engine_agrees(case):
    # On these draws the bounds that `jv.filter` puts on a log variance never act.
    y = series(case.text, case.params, seed=1)[0, :200]
    y[[0, 70, 71, 199]] = np.nan
    assert_engine_agrees(case.text, case.params, y)


@pytest.mark.parametrize("init", ["sample", "backcast", "unconditional"])
def test_regressors(init):
    y = np.where(np.arange(600) % 50 == 7, np.nan, Y)
    assert_engine_agrees("ar(1)", REGRESSION, y, x=X, variance_x=VARIANCE_X, init=init)


def test_a_realised_measure():
    y, measure = with_measure()
    params = jv.fit(y, "realgarch", realised=measure).params
    assert_engine_agrees("realgarch", params, y, inputs={"realised": measure})


def test_a_model_of_ones_own():
    params = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    assert_engine_agrees(jv.Model(Own()), params, Y)


@pytest.mark.slow
def test_figarch():
    assert_engine_agrees("figarch", jv.fit(Y, "figarch").params, Y, tolerance=1e-8)


def test_gaps_and_empty_series_leave_gradients_finite():
    # A residual of zero has no finite derivative under this power, so padding must have none.
    params = {"omega": 0.2, "alpha[1]": 0.2, "gamma[1]": 0.1, "beta[1]": 0.7, "delta": 0.8}
    params |= {"x0": 0.1}
    y, x = np.insert(Y[:100], [0, 40, 100], [np.nan, 1.0, np.nan]), X[:100, 0]
    gappy = np.insert(x, [0, 40, 100], [1.0, np.nan, np.nan])

    def total(params, batch, x):
        return jax.vmap(lambda y: filter("zero+aparch", params, y, x=x).loglik)(batch).sum()

    gradient = jax.grad(total, (0, 1, 2))
    in_params, in_y, in_x = gradient(params, np.stack([y, y * np.nan]), gappy)
    expected = gradient(params, Y[None, :100], x)
    assert_allclose(jax.tree.leaves(in_params), jax.tree.leaves(expected[0]), rtol=1e-10)
    assert_allclose(in_y, [np.insert(expected[1][0], [0, 40, 100], 0), np.zeros(103)], rtol=1e-10)
    assert_allclose(in_x, np.insert(expected[2], [0, 40, 100], 0), rtol=1e-10)


def test_loglik_uses_a_models_regressors_or_refuses():
    dates = pd.bdate_range("2020-01-01", periods=600)
    y, x = pd.Series(Y, dates), pd.DataFrame({"a": X[:, 0], "b": VARIANCE_X[:, 0]}, dates)
    fit, model = jv.fit(y, x=x), jv.Model().with_regressors(("a", "b"), ())
    for given in (x, x.iloc[::-1, ::-1], x.to_numpy(), jnp.asarray(x)):
        assert jv.loglik(model, fit.params, y, x=given) == pytest.approx(fit.loglik, rel=1e-12)
    assert jv.loglik("garch", fit.params, y, x=x) == pytest.approx(fit.loglik, rel=1e-12)
    with pytest.raises(ValueError, match=r"has the regressors a, b\. Pass x="):
        jv.loglik(model, fit.params, y)


def test_loglik_takes_inputs():
    y, measure = with_measure()
    fit = jv.fit(y, "realgarch", realised=measure)
    found = jv.loglik("realgarch", fit.params, y, inputs={"realised": measure})
    assert found == pytest.approx(fit.loglik, rel=1e-12)


@pytest.mark.parametrize(
    ("message", "model", "arguments"),
    [
        ("with 600 rows", "garch", {"x": X[1:]}),
        ("must be an array", "garch", {"x": {"a": X}}),
        ("one column for each of a, b", jv.Model().with_regressors(("a", "b"), ()), {"x": X}),
        ("reads no input 'volume'", "garch", {"inputs": {"volume": Y}}),
        (r"needs a realised measure\. Pass inputs=", "realgarch", {}),
        ("each of the 600 periods", "realgarch", {"inputs": {"realised": Y[1:]}}),
    ],
)
def test_wrong_arguments(message, model, arguments):
    with pytest.raises((ValueError, TypeError), match=message):
        filter(model, GARCH, Y, **arguments)
