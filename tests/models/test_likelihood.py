"""Every model's likelihood and derivatives, against its oracle and across the engines."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.parameter_space import FreeLikelihood
from jaxvol.estimation.prepare import prepare, raw_panel
from jaxvol.models.registry import TERMS
from jaxvol_kernels import Order, SimdEngine, XlaEngine
from tests.compiling import in_double_precision
from tests.models.table import CASES, every_case, every_case_and_init, inits_in_turn
from tests.oracles.differences import Derivatives, assert_matrices_close, differentiate

KINDS = ("robust", "hessian", "opg")


def prepared(case, y, *, standardise):
    return prepare(
        raw_panel(Dataset.of(y)), jv.Model.parse(case.text), SimdEngine(), standardise=standardise
    )


def on_engine(engine, case, init, scale=1.0):
    """Return raw derivatives, which no `Fit` shows, from the code that `jv.filter` compiles.

    They are in the free parameters of the case's series divided by `scale`.
    """
    panel = prepared(case, case.series / scale, standardise=False).panel
    point = np.array([list(case.oracle.rescale(case.free, 1 / scale).values())])
    likelihood = FreeLikelihood(jv.Model.parse(case.text), init, (), False)
    totals = engine.totals(likelihood, point, panel, Order.SCORES)
    return Derivatives(*(total[0] for total in totals))


def assert_gradients_close(found, expected, scores, tolerance):
    spread = np.sqrt(np.diag(scores))
    assert_allclose(found / spread, expected / spread, rtol=0, atol=tolerance, equal_nan=False)


def test_the_table_covers_every_term_of_model_text():
    used = {term.partition("(")[0] for case in CASES for term in case.text.split("+")}
    # FIGARCH, realised GARCH, the simple models and the regimes have files of their own.
    simple = {"window", "ewma", "ewma_abs", "taylor", "parkinson"}
    regimes = {name for name, term in TERMS.items() if term.slot == "regimes"}
    assert set(TERMS) - used == {"figarch", "realgarch", *simple, *regimes, "switch", "stay"}


@every_case
def test_parameter_names(case):
    assert jv.Model.parse(case.text).param_names == tuple(case.params)


@every_case_and_init
def test_filter_equals_the_oracle(case, init):
    fit = jv.filter(case.series, case.text, case.params, init=init, engine="simd")
    e, h = case.oracle.paths(case.params, case.series, init)
    hold_back = np.full(len(case.series) - len(e), np.nan)
    assert (fit.engine, fit.nobs) == ("simd", len(e))
    assert fit.loglik == pytest.approx(case.oracle.loglik(case.params, case.series, init), abs=1e-9)
    assert_allclose(fit.volatility, np.r_[hold_back, np.sqrt(h)], rtol=1e-12)
    assert_allclose(fit.residuals, np.r_[hold_back, e], rtol=1e-12)
    assert_allclose(fit.std_residuals, np.r_[hold_back, e / np.sqrt(h)], rtol=1e-12)


@every_case
def test_long_run_properties_equal_the_oracle(case):
    fit = jv.filter(case.series, case.text, case.params)
    _, variance, dist = case.oracle
    persistence = variance.persistence(case.params, dist)
    assert fit.persistence == pytest.approx(persistence, rel=1e-10)
    if 0 < persistence < 1:
        assert persistence**fit.half_life == pytest.approx(0.5, rel=1e-9)
    else:
        assert fit.half_life == (np.inf if persistence else 0.0)
    long_run = variance.long_run(case.params, dist)
    if "egarch" in case.text:  # Its Jensen correction has a test of its own.
        assert long_run < fit.unconditional_variance < 1.2 * long_run
        return
    assert fit.unconditional_volatility**2 == pytest.approx(long_run, rel=1e-10)


@every_case_and_init
def test_derivatives_equal_finite_differences(case, init):
    found = on_engine(SimdEngine(), case, init)
    expected = differentiate(
        lambda p: case.oracle.terms(case.params | p, case.series, init), case.free
    )
    assert_gradients_close(found.gradient, expected.gradient, expected.scores, 1e-7)
    assert_matrices_close(found.scores, expected.scores, 1e-7)
    assert_matrices_close(found.hessian, expected.hessian, 1e-5)


@every_case_and_init
def test_covariances_follow_from_the_derivatives(case, init):
    fit = jv.filter(case.series, case.text, case.params, init=init, engine="simd")
    # Away from a maximum, a Hessian depends on the coordinates unless they are related affinely.
    (scale,) = prepared(case, case.series, standardise=case.oracle.mean.scalable).scale
    derivatives = on_engine(SimdEngine(), case, init, scale)
    jacobian = case.oracle.rescaling_jacobian(case.oracle.rescale(case.free, 1 / scale), scale)
    for kind in KINDS:
        found = fit.cov(kind).loc[list(case.free), list(case.free)]
        if kind == "opg" or np.linalg.eigvalsh(derivatives.hessian).max() < 0:
            assert_matrices_close(found, jacobian @ derivatives.covariance(kind) @ jacobian.T, 1e-9)
        else:
            assert found.isna().all(axis=None)


# The models alternate between this test and the next, both of which compile on XLA.
@inits_in_turn(first=0, only=lambda position, _: position < 3 or position % 2)
def test_xla_equals_simd(case, init):
    found, expected = on_engine(XlaEngine(), case, init), on_engine(SimdEngine(), case, init)
    assert found.value == pytest.approx(expected.value, abs=1e-9)
    assert_gradients_close(found.gradient, expected.gradient, expected.scores, 1e-10)
    assert_matrices_close(found.hessian, expected.hessian, 1e-10)
    assert_matrices_close(found.scores, expected.scores, 1e-10)


@inits_in_turn(first=1, only=lambda position, _: position < 3 or not position % 2)
@pytest.mark.slow
def test_jax_hessian_of_loglik_equals_simd(case, init):
    def loglik(point, y):
        return jv.loglik(case.text, dict(zip(case.free, point, strict=True)), y, init=init)

    def gradient(point, y):
        value, slope = jax.value_and_grad(loglik)(point, y)
        return slope, (value, slope)

    # Forward over reverse is `jax.hessian`; written out, it yields the lower orders as well.
    point = np.array(list(case.free.values()))
    hessian, (value, slope) = in_double_precision(
        jax.jacfwd(gradient, has_aux=True), point, case.series
    )
    expected = on_engine(SimdEngine(), case, init)
    assert value == pytest.approx(expected.value, abs=1e-9)
    assert_gradients_close(slope, expected.gradient, expected.scores, 1e-10)
    assert_matrices_close(hessian, expected.hessian, 1e-10)
