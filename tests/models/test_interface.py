"""What a user's step can do: read its distribution, move its shape, and take vectors, known inputs,
a quasi-likelihood and a prior. The models are the manual's, and the oracles are plain loops."""

import math
import re
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxvol as jv
from jaxvol.models.distributions.quadrature import from_normal_draw

MANUAL = (Path(__file__).parents[2] / "docs" / "writing-a-model.md").read_text()


def from_manual(name):
    """Return the class that the manual defines, whose lines run until the next unindented one."""
    (source,) = re.findall(rf"^(?:@dataclass.*\n)?class {name}\(.*\n(?:(?: .*)?\n)+", MANUAL, re.M)
    assert len(source.strip().splitlines()) < 25
    exec(source, namespace := vars(sys.modules[__name__]))
    return namespace[name]


Quadratic, ScoreDriven, MovingTails, StochasticVolatility, Shrunk, Announcements = map(
    from_manual,
    ["Quadratic", "ScoreDriven", "MovingTails", "StochasticVolatility", "Shrunk", "Announcements"],
)
ZERO = jv.ARMA(intercept=False)
HANSEN = jv.Model(MovingTails(), ZERO, jv.StudentT())
TRUTH = {"omega": 0.05, "alpha": 0.08, "beta": 0.87, "c": [-1.8, 1.0]}


def unit_t(nu):
    return stats.t(nu, scale=np.sqrt((nu - 2) / nu))


def degrees_of_freedom(z):
    return 2.1 + 27.9 * special.expit(-1.8 + z)


def hansen_loop(y):
    """Return the volatility and the degrees of freedom of each day, and of the next."""
    h, z, days = np.mean(y**2), 0.0, []
    for value in [*y, 0.0]:
        days.append((math.sqrt(h), degrees_of_freedom(z)))
        h, z = 0.05 + 0.08 * value**2 + 0.87 * h, value / math.sqrt(h)
    return np.transpose(days)


def hansen_paths(rng, h, z, n_steps, n_paths):
    paths = []
    for _ in range(n_steps):
        nu = degrees_of_freedom(z)
        z = rng.standard_t(nu, n_paths) * np.sqrt((nu - 2) / nu)
        paths.append(np.sqrt(h) * z)
        h = 0.05 + 0.08 * paths[-1] ** 2 + 0.87 * h
    return np.array(paths)


@pytest.fixture(scope="module")
def y():
    return hansen_paths(np.random.default_rng(0), 1.0, 0.0, 4000, 1)[:, 0]


@pytest.fixture(scope="module")
def filtered(y):
    return jv.filter(y, HANSEN, TRUTH, engine="simd")


def test_a_moving_shape_is_no_parameter_and_sets_each_days_density_and_risk(y, filtered):
    assert HANSEN.param_names == ("omega", "alpha", "beta", "c[1]", "c[2]")
    s, nu = hansen_loop(y)
    assert filtered.loglik == pytest.approx(
        np.sum(unit_t(nu[:-1]).logpdf(y / s[:-1]) - np.log(s[:-1]))
    )
    var = s * unit_t(nu).ppf(0.01)
    assert_allclose(filtered.value_at_risk(0.01), var[:-1], rtol=1e-8)
    assert np.ptp(var / s) > 0.3
    q = stats.t.ppf(0.025, nu)
    es = -s * np.sqrt((nu - 2) / nu) * stats.t.pdf(q, nu) * (nu + q**2) / (nu - 1) / 0.025
    assert_allclose(filtered.expected_shortfall(0.025), es[:-1], rtol=1e-8)
    assert filtered.forecast(1).value_at_risk(0.01).iloc[0] == pytest.approx(var[-1])


def test_a_moving_shape_is_estimated_in_any_units(y):
    fit = jv.fit(np.column_stack([y, y / 100]), HANSEN, engine="simd")
    errors = (fit.params.iloc[0] - [0.05, 0.08, 0.87, -1.8, 1.0]) / fit.std_errors().iloc[0]
    assert errors.abs().max() < 3
    assert_allclose(fit.params.iloc[1], fit.params.iloc[0] * [1e-4, 1, 1, 1, 1], rtol=1e-6)


def test_diagnostics_use_the_moving_shape(y, filtered):
    s, nu = hansen_loop(y)[:, :-1]
    theoretical = filtered.qq(20).theoretical
    pooled = unit_t(nu[:, None]).cdf(theoretical.to_numpy()).mean(axis=0)
    assert_allclose(pooled, theoretical.index, atol=2e-3)
    expected = stats.kstest(unit_t(nu).cdf(y / s), "uniform").statistic
    assert filtered.diagnostics()["ks"] == pytest.approx(expected)


