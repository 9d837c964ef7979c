"""Mistakes and unusual forms in the models that users write."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv

ABSOLUTE_MEAN = math.sqrt(2 / math.pi)


@pytest.fixture(scope="module")
def returns():
    rng = np.random.default_rng(0)
    variance, values = 1.0, []
    for z in rng.standard_normal(2000):
        values.append(math.sqrt(variance) * z)
        variance = 0.12 + 0.1 * values[-1] ** 2 + 0.8 * variance
    return np.array(values)


def distribution(log_density, *parameters):
    members = {"log_density": lambda self, p, z: log_density(p, z), "parameters": parameters}
    return dataclass(frozen=True)(type("Own", (jv.Distribution,), members))()


def test_model_cannot_be_subclassed():
    with pytest.raises(TypeError, match=r"cannot subclass jv\.Model"):
        type("Penalised", (jv.Model,), {})


def test_an_override_under_an_old_name_is_refused():
    with pytest.raises(TypeError, match="now calls min_nobs"):
        type("Own", (jv.GARCH,), {"fewest_returns": 5})


@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda p, z: -0.5 * z**2, r"integrates to 2\.51, with mean 0 and variance 1\."),
        (lambda p, z: -abs(z) - 2 * jnp.log1p(jnp.exp(-abs(z))), r"variance 3\.29"),
        (lambda p, z: -0.5 * (z - p["shift"]) ** 2 - 0.5 * math.log(2 * math.pi), r"mean 0\.2 "),
    ],
)
def test_a_density_that_is_not_standardised_is_refused(returns, log_density, message):
    dist = distribution(log_density, jv.Parameter("shift", start=0.0))
    with pytest.raises(ValueError, match=message):
        jv.fit(returns, jv.Model(dist=dist))


def test_a_density_with_jumps_is_accepted(returns):
    edge = math.sqrt(3)
    uniform = distribution(lambda p, z: jnp.where(abs(z) < edge, -math.log(2 * edge), -jnp.inf))
    params = {"mu": 0.0, "omega": 100.0, "alpha[1]": 0.0, "beta[1]": 0.0}
    fit = jv.filter(returns[:50], jv.Model(dist=uniform), params, init="unconditional")
    assert_allclose(fit.loglik, -50 * math.log(20 * edge))


def test_the_kurtosis_of_a_johnson_su_is_scipys():
    oracle = stats.johnsonsu(0.0, 0.7)

    def log_density(params, z):
        x = z * oracle.std()
        constant = math.log(0.7 * oracle.std() / math.sqrt(2 * math.pi))
        return constant - 0.5 * jnp.log1p(x**2) - 0.5 * (0.7 * jnp.arcsinh(x)) ** 2

    kurtosis = np.asarray(distribution(log_density).kurtosis({}))
    assert kurtosis.dtype == np.float64
    assert_allclose(kurtosis, oracle.stats("k") + 3, rtol=1e-6)


@dataclass(frozen=True)
class InLogarithms(jv.Variance):
    parameters = (
        jv.Parameter("omega", start=0.0),
        jv.Parameter("alpha", start=0.05),
        jv.Parameter("beta", lower=0.0, upper=0.999, start=0.9),
    )

    def update(self, params, variance, residual):
        news = params["alpha"] * (abs(residual) / jnp.sqrt(variance) - ABSOLUTE_MEAN)
        return jnp.exp(params["omega"] + news + params["beta"] * jnp.log(variance))

    def persistence(self, params, dist):
        return params["beta"]

    def long_run_variance(self, params, dist):
        return jnp.exp(params["omega"] / (1 - params["beta"]))


@dataclass(frozen=True)
class Shifted(jv.Variance):
    parameters = (
        jv.Parameter("omega", lower=1e-8, start=0.05, units=2),
        jv.Parameter("alpha", lower=0.0, start=0.08),
        jv.Parameter("beta", lower=0.0, upper=1.0, start=0.87),
        jv.Parameter("psi", start=0.1, units=1),
    )

    def update(self, params, variance, residual):
        news = params["alpha"] * (residual - params["psi"]) ** 2
        return params["omega"] + news + params["beta"] * variance

    def persistence(self, params, dist):
        return params["alpha"] + params["beta"]

    def long_run_variance(self, params, dist):
        intercept = params["omega"] + params["alpha"] * params["psi"] ** 2
        return intercept / (1 - self.persistence(params, dist))


@pytest.mark.parametrize("variance", [InLogarithms(), Shifted()])
def test_targeting_gives_the_sample_variance_whatever_the_formula(returns, variance):
    fit = jv.fit(returns, jv.Model(variance), variance_targeting=True)
    plain = jv.fit(returns, "garch", variance_targeting=True)
    assert np.all(fit.converged)
    assert_allclose(fit.unconditional_variance, plain.unconditional_variance, rtol=1e-9)


@dataclass(frozen=True)
class TaylorSchwert(jv.Variance):
    """The state is the standard deviation."""

    parameters = (
        jv.Parameter("omega", lower=1e-8, start=0.05, units=1),
        jv.Parameter("alpha", lower=0.0, start=0.08),
        jv.Parameter("beta", lower=0.0, upper=1.0, start=0.87),
    )

    def initial(self, params, dist, presample):
        return jnp.sqrt(presample.variance)

    def variance(self, params, state):
        return state**2

    def update(self, params, state, residual):
        return params["omega"] + params["alpha"] * abs(residual) + params["beta"] * state

    def expected_update(self, params, dist, state):
        return params["omega"] + (params["alpha"] * ABSOLUTE_MEAN + params["beta"]) * state


@dataclass(frozen=True)
class Doubled(TaylorSchwert):
    def variance(self, params, state):
        return 2 * state + params["omega"]


def test_forecasts_are_exact_only_if_the_variance_is_linear_in_the_state(returns):
    assert jv.Model(Doubled()).forecasts_exactly
    omega, alpha, beta = 0.08, 0.25, 0.73
    params = {"mu": 0.0, "omega": omega, "alpha": alpha, "beta": beta}
    forecast = np.ravel(jv.filter(returns, jv.Model(TaylorSchwert()), params).forecast(60).variance)
    # The exact recursion for the first two moments of the standard deviation.
    first, second = math.sqrt(forecast[0]), forecast[0]
    slope = alpha * ABSOLUTE_MEAN + beta
    square = alpha**2 + 2 * alpha * beta * ABSOLUTE_MEAN + beta**2
    for _ in range(59):
        second = omega**2 + 2 * omega * slope * first + square * second
        first = omega + slope * first
    assert second > 1.1 * first**2
    assert_allclose(forecast[-1], second, rtol=0.03)


def test_the_errors_under_a_laplace_density_allow_for_its_kink(returns):
    laplace = distribution(lambda p, z: -math.sqrt(2) * abs(z) - 0.5 * math.log(2))
    own = jv.fit(returns, jv.Model(mean=jv.ARMA(1, 0), dist=laplace))
    built_in = jv.fit(returns, "ar(1)+garch+ged", fixed={"nu": 1.0})
    assert_allclose(own.loglik, built_in.loglik, atol=1e-3)
    assert_allclose(np.ravel(own.std_errors())[:2], np.ravel(built_in.std_errors())[:2], rtol=0.02)
