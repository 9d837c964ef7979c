"""`fit` gives the estimates of `jv.fit`, and their derivatives are those of refits."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.estimation.estimator import Estimator
from jaxvol.functional import fit
from jaxvol.functional.arguments import Observations
from jaxvol.functional.fitting import _ready_estimator, following_the_data
from tests.compiling import slow
from tests.functional.examples import GARCH, VARIANCE_X, Own, X, series, with_measure
from tests.models.regimes.table import PLAIN
from tests.models.table import CASES

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")

BATCH = series(n_series=6)
Y = BATCH[0]


def test_nested_vmaps_are_one_search_with_the_estimates_of_jv_fit(monkeypatch):
    batch = BATCH.copy()
    batch[1, :100], batch[2], batch[3, ::3] = np.nan, 1.0, 0.0
    expected, sizes, original = jv.fit(batch.T, x=X).params, [], Estimator.fit
    fit("garch", Y, x=X).block_until_ready()

    def counted(self, raw, *rest):
        sizes.append(len(raw))
        return original(self, raw, *rest)

    monkeypatch.setattr(Estimator, "fit", counted)
    found = jax.jit(jax.vmap(jax.vmap(partial(fit, "garch", x=X))))(batch.reshape(2, 3, -1))
    assert_array_equal(found.reshape(6, -1), expected)
    assert np.isnan(expected).any(axis=1).tolist() == [False, False, True, False, False, False]
    assert sizes == [6]


def test_vmap_over_the_regressors_alone():
    regressors = np.stack([X, np.where(np.arange(600)[:, None] == 9, np.nan, X)])
    found = jax.vmap(lambda x: fit("garch", Y, x=x))(regressors)
    assert_array_equal(found[0], jv.fit(Y, x=X).params)
    assert_array_equal(found[1], jv.fit(np.delete(Y, 9), x=np.delete(X, 9, axis=0)).params)


def test_single_precision():
    expected = jax.jacrev(partial(fit, "garch"))(Y)
    assert fit("garch", Y.astype(np.float32)).dtype == np.float32
    with jax.enable_x64(False):
        params, slopes = jax.jit(partial(fit, "garch"))(Y), jax.jacrev(partial(fit, "garch"))(Y)
    assert params.dtype == slopes.dtype == np.float32
    assert_array_equal(params, jv.fit(Y.astype(np.float32)).params.astype(np.float32))
    assert_allclose(slopes, expected, atol=1e-3 * np.abs(expected).max())


def assert_matches_refits(function, data, step=1e-4):
    """Compare the derivative along a random direction with central differences. Return it."""
    direction = np.random.default_rng(0).normal(size=data.shape) * data
    direction = np.nan_to_num(direction)
    refits = (function(data + step * direction) - function(data - step * direction)) / (2 * step)
    found = jax.jit(jax.jacrev(function))(data).reshape(len(refits), -1) @ direction.ravel()
    assert np.abs(refits).max() > 1e-4
    assert_allclose(found, refits, rtol=1e-4, atol=1e-7, equal_nan=False)
    return found


def test_derivatives_at_an_interior_maximum_with_gaps():
    y = np.where(np.arange(600) % 97 == 0, np.nan, Y / 100)
    assert jv.fit(y).status == "converged"
    assert_matches_refits(partial(fit, "garch"), y)


def test_forward_and_reverse_mode_agree():
    forward, reverse = (mode(partial(fit, "garch"))(Y) for mode in (jax.jacfwd, jax.jacrev))
    assert_allclose(forward, reverse, rtol=1e-8, atol=1e-12, equal_nan=False)


def test_a_persistence_of_one_stays():
    y = Y * np.exp(np.linspace(0, 4, 600))
    assert fit("garch", y)[2:].sum() == pytest.approx(1, abs=1e-9)
    assert assert_matches_refits(partial(fit, "garch"), y)[2:].sum() == pytest.approx(0, abs=1e-12)


def test_a_parameter_on_its_bound_stays():
    (y,) = series("zero+arch(1)", {"omega": 1.0, "alpha[1]": 0.4}, seed=2)
    function = partial(fit, "zero+arch(5)")
    on_bound = np.asarray(function(y) == 0)
    assert on_bound.any()
    assert_array_equal(assert_matches_refits(function, y)[on_bound], 0)


@pytest.mark.slow
def test_a_bound_in_the_units_of_the_data_moves_with_them():
    y = Y * np.exp(np.linspace(0, -3, 600))
    assert "omega at its lower bound" in str(jv.fit(y).summary())
    params, along_y = jax.jvp(partial(fit, "garch"), (y,), (y,))
    assert_allclose(along_y[1], 2 * params[1], rtol=1e-8, equal_nan=False)


def test_skipped_zeros_have_no_derivative():
    y = np.where(np.arange(600) % 3 == 0, 0.0, Y)
    assert_matches_refits(partial(fit, "garch"), y)
    assert_array_equal(jax.jacrev(partial(fit, "garch"))(y)[:, ::3], 0)


@pytest.mark.parametrize("init", ["sample", slow("backcast"), slow("unconditional")])
def test_derivatives_in_the_regressors(init):
    params = GARCH | {"x0": 0.3, "omega[x0]": 0.3}
    y = series(params=params, x=X, variance_x=VARIANCE_X)[0]
    assert_matches_refits(
        lambda data: fit("garch", data[0], x=data[1], variance_x=data[2], init=init),
        np.stack([y, 1e4 * X[:, 0], VARIANCE_X[:, 0]]),
    )


@pytest.mark.slow
def test_derivatives_in_a_realised_measure():
    assert_matches_refits(
        lambda data: fit("realgarch", data[0], inputs={"realised": data[1]}),
        np.stack(with_measure()),
    )


@pytest.mark.parametrize("case", map(slow, [*CASES[1:3], *CASES[7:11], PLAIN[1]]), ids=str)
def test_derivatives_of_other_models(case):
    assert_matches_refits(partial(fit, case.text), series(case.text, case.params)[0], 1e-5)


@pytest.mark.slow
def test_derivatives_of_a_model_of_ones_own():
    assert_matches_refits(partial(fit, jv.Model(Own())), Y)


@pytest.mark.slow
def test_a_maximum_on_a_kink_stays_on_it():
    batch = series("garch+t", GARCH | {"nu": 4}, n_series=30)
    direction, function = np.random.default_rng(0).normal(size=600), partial(fit, "egarch")
    params, found = jax.vmap(lambda y: jax.jvp(function, (y,), (direction,)))(batch)
    distances = np.abs(batch - np.asarray(params)[:, :1])
    on_kink = distances.min(axis=1) < 1e-5
    assert on_kink.sum() > 2

    def refits(step):
        """The search only nears a kink, so these refits hold the mean right on it."""
        moved = batch + step * direction
        means = moved[np.arange(30), distances.argmin(axis=1)]
        return jv.fit(moved.T, "egarch", fixed={"mu": means}).params.to_numpy()[on_kink]

    expected = (refits(1e-6) - refits(-1e-6)) / 2e-6
    assert_allclose(found[on_kink], expected, rtol=1e-4, atol=1e-5, equal_nan=False)


def test_a_point_that_is_no_maximum_has_no_derivative():
    estimator = _ready_estimator(jv.Model(), "sample", "stationary", "auto")
    params, active = fit("garch", Y) * 0.99, np.zeros(len(estimator.bound_names), bool)
    slopes = jax.jacrev(
        lambda y: following_the_data(estimator, params, active, Observations(y, (), ()))
    )
    assert np.isnan(jax.jit(slopes)(Y)).all()


@pytest.mark.slow
def test_second_derivatives():
    def persistence(amount):
        return fit("garch", Y + amount * BATCH[1])[2:].sum()

    slope = jax.grad(persistence)
    expected = (slope(1e-4) - slope(-1e-4)) / 2e-4
    assert_allclose(jax.grad(slope)(0.0), expected, rtol=1e-4, equal_nan=False)


def test_a_failed_series_spoils_no_gradient():
    def total(shared, batch):
        return jnp.nansum(jax.vmap(lambda y: fit("garch", y + shared))(batch))

    gradient, shared = jax.jit(jax.grad(total)), np.zeros(600)
    found = gradient(shared, np.stack([Y, np.ones(600), np.full(600, np.nan)]))
    assert_allclose(found, gradient(shared, np.stack([Y] * 3)) / 3, rtol=1e-9, equal_nan=False)


def test_a_two_step_model_is_fitted_but_refuses_derivatives():
    assert_array_equal(fit("taylor", Y), jv.fit(Y, "taylor").params)
    with pytest.raises(NotImplementedError, match="estimated in a first step"):
        jax.jacrev(partial(fit, "taylor"))(Y)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process")
@pytest.mark.parametrize(
    "model",
    ["'figarch'", "'garch+gbt'", "'taylor'", "jv.Model(Own())", "jv.Model(Own(bessel=True))"],
)
def test_no_deadlock_on_one_core(model):
    code = f"""
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, jaxvol as jv
from tests.functional.examples import Own, series
batch = series(n_series=3).astype(np.float32)
found = np.asarray(jax.jit(jax.vmap(lambda y: jv.functional.fit({model}, y)))(batch))
np.testing.assert_allclose(found, jv.fit(batch.T, {model}).params, rtol=1e-6, equal_nan=False)
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, timeout=100, cwd=Path(__file__).parents[2]
    )