def test_simulations_draw_from_the_moving_shape():
    simulated = jv.simulate(HANSEN, TRUTH, 40_000, seed=1, engine="simd")
    z = (simulated.returns / simulated.volatility)[0].to_numpy()
    after_a_fall = z[:-1] < -1
    uniforms = unit_t(degrees_of_freedom(z[:-1])).cdf(z[1:])
    for some in (uniforms[after_a_fall], uniforms[~after_a_fall]):
        assert stats.kstest(some, "uniform").pvalue > 0.01
    assert stats.kstest(unit_t(8.0).cdf(z[1:][after_a_fall]), "uniform").pvalue < 1e-6


def test_several_days_risk_follows_the_moving_shape(y, filtered):
    s, _ = hansen_loop(y)
    paths = hansen_paths(np.random.default_rng(2), s[-1] ** 2, y[-1] / s[-2], 3, 1_000_000)
    forecast = filtered.forecast(3)
    assert forecast.method == "simulation"
    expected = np.quantile(paths.cumsum(axis=0), 0.01, axis=1)
    assert_allclose(forecast.cumulative.value_at_risk(0.01), expected, rtol=0.015)


def test_a_study_recovers_a_moving_shape():
    study = jv.monte_carlo(jv.Design(HANSEN, TRUTH), HANSEN, n_obs=3000, replicates=100, seed=0)
    medians = study.results.groupby("quantity")["value"].median()
    assert_allclose(medians[["c[1]", "c[2]"]], TRUTH["c"], atol=0.15)
    with pytest.raises(ValueError, match="shift and scale cannot"):
        jv.Design(HANSEN, TRUTH, break_at=0.5, scale=2.0)


def test_a_moving_shape_survives_saving_updating_and_refitting(y, tmp_path):
    fit = jv.fit(y[:3000], HANSEN)
    fit.save(tmp_path / "fit.jaxvol")
    later = jv.load(tmp_path / "fit.jaxvol", model=HANSEN).update(y[3000:])
    rolled = jv.rolling(y, HANSEN, window=3000, refit_every=1000)
    assert_allclose(later.value_at_risk(0.01)[3000:], rolled.value_at_risk(0.01)[-1000:], rtol=1e-6)
    assert 0.5 < fit.bootstrap(40, seed=0).params["c[2]"].median() / fit.params["c[2]"] < 1.5


@pytest.mark.parametrize(
    ("dist", "params"),
    [
        (jv.Normal(), {}),
        (jv.StudentT(), {"nu": 2.1}),
        (jv.StudentT(), {"nu": 30.0}),
        (jv.GED(), {"nu": 1.0}),
        (jv.SkewT(), {"eta": 4.0, "lambda": -0.5}),
    ],
    ids=str,
)
def test_a_normal_draw_becomes_the_quantile_of_the_same_rank(dist, params):
    draws = np.linspace(-5, 5, 81)
    with jax.enable_x64(True):
        invert = partial(from_normal_draw, partial(dist.log_density, params))
        values = jax.jit(jax.vmap(invert))(draws)
    assert_allclose(values, dist.quantile(params, stats.norm.cdf(draws)), rtol=1e-3, atol=1e-3)


def test_a_shape_must_name_a_parameter_of_the_distribution():
    with pytest.raises(ValueError, match=r"sets 'nu'.*normal"):
        jv.Model(MovingTails())


def test_a_moving_skewness_leaves_the_other_parameter_to_estimate(y):
    class MovingSkew(MovingTails):
        def shape(self, params, state):
            return {"lambda": jnp.tanh(0.1 * params["c"] @ jnp.array([1.0, state[1]]))}

    fit = jv.fit(y, jv.Model(MovingSkew(), ZERO, jv.SkewT()), engine="simd")
    assert list(fit.params.index[-3:]) == ["c[1]", "c[2]", "eta"]
    assert (fit.params / fit.std_errors())[["c[1]", "c[2]"]].abs().max() < 3


def test_a_score_driven_step_is_harveys(y):
    params, state, total = {"scale": 0.9, "phi": 0.97, "kappa": 0.05, "nu": 6.0}, 0.0, 0.0
    for value in y[:500]:
        s = 0.9 * math.exp(state)
        total += unit_t(6.0).logpdf(value / s) - math.log(s)
        state = 0.97 * state + 0.05 * (7 * (value / s) ** 2 / (4 + (value / s) ** 2) - 1)
    model = jv.Model(ScoreDriven(), ZERO, jv.StudentT())
    assert jv.filter(y[:500], model, params, engine="simd").loglik == pytest.approx(total)
    assert jv.fit(y, model, engine="simd").status == "converged"


