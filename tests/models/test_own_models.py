"""Variances and distributions written by the user."""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv

TRUTH = {"mu": 0.05, "omega": 0.1, "alpha": 0.1, "beta": 0.8, "psi": -0.1}


@dataclass(frozen=True)
class Quadratic(jv.Variance):
    parameters = (
        jv.Parameter("omega", lower=1e-8, start=0.05, units=2),
        jv.Parameter("alpha", lower=0.0, start=0.08),
        jv.Parameter("beta", lower=0.0, upper=1.0, start=0.87),
        jv.Parameter("psi", units=1),
    )

    def update(self, params, variance, residual):
        news = params["alpha"] * residual**2 + params["psi"] * residual
        return params["omega"] + news + params["beta"] * variance


@dataclass(frozen=True)
class Unitless(Quadratic):
    parameters = tuple(replace(parameter, units=0) for parameter in Quadratic.parameters)


@dataclass(frozen=True)
class Miscounted(Quadratic):
    parameters = (*Quadratic.parameters[:3], jv.Parameter("psi"))


@dataclass(frozen=True)
class Looping(Quadratic):
    def update(self, params, variance, residual):
        following = super().update(params, variance, residual)
        return jax.lax.fori_loop(0, 1, lambda _, value: value, following)


@dataclass(frozen=True)
class Logistic(jv.Distribution):
    def log_density(self, params, z):
        x = z * math.pi / math.sqrt(3)
        return -jnp.abs(x) - 2 * jnp.log1p(jnp.exp(-jnp.abs(x))) + math.log(math.pi / math.sqrt(3))


MODEL = jv.Model(Quadratic(), dist=Logistic())
DISTRIBUTION = stats.logistic(scale=math.sqrt(3) / math.pi)


@pytest.fixture(scope="module")
def returns():
    return jv.simulate(MODEL, TRUTH, 4000, 12, seed=0).returns


def test_an_own_model_is_fitted_on_the_vector_engine(returns):
    fit = jv.fit(returns / 100, MODEL)
    assert fit.engine == "simd"
    assert fit.converged.all()
    truth = np.array(list(TRUTH.values())) * [1e-2, 1e-4, 1, 1, 1e-2]
    assert (((fit.params - truth) / fit.std_errors()).mean().abs() < 4 / np.sqrt(12)).all()

    one, total = fit[0], 0.0
    p, e = one.params, one.residuals.to_numpy()
    h = np.mean(e**2)
    for residual in e:
        total += DISTRIBUTION.logpdf(residual / math.sqrt(h)) - math.log(h) / 2
        h = p["omega"] + p["alpha"] * residual**2 + p["psi"] * residual + p["beta"] * h
    assert one.loglik == pytest.approx(total, abs=1e-7)

    forecast = one.forecast(2, n_paths=100_000)
    assert_allclose(forecast.variance, [h, p["omega"] + (p["alpha"] + p["beta"]) * h], rtol=3e-3)
    assert forecast.quantile(0.01)[1] == pytest.approx(
        p["mu"] + math.sqrt(h) * DISTRIBUTION.ppf(0.01)
    )


def test_without_units_the_data_are_taken_as_they_are(returns):
    with_units, without = (jv.fit(returns / 3, jv.Model(kind())) for kind in (Quadratic, Unitless))
    assert_allclose(without.params, with_units.params, atol=1e-5)


def test_wrong_units_are_refused(returns):
    with pytest.raises(ValueError, match="units of the parameters of miscounted are wrong"):
        jv.fit(returns, jv.Model(Miscounted()))


def test_an_unsupported_operation_falls_back_and_says_so(returns):
    with pytest.warns(jv.EngineWarning, match="lacks the operation '(scan|while)'"):
        fit = jv.fit(returns[0][:900], jv.Model(Looping()))
    assert fit.engine == "xla"
    assert_allclose(fit.params, jv.fit(returns[0][:900], jv.Model(Quadratic())).params, atol=1e-7)
    with pytest.raises(ValueError, match="engine='simd' cannot run this model"):
        jv.fit(returns, jv.Model(Looping()), engine="simd")


def test_loading_needs_the_own_model(returns, tmp_path):
    fit = jv.fit(returns, MODEL)
    fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="Pass that model"):
        jv.load(tmp_path / "fit")
    assert jv.load(tmp_path / "fit", model=MODEL).volatility.equals(fit.volatility)


class Paired(Quadratic):
    def initial(self, params, dist, presample):
        return presample.variance, 0.0

    def variance(self, params, state):
        return state[0]

    def update(self, params, state, residual):
        return super().update(params, state[0], residual), residual


def test_variance_x_asks_how_to_add_to_a_state_of_several_entries():
    class Adding(Paired):
        def add_to_intercept(self, params, state, amount):
            return state[0] + amount, state[1]

    y, x = np.random.default_rng(0).normal(size=(2, 500))
    with pytest.raises(ValueError, match="Give it a method `add_to_intercept"):
        jv.fit(y, jv.Model(Paired()), variance_x=x**2)
    params = TRUTH | {"omega[x]": 0.1}
    ours, plain = (
        jv.filter(y, jv.Model(kind()), params, variance_x={"x": x**2})
        for kind in (Adding, Quadratic)
    )
    assert_allclose(ours.loglik, plain.loglik)
