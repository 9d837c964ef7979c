"""A user's variance that declares inputs, with and without a measurement equation."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv


@dataclass(frozen=True)
class Heavy(jv.Variance):
    inputs = ("activity",)
    parameters = (
        jv.Parameter("omega", lower=1e-8, start=0.1, units=2),
        jv.Parameter("alpha", lower=0.0, start=0.1, units=2),
        jv.Parameter("beta", lower=0.0, upper=1.0, start=0.6),
    )

    def update(self, params, variance, residual):
        return variance

    def observe(self, params, variance, residual, inputs):
        return params["omega"] + params["alpha"] * inputs["activity"] + params["beta"] * variance


@dataclass(frozen=True)
class Measured(Heavy):
    parameters = (*Heavy.parameters, jv.Parameter("k", lower=1e-8, start=1.0, units=-2))
    measurement_parameters = ("k",)

    def measurement_density(self, params, variance, residual, inputs):
        return log_density(jnp.log(inputs["activity"] / (params["k"] * variance)) / 0.4)

    def draw_inputs(self, params, variance, residual, noises):
        return {"activity": params["k"] * variance * jnp.exp(0.4 * noises["activity"])}


def log_density(z):
    return -(z**2) / 2 - jnp.log(0.4 * jnp.sqrt(2 * jnp.pi))


TRUTH = {"mu": 0.0, "omega": 0.3, "alpha": 0.3, "beta": 0.6, "k": 1.0}


@pytest.fixture(scope="module")
def days():
    found = jv.simulate(jv.Model(Measured()), TRUTH, 1500, seed=1)
    return found.returns[0], found.inputs["activity"][0]


def test_a_measurement_equation_joins_the_likelihood(days, tmp_path):
    y, x = days[0], days[1].where(np.arange(1500) != 7)
    with pytest.warns(jv.FlagWarning, match="'missing_measure'"):
        fit = jv.fit(y, jv.Model(Measured()), inputs={"activity": x})
    p = fit.params
    h = [np.mean((y - p["mu"]) ** 2)]
    for value in x[:-1]:
        h.append(h[-1] if np.isnan(value) else p["omega"] + p["alpha"] * value + p["beta"] * h[-1])
    of_returns = stats.norm.logpdf(y, p["mu"], np.sqrt(h)).sum()
    of_inputs = np.nansum(stats.norm.logpdf(np.log(x / p["k"] / h), scale=0.4))
    assert_allclose([fit.returns_loglik, fit.loglik], [of_returns, of_returns + of_inputs])
    assert (np.abs(p - list(TRUTH.values())) < 3 * fit.std_errors()).all()
    fit.save(tmp_path / "fit.jaxvol")
    loaded = jv.load(tmp_path / "fit.jaxvol", model=jv.Model(Measured()))
    assert loaded.forecast(3).variance.equals(fit.forecast(3).variance)


def test_inputs_that_cannot_be_drawn_allow_one_step_only(days):
    y, x = days[0], days[1].where(np.arange(1500) != 7, 0.0)  # Zero is a value like any other.
    fit = jv.fit(y, jv.Model(Heavy()), inputs={"activity": x})
    p = fit.params
    expected = p["omega"] + p["alpha"] * x.iloc[-1] + p["beta"] * fit.volatility.iloc[-1] ** 2
    assert fit.forecast().variance[1] == pytest.approx(expected)
    with pytest.raises(ValueError, match="draw_inputs"):
        fit.forecast(2)
    with pytest.raises(ValueError, match=r"needs the input 'activity'.*activty"):
        jv.fit(y, jv.Model(Heavy()), inputs={"activty": x})


def test_wrong_units_in_a_measurement_equation_are_refused(days):
    @dataclass(frozen=True)
    class Wrong(Measured):
        parameters = (*Heavy.parameters, jv.Parameter("k", lower=1e-8, start=1.0))

    with pytest.raises(ValueError, match="units"):
        jv.fit(days[0], jv.Model(Wrong()), inputs={"activity": days[1]})
