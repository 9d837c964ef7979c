"""Bounds, `constraints=`, `start=`, `solver=` and `engine=`."""

from functools import partial

import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxvol as jv
from jaxvol.estimation import run
from tests.checks import GARCH, GARCH_PARAMS, assert_identical, dirty_returns, garch_series
from tests.oracles import Oracle
from tests.oracles.differences import assert_matrices_close, differentiate
from tests.oracles.variances import Gjr


def driven(oracle, params, n_obs, seed=0):
    return oracle.returns(params, np.random.default_rng(seed).standard_normal(n_obs))


@pytest.fixture(scope="module")
def explosive():
    params = GARCH_PARAMS | {"alpha[1]": 0.4, "beta[1]": 0.68}
    return jv.simulate("garch", params, 600, seed=0, burn=0).returns[0].to_numpy()


@pytest.fixture(scope="module")
def negative_second_lag():
    params = {"omega": 0.05, "alpha[1]": 0.3, "alpha[2]": -0.22, "beta[1]": 0.88}
    return driven(GARCH, params, 2000)


def test_persistence_stops_at_one(explosive):
    fit = jv.fit(explosive)
    assert (fit.status, fit.at_bound, fit.persistence) == ("boundary", "persistence = 1", 1.0)
    assert fit.converged
    assert fit.half_life == fit.unconditional_volatility == np.inf

    def terms(params):
        return GARCH.terms(params | {"beta[1]": 1 - params["alpha[1]"]}, explosive)

    free = ["mu", "omega", "alpha[1]"]
    best = optimize.minimize(
        lambda x: -terms(dict(zip(free, x.tolist(), strict=True))).sum(),
        [0.0, 0.1, 0.3],
        method="SLSQP",
        bounds=[(-1, 1), (1e-4, 5), (0.01, 0.99)],
        tol=1e-10,
    )
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)

    # Alpha and beta can still move along the bound, one against the other.
    along = differentiate(terms, dict(fit.params[free]))
    for kind in ("robust", "hessian", "opg"):
        assert_matrices_close(fit.cov(kind).loc[free, free], along.covariance(kind), 1e-4)
    assert fit.std_errors()["beta[1]"] == pytest.approx(fit.std_errors()["alpha[1]"])


def test_positive_lets_persistence_pass_one(explosive):
    fit = jv.fit(explosive, constraints="positive")
    assert fit.status == "converged"
    assert fit.persistence > 1
    assert fit.loglik > jv.fit(explosive).loglik
    assert fit.half_life == fit.unconditional_volatility == np.inf


def test_the_unconditional_initialisation_stays_where_it_is_defined(explosive):
    fit = jv.fit(explosive, init="unconditional")
    assert fit.converged
    assert fit.persistence < 1


def test_a_parameter_on_its_bound_has_no_error_and_the_others_condition_on_it(negative_second_lag):
    fit = jv.fit(negative_second_lag, "garch(2,1)")
    assert (fit.status, fit.at_bound) == ("boundary", "alpha[2] at its lower bound")
    assert fit.params["alpha[2]"] == 0
    smaller = jv.fit(negative_second_lag, "garch(1,1)")
    assert fit.loglik == pytest.approx(smaller.loglik, abs=1e-8)
    for kind in ("robust", "hessian", "opg"):
        assert np.isnan(fit.std_errors(kind)["alpha[2]"])
        assert np.isnan(fit.pvalues(kind)["alpha[2]"])
        assert_allclose(fit.std_errors(kind).drop("alpha[2]"), smaller.std_errors(kind), rtol=1e-5)


def test_none_allows_a_negative_coefficient(negative_second_lag):
    fit = jv.fit(negative_second_lag, "garch(2,1)", constraints="none")
    assert fit.status == "converged"
    assert fit.params["alpha[2]"] == pytest.approx(-0.22, abs=3 * fit.std_errors()["alpha[2]"])
    assert (fit.volatility > 0).all()


