"""The second stage against rmgarch, plain loops and known truth."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.multivariate.estimation import estimate, whole_block
from jaxvol.multivariate.recursion import Dynamics
from jaxvol.multivariate.shrinkage import shrink
from jaxvol.multivariate.targets import complete_shocks
from jaxvol_kernels import SimdEngine
from tests.multivariate.examples import RAGGED, SMALL, THREE, WIDE, fitted, scaled_residuals
from tests.oracles import dcc


@pytest.mark.parametrize(("name", "free"), [("dcc_norm", ("a", "b")), ("dcc_t", ("a", "b", "nu"))])
def test_rmgarch_is_reproduced_under_its_conventions(data_dir, name, free):
    reference = json.loads((data_dir / "dji5_rmgarch.json").read_text())[name]
    sigma = np.array(reference["sigma"])
    z = np.array(reference["resid"]) / sigma
    seen = np.tile(np.arange(len(z) + 1) > 0, (5, 1))

    def after(presample_shock):
        shocks = complete_shocks(np.vstack([np.full(5, presample_shock), z]).T)
        blocks = whole_block(seen, [shocks], [np.cov(z.T)])
        return estimate(blocks, None, free, Dynamics(), SimdEngine(), with_errors=False)

    # rmgarch estimates from a presample shock of zeros, and reports the likelihood from ones.
    estimates = [getattr(after(0.0).dynamics, name) for name in free]
    assert_allclose(estimates, list(reference["stage2"].values()), rtol=0, atol=1e-4)
    assert after(1.0).loglik - np.log(sigma).sum() == pytest.approx(reference["loglik"], abs=1e-3)


def test_with_rmgarchs_margins_the_defaults_are_near_its_fit(data_dir):
    reference = json.loads((data_dir / "dji5_rmgarch.json").read_text())["dcc_norm"]
    values = np.reshape(list(reference["marginal_coefs"].values())[:20], (5, 4)).T
    params = dict(zip(["mu", "omega", "alpha[1]", "beta[1]"], values, strict=True))
    cov = jv.fit_covariance(
        jv.filter(pd.read_csv(data_dir / "dji5.csv"), "garch", params), shrinkage="none"
    )
    assert cov.loglik == pytest.approx(reference["loglik"], abs=2)
    assert_allclose(cov.correlation(), reference["R1_forecast"], atol=0.015)
    assert_allclose(cov.covariance(), reference["H1_forecast"], rtol=0.04)


def daily_terms(z, params, pairs):
    """Return each day's log density, summed over blocks of series that have their own targets."""
    total = 0
    for block in pairs:
        x, n = z[:, block], np.minimum(z[:, block], 0)
        dynamics = params["a"], params["b"], params.get("g", 0.0)
        path = dcc.q_path(x, x.T @ x / len(x), *dynamics, n.T @ n / len(x))
        total += dcc.log_densities(x, path, params.get("nu", np.inf))
    return total


@pytest.mark.parametrize(
    ("likelihood", "blocks"), [("full", [[0, 1, 2]]), ("composite", [[0, 1], [0, 2], [1, 2]])]
)
def test_the_maximum_and_the_sandwich_are_those_of_a_loop(likelihood, blocks):
    cov = fitted(shrinkage="none", likelihood=likelihood)
    z, at, steps = scaled_residuals(cov), cov.params, 1e-4 * np.eye(2)

    def terms(shift):
        return daily_terms(z, at + shift, blocks)

    scale = np.log(cov.margins.residuals.to_numpy() / z).sum(axis=0)
    assert cov.loglik == pytest.approx(
        terms(0).sum() - sum(scale[b].sum() for b in blocks), abs=1e-4
    )
    scores = np.array([terms(e) - terms(-e) for e in steps]) / 2e-4
    second = [
        [terms(e + f) - terms(e - f) - terms(f - e) + terms(-e - f) for e in steps] for f in steps
    ]
    inverse = np.linalg.inv(np.sum(second, axis=2) / 4e-8)
    assert_allclose(inverse @ scores.sum(axis=1), 0, atol=1e-5)
    assert_allclose(
        cov.std_errors(), np.sqrt(np.diag(inverse @ scores @ scores.T @ inverse)), rtol=1e-3
    )


def test_asymmetric_t_errors_have_the_likelihood_of_a_loop():
    returns, _ = dcc.dcc_returns(THREE[1:, 1:], 900, 0.04, 0.8, nu=6, seed=8, g=0.15)
    cov = jv.fit_covariance(returns, "adcc", shrinkage="none", dist="t")
    z = scaled_residuals(cov)
    best = daily_terms(z, cov.params, [[0, 1]]).sum()
    assert list(cov.params.index) == ["a", "b", "g", "nu"]
    assert cov.params["g"] > 0
    assert cov.loglik == pytest.approx(best - np.log(cov.margins.residuals / z).sum().sum())
    for step in np.diag([2e-3, 2e-3, 2e-3, 0.1]):
        assert max(daily_terms(z, cov.params + s * step, [[0, 1]]).sum() for s in (1, -1)) < best


@pytest.mark.slow
def test_the_full_likelihood_of_more_series_runs_on_xla():
    cov = jv.fit_covariance(WIDE.iloc[:300, :7], shrinkage="none", likelihood="full")
    z = scaled_residuals(cov)
    jacobian = np.log(cov.margins.residuals / z).sum().sum()
    assert cov.loglik == pytest.approx(
        daily_terms(z, cov.params, [list(range(7))]).sum() - jacobian
    )
    assert cov.std_errors().notna().all()