def test_kalman_qml_reproduces_harvey_ruiz_and_shephard(data_dir):
    rates = pd.read_csv(data_dir / "harvey_ruiz_shephard_fx.csv").select_dtypes(float)
    returns = np.log(rates).diff().dropna()
    model = jv.Model(StochasticVolatility(), ZERO)
    fit = jv.fit(returns - returns.mean(), model, engine="simd")
    published = [(0.9912, 0.0070), (0.9649, 0.0313), (0.9947, 0.0049), (0.9581, 0.0459)]
    assert_allclose(fit.params[["phi", "noise"]], published, atol=1e-4)
    assert_allclose(fit.std_residuals.std(), 1, atol=0.1)


def test_kalman_qml_is_the_likelihood_of_a_noisy_autoregression(y):
    params, w = {"level": 0.8, "phi": 0.9, "noise": 0.05}, np.log(y[:200] ** 2)
    lags = np.abs(np.subtract.outer(range(200), range(200)))
    covariance = 0.05 / (1 - 0.81) * 0.9**lags + np.eye(200) * math.pi**2 / 2
    expected = stats.multivariate_normal.logpdf(w - math.log(0.8) + 1.27, cov=covariance)
    fit = jv.filter(y[:200], jv.Model(StochasticVolatility(), ZERO), params, engine="simd")
    assert fit.loglik == pytest.approx(expected - w.sum() / 2)


@dataclass(frozen=True)
class CheckLoss(jv.Variance):
    """Engle and Manganelli's (2004) CAViaR, whose state is the 5% value at risk."""

    parameters = jv.Parameter.vector("b", 3, start=[0.3, 0.6, 0.3], lower=0.0)

    def initial(self, params, dist, presample):
        return 1.5

    def variance(self, params, state):
        return state**2

    def update(self, params, state, y):
        return params["b"] @ jnp.array([1.0, state, abs(y)])

    def quasi_log_density(self, params, state, y):
        return -(0.05 - jnp.where(y < -state, 1.0, 0.0)) * (y + state)


def test_a_check_loss_is_refused_as_a_density(y):
    class Check(jv.Distribution):
        def log_density(self, params, z):
            return -(0.05 - jnp.where(z < -1, 1.0, 0.0)) * (z + 1)

    with pytest.raises(ValueError, match="integrates to 21"):
        jv.fit(y, jv.Model(dist=Check()))


def test_a_check_loss_as_a_quasi_likelihood_is_minimised(y):
    model = jv.Model(CheckLoss(), ZERO)
    fit = jv.fit(y, model)
    polished = optimize.minimize(
        lambda b: -jv.loglik(model, np.abs(b), y), fit.params, method="Nelder-Mead"
    )
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(-polished.fun, abs=1e-3)
    assert np.mean(y < -fit.volatility) == pytest.approx(0.05, abs=0.002)


def test_a_prior_enters_the_search_and_the_errors_but_not_the_likelihood(y):
    sample, model = y[:400] / 100, jv.Model(Shrunk(), ZERO)
    units = np.array([1e-4, 1, 1])

    def cost(x):
        return -jv.loglik("zero+garch", x * units, sample) + 0.5 * ((x[2] - 0.9) / 0.02) ** 2

    fit = jv.fit(sample, model, engine="simd")
    best = optimize.minimize(cost, [0.05, 0.05, 0.9], method="Nelder-Mead", tol=1e-10).x
    assert_allclose(fit.params, best * units, rtol=1e-4)
    assert fit.loglik == pytest.approx(jv.loglik("zero+garch", fit.params, sample), rel=1e-12)
    assert jv.filter(sample, model, fit.params).loglik == pytest.approx(fit.loglik, rel=1e-12)
    with jax.enable_x64(True):
        expected = np.sqrt(np.diag(np.linalg.inv(jax.hessian(cost)(jnp.array(best))))) * units
    assert_allclose(fit.std_errors("hessian"), expected, rtol=1e-3)
    assert fit.std_errors()["beta[1]"] == pytest.approx(expected[2], rel=0.2)


def test_a_prior_is_in_the_units_of_the_data(y):
    class Pinned(jv.GARCH):
        def log_prior(self, params):
            return -0.5 * ((params["omega"] - 7e-6) / 1e-9) ** 2

    fit = jv.fit(y / 100, jv.Model(Pinned(), ZERO), engine="simd")
    assert fit.params["omega"] == pytest.approx(7e-6, rel=1e-4)