def test_gjr_keeps_the_response_to_a_fall_from_turning_negative():
    params = {"omega": 0.5, "alpha[1]": 0.3, "gamma[1]": -0.33, "beta[1]": 0.5}
    fit = jv.fit(driven(Oracle(GARCH.mean, Gjr(), GARCH.dist), params, 2000), "gjr")
    assert (fit.status, fit.at_bound) == ("boundary", "alpha[1] + gamma[1] = 0")
    assert fit.params["alpha[1]"] == pytest.approx(-fit.params["gamma[1]"], abs=1e-10)


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_looser_constraints_never_lower_the_maximum():
    table = np.column_stack([garch_series(seed, 500) for seed in range(16)])
    settings = ("stationary", "positive", "none")
    logliks = np.array([jv.fit(table, constraints=setting).loglik for setting in settings])
    assert (np.diff(logliks, axis=0) > -1e-6).all()


@pytest.mark.parametrize(
    "start",
    [
        GARCH_PARAMS,
        {"alpha[1]": 0.6, "beta[1]": 0.1},
        {"alpha[1]": 0.0, "beta[1]": 0.0},
        {"alpha[1]": 2.0, "beta[1]": -1.0, "omega": -3.0},
        {"mu": 50.0, "omega": 1e6},
    ],
    ids=["truth", "far", "corner", "infeasible", "wrong units"],
)
def test_any_start_reaches_the_maximum(start):
    expected, found = jv.fit(garch_series()), jv.fit(garch_series(), start=start)
    assert found.status == "converged"
    assert_allclose(found.params, expected.params, atol=1e-5)


def test_a_start_is_used_and_is_in_the_units_of_the_data(monkeypatch):
    y = garch_series() / 100
    best = jv.fit(y)
    monkeypatch.setattr(run, "newton", partial(run.newton, max_iterations=1))
    with pytest.warns(jv.ConvergenceWarning, match="'max_iter'"):
        cut_short = jv.fit(y)
    assert (cut_short.status, cut_short.converged) == ("max_iter", False)
    assert cut_short.loglik < best.loglik
    resumed = jv.fit(y, start=best.params)
    assert resumed.status == "converged"
    assert_allclose(resumed.params, best.params, rtol=1e-6)


def test_fixed_wins_over_start_and_a_missing_start_is_the_default():
    y, fixed = garch_series(), {"beta[1]": 0.9}
    found = jv.fit(y, fixed=fixed, start={"beta[1]": 0.1, "omega": [np.nan]})
    assert_allclose(found.params, jv.fit(y, fixed=fixed).params, atol=1e-6)


def test_the_same_call_gives_the_same_bits():
    assert_identical(jv.fit(garch_series(), "gjr"), jv.fit(garch_series(), "gjr"))


@pytest.fixture(scope="module")
def mixed(explosive):
    """An inner optimum, one on a bound, and a series that cannot be fitted."""
    columns = {"inner": garch_series(), "bound": explosive, "flat": np.zeros(50)}
    return pd.DataFrame({name: pd.Series(y) for name, y in columns.items()})


@pytest.mark.parametrize("options", [{"engine": "xla"}, {"solver": "lbfgs"}], ids=["xla", "lbfgs"])
@dirty_returns
def test_other_engines_and_solvers_agree(mixed, options):
    with pytest.warns(jv.DataWarning, match="'constant'"):
        expected, found = jv.fit(mixed), jv.fit(mixed, **options)
    assert found.engine == options.get("engine", "simd")
    assert list(found.status) == ["converged", "boundary", "constant"]
    assert_allclose(found.loglik, expected.loglik, rtol=0, atol=1e-7)
    assert_allclose(found.params, expected.params, atol=1e-5)
    assert_allclose(found.std_errors(), expected.std_errors(), rtol=1e-4)


def test_any_optax_optimiser_will_do():
    found = jv.fit(garch_series(), solver=optax.adam(0.02))
    assert found.status == "converged"
    assert_allclose(found.params, jv.fit(garch_series()).params, atol=1e-5)


def test_an_optimiser_that_goes_nowhere_is_not_called_converged():
    with pytest.warns(jv.ConvergenceWarning, match="'max_iter'"):
        fit = jv.fit(garch_series(), solver=optax.sgd(0.0))
    assert fit.loglik < jv.fit(garch_series()).loglik - 0.01