def test_a_missing_value_leaves_the_marginal_density_of_the_rest():
    returns = SMALL.copy()
    returns.iloc[:300, 0] = returns.iloc[::7, 1] = np.nan
    cov = jv.fit_covariance(returns, "ccc")
    z = scaled_residuals(cov)
    z[8::7, 1] = np.nan  # These follow gaps.
    density = dcc.log_densities(z, [cov.correlation().to_numpy()] * len(z)).sum()
    assert cov.loglik == pytest.approx(density - np.log(cov.margins.residuals / z).sum().sum())


def test_the_parameters_of_200_series_are_recovered():
    returns, truth = dcc.dcc_returns(dcc.sectors(200), 1500, 0.02, 0.95, seed=4)
    cov = jv.fit_covariance(returns)
    assert cov.likelihood == "composite"
    assert_allclose(cov.params, [0.02, 0.95], atol=0.006)
    assert abs(cov.params["a"] - 0.02) < 0.002
    assert np.abs(cov.correlation() - dcc.normalised(truth)).mean().mean() < 0.025


def test_the_degrees_of_freedom_are_recovered():
    returns, _ = dcc.dcc_returns(dcc.sectors(20), 1500, nu=7, seed=5)
    cov = jv.fit_covariance(returns, dist="t")
    assert (np.abs(cov.params - [0.03, 0.94, 7]) < 3 * cov.std_errors()).all()


def test_constant_correlations_give_no_dynamics_to_speak_of():
    cov = jv.fit_covariance(dcc.dcc_returns(dcc.sectors(10), 800, 0, 0, seed=6)[0])
    assert cov.correlation_history().std() < 0.01


@pytest.mark.parametrize("panel", [SMALL, RAGGED], ids=["full", "composite"])
@pytest.mark.parametrize("as_array", [False, True])
def test_neither_the_order_of_the_columns_nor_their_names_matter(panel, as_array):
    cov = jv.fit_covariance(panel)
    order = np.random.default_rng(1).permutation(panel.shape[1])[::-1]
    shuffled = panel.iloc[:, order]
    other = jv.fit_covariance(shuffled.to_numpy() if as_array else shuffled)
    assert (other.params == cov.params).all()
    assert_allclose(other.covariance(5), cov.covariance(5).iloc[order, order], rtol=1e-13)


def test_units_scale_the_matrix_alone():
    assert_allclose(
        jv.fit_covariance(100 * RAGGED).covariance(), 1e4 * fitted("ragged").covariance(), rtol=1e-5
    )


@pytest.mark.parametrize(("size", "n_obs"), [(20, 200), (28, 14)])
def test_nonlinear_shrinkage_follows_the_published_formula(size, n_obs):
    x = np.linalg.cholesky(dcc.sectors(size)) @ np.random.default_rng(0).normal(size=(size, n_obs))
    sample = dcc.normalised(x @ x.T)
    assert_allclose(shrink(sample.copy(), x, "nonlinear"), dcc.qis(sample, n_obs), atol=1e-10)


def test_linear_shrinkage_is_scikit_learns():
    from sklearn.covariance import ledoit_wolf

    x = np.linalg.cholesky(dcc.sectors(30)) @ np.random.default_rng(0).normal(size=(30, 50))
    x /= np.sqrt(np.mean(x**2, axis=1, keepdims=True))
    assert_allclose(shrink(x @ x.T / 50, x, "linear"), ledoit_wolf(x.T, assume_centered=True)[0])


@pytest.mark.parametrize("n_obs", [60, 195, 200, 205, 600])
def test_shrinkage_nears_the_least_risk_however_many_the_days(n_obs):
    rng = np.random.default_rng(n_obs)
    loadings = np.column_stack([rng.uniform(0.3, 1.5, 200), 0.4 * rng.normal(size=(200, 3))])
    truth = dcc.normalised(loadings @ loadings.T + np.eye(200))
    x = np.linalg.cholesky(truth) @ rng.normal(size=(200, n_obs))

    def risk(matrix):
        weights = np.linalg.solve(matrix, np.ones(200))
        return np.sqrt(weights @ truth @ weights) / weights.sum()

    assert risk(shrink(dcc.normalised(x @ x.T), x, "nonlinear")) < risk(truth) * (1.1 + 40 / n_obs)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "garch"}, "model must be one of 'dcc'"),
        ({"shrinkage": "nl"}, "shrinkage must be one of"),
        ({"dist": "skewt"}, "dist must be one of"),
        ({"decay": 1}, "decay must be between"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        jv.fit_covariance(SMALL, **settings)


def test_sizes_past_the_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="takes up to 50 series"):
        jv.fit_covariance(np.zeros((3, 51)), likelihood="full")
    with pytest.raises(ValueError, match="the limit of a covariance matrix is 10,000"):
        jv.fit_covariance(np.zeros((3, 10_001)))


def test_a_fit_serves_as_the_margins():
    fit = jv.fit(SMALL, "gjr+t")
    assert jv.fit_covariance(fit).covariance().equals(fitted(margins="gjr+t").covariance())
    with pytest.raises(ValueError, match="serves as the margins"):
        jv.fit_covariance(fit, margins="egarch")