def test_the_derivative_of_a_fit_allows_for_its_prior(y):
    def beta(sample):
        return jv.functional.fit(jv.Model(Shrunk(), ZERO), sample)[2]

    sample, direction = y[:400], np.random.default_rng(3).standard_normal(400)
    with jax.enable_x64(True):
        slope = jax.jvp(beta, (sample,), (direction,))[1]
        difference = (beta(sample + 1e-4 * direction) - beta(sample - 1e-4 * direction)) / 2e-4
        assert float(slope) == pytest.approx(float(difference), rel=1e-3)


def test_known_inputs_act_before_the_return_in_fits_forecasts_and_simulations():
    model = jv.Model(Announcements(), ZERO)
    params = {"omega": 0.1, "alpha": 0.1, "beta": 0.6, "psi": 0.0, "jump": 2.0}
    calendar = pd.DataFrame({"announcement": np.arange(3000) % 10 == 0}, dtype=float)
    returns = jv.simulate(model, params, 3000, seed=0, variance_x=calendar).returns[0]
    h, variances = np.mean(returns**2), []
    for value, announced in zip(returns, calendar["announcement"], strict=True):
        variances.append(h * (1 + 2 * announced))
        h = 0.1 + 0.1 * value**2 + 0.6 * variances[-1]
    filtered = jv.filter(returns, model, params, variance_x=calendar, engine="simd")
    assert_allclose(filtered.volatility**2, variances)
    assert filtered.forecast(1, variance_x=calendar[:1].to_numpy()).variance.iloc[
        0
    ] == pytest.approx(3 * h)
    fit = jv.fit(returns, model, variance_x=calendar, engine="simd")
    assert abs(fit.params["jump"] - 2) < 3 * fit.std_errors()["jump"] < 1
    assert fit.model == model
    out = jv.functional.filter(model, params, returns.to_numpy(), variance_x=calendar.to_numpy())
    assert_allclose(out.variance, variances, rtol=1e-5)
    for wrong in (None, calendar.rename(columns={"announcement": "holiday"})):
        with pytest.raises(ValueError, match=r"known inputs \['announcement'\]"):
            jv.fit(returns, model, variance_x=wrong)


@dataclass(frozen=True)
class VectorArch(jv.Variance):
    parameters = (
        jv.Parameter("omega", lower=1e-12, start=0.5, units=2),
        *jv.Parameter.vector("alpha", 3, lower=0.0, start=0.15),
    )

    def initial(self, params, dist, presample):
        return jnp.full(3, presample.variance)

    def variance(self, params, squares):
        return params["omega"] + params["alpha"] @ squares

    def update(self, params, squares, residual):
        return jnp.append(residual**2, squares[:-1])


def test_a_vector_parameter_fits_as_its_elements_do(y):
    for fixed in (None, {"alpha[2]": 0.1}):
        own = jv.fit(y / 100, jv.Model(VectorArch()), fixed=fixed, engine="simd")
        built_in = jv.fit(y / 100, "arch(3)", fixed=fixed)
        pd.testing.assert_series_equal(own.params, built_in.params, rtol=1e-5, atol=0)
    with pytest.raises(ValueError, match=r"alpha must have the shape \(3,\)"):
        jv.fit(y, jv.Model(VectorArch()), start={"alpha": [0.1, 0.1]})


@dataclass(frozen=True)
class OwnEgarch(jv.Variance):
    exponential = True
    parameters = tuple(map(jv.Parameter, ["omega", "alpha[1]", "gamma[1]", "beta[1]"]))

    def to_level(self, params, variance):
        return jnp.log(variance)

    def initial(self, params, dist, presample):
        return params["omega"] + params["beta[1]"] * jnp.log(presample.variance)

    def variance(self, params, level):
        return jnp.exp(level)

    def update(self, params, level, residual):
        z = residual * jnp.exp(-level / 2)
        news = params["alpha[1]"] * (abs(z) - math.sqrt(2 / math.pi)) + params["gamma[1]"] * z
        return params["omega"] + news + params["beta[1]"] * level


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning", "ignore::jaxvol.ConvergenceWarning")
def test_a_users_egarch_is_bounded_as_the_built_in_one_is(y):
    params = {"omega": 0.0, "alpha[1]": -0.1, "gamma[1]": -0.1, "beta[1]": 0.98}
    own, built_in = (jv.filter(y, jv.Model(v, ZERO), params) for v in (OwnEgarch(), jv.EGARCH()))
    assert "non_invertible" in own.flags
    assert np.isfinite(own.volatility).all()
    assert_allclose(own.volatility[:300], built_in.volatility[:300], rtol=1e-6)
