"""Every model's likelihood and derivatives, against its oracle and across the engines."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.estimation.sample import prepare
from jaxvol.estimation.space import FreeLikelihood
from jaxvol.models.registry import TERMS
from jaxvol_kernels import Order, Panel, SimdEngine, XlaEngine
from tests.compiling import in_double_precision
from tests.models.table import CASES, every_case, every_start_up, start_ups_in_turn
from tests.oracles.differences import Derivatives, assert_matrices_close, differentiate

KINDS = ("robust", "hessian", "opg")


def on_engine(engine, case, init):
    """Return raw derivatives, which no `Fit` shows, from the code that `jv.filter` compiles."""
    model = jv.Model.parse(case.text)
    sample = prepare(case.series[None], np.empty((len(case.series), 0)), model, SimdEngine())
    (scale,), panel = sample.scale, sample.panel
    standardised = case.oracle.rescale(case.params, 1 / scale)
    panel = Panel(panel.rows, panel.offsets, panel.lengths, np.c_[panel.constants, 1.0])
    point = np.array([list(standardised.values())])
    totals = engine.totals(FreeLikelihood(model, init, (), False), point, panel, Order.SCORES)
    value, gradient, hessian, scores = (total[0] for total in totals)

    # Rescaling is affine in the parameters, so unit steps give its Jacobian exactly.
    moved = [case.params | {name: x + 1} for name, x in case.params.items()]
    back = np.array([list(case.oracle.rescale(p, 1 / scale).values()) for p in moved]) - point
    value -= panel.lengths[0] * np.log(scale)
    return Derivatives(value, back @ gradient, back @ hessian @ back.T, back @ scores @ back.T)


def assert_gradients_close(found, expected, scores, tolerance):
    spread = np.sqrt(np.diag(scores))
    assert_allclose(found / spread, expected / spread, rtol=0, atol=tolerance, equal_nan=False)


def test_the_table_covers_every_term_of_model_text():
    used = {term.partition("(")[0] for case in CASES for term in case.text.split("+")}
    # Without moving-average terms, `arma` is another spelling of `ar`.
    assert set(TERMS) - used == {"arma"}


@every_case
def test_parameter_names(case):
    assert jv.Model.parse(case.text).param_names == tuple(case.params)


@every_case
@every_start_up
def test_filter_equals_the_oracle(case, init):
    fit = jv.filter(case.series, case.text, case.params, init=init, engine="simd")
    e, h = case.oracle.paths(case.params, case.series, init)
    held_back = np.full(len(case.series) - len(e), np.nan)
    assert fit.nobs == len(e)
    assert fit.loglik == pytest.approx(case.oracle.loglik(case.params, case.series, init), abs=1e-9)
    assert_allclose(fit.volatility, np.r_[held_back, np.sqrt(h)], rtol=1e-12)
    assert_allclose(fit.residuals, np.r_[held_back, e], rtol=1e-12)
    assert_allclose(fit.std_residuals, np.r_[held_back, e / np.sqrt(h)], rtol=1e-12)


@every_case
def test_long_run_properties_equal_the_oracle(case):
    fit = jv.filter(case.series, case.text, case.params)
    _, variance, law = case.oracle
    persistence = variance.persistence(case.params, law)
    assert fit.persistence == pytest.approx(persistence, rel=1e-10)
    assert persistence**fit.half_life == pytest.approx(0.5, rel=1e-9)
    long_run = variance.long_run(case.params, law)
    assert fit.unconditional_volatility**2 == pytest.approx(long_run, rel=1e-10)


@every_case
@every_start_up
def test_derivatives_equal_finite_differences(case, init):
    found = on_engine(SimdEngine(), case, init)
    expected = differentiate(lambda p: case.oracle.terms(p, case.series, init), case.params)
    assert_gradients_close(found.gradient, expected.gradient, expected.scores, 1e-7)
    assert_matrices_close(found.scores, expected.scores, 1e-7)
    assert_matrices_close(found.hessian, expected.hessian, 1e-5)


@every_case
@every_start_up
def test_covariances_follow_from_the_derivatives(case, init):
    fit = jv.filter(case.series, case.text, case.params, init=init, engine="simd")
    derivatives = on_engine(SimdEngine(), case, init)
    for kind in KINDS:
        assert_matrices_close(fit.cov(kind), derivatives.covariance(kind), 1e-9)


@start_ups_in_turn(first=0)
def test_xla_equals_simd(case, init):
    found, expected = on_engine(XlaEngine(), case, init), on_engine(SimdEngine(), case, init)
    assert found.value == pytest.approx(expected.value, abs=1e-9)
    assert_gradients_close(found.gradient, expected.gradient, expected.scores, 1e-10)
    assert_matrices_close(found.hessian, expected.hessian, 1e-10)
    assert_matrices_close(found.scores, expected.scores, 1e-10)


@start_ups_in_turn(first=1)
def test_jax_hessian_of_loglik_equals_simd(case, init):
    def loglik(point, y):
        return jv.loglik(case.text, point, y, init=init)

    def gradient(point, y):
        value, slope = jax.value_and_grad(loglik)(point, y)
        return slope, (value, slope)

    # Forward over reverse is `jax.hessian`; written out, it yields the lower orders as well.
    point = np.array(list(case.params.values()))
    hessian, (value, slope) = in_double_precision(
        jax.jacfwd(gradient, has_aux=True), point, case.series
    )
    expected = on_engine(SimdEngine(), case, init)
    assert value == pytest.approx(expected.value, abs=1e-9)
    assert_gradients_close(slope, expected.gradient, expected.scores, 1e-10)
    assert_matrices_close(hessian, expected.hessian, 1e-10)
