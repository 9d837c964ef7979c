"""Living beside the user's own JAX code and threads."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.checks import GARCH, GARCH_PARAMS, assert_identical, garch_series
from tests.compiling import in_double_precision
from tests.oracles.differences import assert_matrices_close

Y = garch_series(n_obs=400)
POINT = np.array(list(GARCH_PARAMS.values()))
EXPECTED = GARCH.loglik(GARCH_PARAMS, Y)


def loglik(params, y):
    return jv.loglik("garch(1,1)", params, y)


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_results_are_double_precision_while_jax_stays_single(engine):
    fit = jv.filter(Y, "garch", GARCH_PARAMS, engine=engine)
    assert fit.loglik == pytest.approx(EXPECTED, rel=1e-13)
    assert_allclose(fit.volatility**2, GARCH.paths(GARCH_PARAMS, Y)[1], rtol=1e-13)
    assert {output.to_numpy().dtype for output in (fit.params, fit.cov())} == {np.dtype(float)}
    assert not jax.config.jax_enable_x64
    assert jnp.ones(1).dtype == jnp.float32


@pytest.mark.parametrize("params", [GARCH_PARAMS, pd.Series(GARCH_PARAMS)[::-1], POINT, [*POINT]])
def test_a_plain_loglik_is_a_double(params):
    found = loglik(params, pd.Series(Y))
    assert isinstance(found, float)
    assert found == pytest.approx(EXPECTED, rel=1e-13)
    assert not jax.config.jax_enable_x64


def test_loglik_under_jit_has_the_callers_precision():
    single = jax.jit(loglik)(GARCH_PARAMS, Y)
    assert single.dtype == jnp.float32
    assert float(single) == pytest.approx(EXPECTED, rel=1e-5)
    assert in_double_precision(loglik, GARCH_PARAMS, Y) == pytest.approx(EXPECTED, rel=1e-13)


def test_loglik_of_constants_inside_a_traced_function():
    found = jax.jit(lambda weight: weight * loglik(GARCH_PARAMS, Y))(2.0)
    assert float(found) == pytest.approx(2 * EXPECTED, rel=1e-6)


def test_grad_and_hessian_of_loglik_at_the_estimate():
    fit = jv.fit(garch_series())
    gradient = in_double_precision(jax.grad(loglik), fit.params.to_dict(), garch_series())
    assert_allclose(pd.Series(gradient, dtype=float) * fit.std_errors(), 0, atol=1e-6)
    hessian = in_double_precision(jax.hessian(loglik), fit.params.to_numpy(), garch_series())
    assert_matrices_close(fit.cov("hessian"), np.linalg.inv(-hessian), 1e-9)


@pytest.mark.parametrize("init", ["sample", "backcast"])
def test_loglik_skips_gaps_under_vmap_and_grad(init):
    params = {"mu": 0.1, "ar[1]": 0.2, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.9}
    batch = np.stack([np.r_[Y, [np.nan] * 3], np.insert(Y, [0, 1, 40], np.nan)])
    both = jax.value_and_grad(lambda p, y: jv.loglik("ar(1)", p, y, init=init))
    values, gradients = in_double_precision(jax.vmap(both, (None, 0)), params, batch)
    assert_allclose(values, GARCH.loglik(params, Y, init), rtol=1e-12)
    for name, slopes in gradients.items():
        up, down = (GARCH.loglik(params | {name: params[name] + h}, Y, init) for h in (1e-6, -1e-6))
        assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-6)


def test_jax_arrays_are_data():
    assert_identical(jv.fit(jnp.asarray(Y)), jv.fit(Y.astype(np.float32)))


def test_calls_from_several_threads():
    # No other test uses these models, so the threads also race to compile them.
    texts = ["zero+arch([3])", "zero+arch([3])", "zero+garch(1,[3])", "zero+garch(1,[3])"]
    together = Barrier(len(texts))

    def fit(seed):
        return jv.fit(garch_series(seed), texts[seed])

    def fit_together(seed):
        together.wait(timeout=60)
        return fit(seed)

    with ThreadPoolExecutor(len(texts)) as pool:
        fits = list(pool.map(fit_together, range(len(texts))))
    for seed, found in enumerate(fits):
        assert_identical(found, fit(seed))


def test_xla_keeps_double_precision_on_a_new_thread():
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(jv.filter, Y, "garch", GARCH_PARAMS, engine="xla").result()
    assert fit.loglik == pytest.approx(EXPECTED, rel=1e-13)
