"""Variance targeting, derived parameters, and `constraints` across the family."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.checks import GARCH, garch_series
from tests.models.table import CASES
from tests.oracles.differences import assert_matrices_close, differentiate


def case_with(kind):
    return next(case for case in CASES if kind in case.text)


@pytest.mark.parametrize("kind", ["const+garch", "ar(1)+gjr", "const+egarch", "tgarch", "cgarch"])
def test_targeting_maximises_the_oracle_at_the_residuals_variance(kind):
    case = case_with(kind)
    y = 0.01 * case.simulate(1500, 1, seed=1)[0].to_numpy()
    fit = jv.fit(y, case.text, variance_targeting=True)
    mean, variance, dist = case.oracle
    target = np.mean(mean.least_squares_residuals(case.params, y, {}) ** 2)
    assert fit.status == "converged"
    assert variance.long_run(fit.params.to_dict(), dist) == pytest.approx(target, rel=1e-8)
    assert fit.loglik == pytest.approx(case.oracle.loglik(fit.params.to_dict(), y), abs=1e-8)
    assert fit.aic == pytest.approx(2 * len(case.params) - 2 * fit.loglik)
    # A move of the others must take omega with it, by a rule that the covariance holds.
    others = fit.params.index.drop("omega")
    covariance = fit.cov("hessian")
    for name in others:
        move = covariance[name] / np.sqrt(covariance.loc[name, name]) / 100
        for params in (fit.params + move, fit.params - move):
            assert variance.long_run(params.to_dict(), dist) == pytest.approx(target, rel=1e-3)
            assert case.oracle.loglik(params.to_dict(), y) < fit.loglik


def test_a_target_allows_for_the_mean_of_the_variances_regressors():
    y, monday = garch_series(), np.arange(2000) % 5 == 0
    p = jv.fit(y, variance_x=monday, variance_targeting=True).params
    long_run = (p["omega"] + p["omega[x0]"] / 5) / (1 - p["alpha[1]"] - p["beta[1]"])
    assert long_run == pytest.approx(y.var(), rel=1e-8)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("igarch", {"variance_targeting": True}, "needs omega and a long-run variance"),
        ("garch", {"variance_targeting": True, "fixed": {"omega": 0.1}}, "sets omega"),
        ("igarch", {"fixed": {"beta[1]": 0.9}}, r"beta\[1\], which follows from the others"),
        ("igarch", {"fixed": {"alpha[1]": 1.2}}, "rules out"),
        ("igarch", {"init": "unconditional"}, "unconditional"),
        ("tgarch", {"fixed": {"gamma[1]": 1.5}}, r"gamma\[1\]'\] is 1.5"),
        ("aparch", {"fixed": {"delta": 0.0}}, r"delta'\] is 0"),
        ("cgarch", {"fixed": {"rho": 0.5, "beta[1]": 0.8}}, "rules out"),
    ],
    ids=str,
)
def test_contradictions_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(garch_series(), model, **options)


def test_the_last_beta_of_igarch_is_reported_but_not_estimated():
    fit = jv.fit(garch_series(), "igarch")
    assert fit.params["alpha[1]"] + fit.params["beta[1]"] == pytest.approx(1, abs=1e-14)
    assert fit.std_errors()["beta[1]"] == pytest.approx(fit.std_errors()["alpha[1]"])
    assert fit.aic == pytest.approx(2 * 3 - 2 * fit.loglik)
    assert fit.loglik == pytest.approx(GARCH.loglik(dict(fit.params), garch_series()), abs=1e-8)
    again = jv.filter(garch_series(), "igarch", fit.params.drop("beta[1]"))
    assert_allclose(again.params, fit.params, rtol=1e-14)
    with pytest.raises(ValueError, match=r"beta\[1\]'\] is 0.5.*Leave it out"):
        jv.filter(garch_series(), "igarch", fit.params.to_dict() | {"beta[1]": 0.5})


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        # Once the data are standardised, these omegas move with the free power.
        ("narch", ["omega"]),
        ("hentschel", ["omega", "shift[1]"]),
        ("nagarch", ["ma[1]", "kappa"]),
        ("igarch", ["kappa", "alpha[1]"]),
        ("cgarch", ["rho"]),
    ],
    ids=str,
)
def test_with_fixed_values_the_rest_is_the_oracles_maximum(kind, names):
    case = case_with(kind)
    scale = 0.3 if case.oracle.mean.scalable else 1.0
    y = scale * case.simulate(1500, 1, seed=1)[0].to_numpy()
    truth = case.oracle.rescale(case.params, scale)
    fit = jv.fit(y, case.text, fixed={name: truth[name] for name in names})
    assert fit.status == "converged"
    assert all(fit.params[name] == truth[name] for name in names)
    free = [name for name in case.free if name not in names]
    found = differentiate(lambda p: case.oracle.terms(truth | p, y), fit.params[free].to_dict())
    assert fit.loglik == pytest.approx(found.value, abs=1e-8)
    assert_allclose(found.gradient * fit.std_errors("hessian")[free], 0, atol=1e-3)
    assert_matrices_close(fit.cov("opg").loc[free, free], found.covariance("opg"), 1e-5)


@pytest.mark.parametrize("scale", [0.01, 100.0])
@pytest.mark.parametrize("text", ["zero+inmean(log)", "const+inmean(log)"])
def test_the_log_in_mean_is_in_the_units_of_the_data(text, scale):
    case = case_with("inmean(log)")
    oracle = GARCH._replace(mean=case.oracle.mean)
    y = scale * (garch_series() + 0.2)
    fit = jv.fit(y, text)
    best = oracle.loglik(fit.params.to_dict(), y)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(best, abs=1e-8)
    assert_allclose(fit.residuals / scale, oracle.paths(dict(fit.params), y)[0] / scale, atol=1e-10)
    for move in np.linalg.cholesky(fit.cov("hessian")).T / 100:
        for params in (fit.params + move, fit.params - move):
            assert oracle.loglik(params.to_dict(), y) < best


def under_each_setting(y, text):
    return [jv.fit(y, text, constraints=c) for c in ("stationary", "positive", "none")]


@pytest.mark.parametrize("kind", ["zero+narch", "zero+avgarch", "zero+cgarch"])
def test_constraints_that_do_not_bind_change_nothing(kind):
    case = case_with(kind)
    first, *others = under_each_setting(case.simulate(10_000, 1, seed=1)[0], case.text)
    for fit in others:
        assert fit.status == "converged"
        assert_allclose((fit.params - first.params) / first.std_errors(), 0, atol=1e-3)


@pytest.mark.parametrize("kind", ["zero+narch", "zero+avgarch"])
def test_only_stationary_holds_persistence_to_one(kind):
    case = case_with(kind)
    y = case.simulate(1500, 1, seed=1)[0].to_numpy() * np.exp(np.arange(1500) / 100)
    stationary, positive, free = under_each_setting(y, case.text)
    assert stationary.status == "boundary"
    assert "persistence = 1" in stationary.at_bound
    persistence = case.oracle.variance.persistence(stationary.params.to_dict(), case.oracle.dist)
    assert persistence == pytest.approx(1, abs=1e-6)
    assert positive.persistence > 1
    assert stationary.loglik < positive.loglik <= free.loglik + 1e-6


def test_only_none_lets_a_coefficient_turn_negative():
    params = {"omega": 0.1, "alpha[1]": 0.3, "alpha[2]": -0.2, "beta[1]": 0.85}
    shifts = {"shift[1]": 0.0, "shift[2]": 0.0}
    y = GARCH.returns(params, np.random.default_rng(0).standard_normal(4000))
    *signed, free = (
        jv.fit(y, "zero+nagarch(2,1)", fixed=shifts, constraints=setting)
        for setting in ("stationary", "positive", "none")
    )
    assert [fit.params["alpha[2]"] for fit in signed] == [0, 0]
    assert free.params["alpha[2]"] == pytest.approx(-0.2, abs=0.06)
    assert free.loglik > GARCH.loglik(params, y)


def test_only_stationary_keeps_the_moving_average_invertible():
    y = np.diff(np.random.default_rng(2).standard_normal((300, 40)), axis=0, prepend=0)
    held = jv.fit(y, "zero+arma(0,1)+constvar")
    assert held.converged.all()
    assert held.params["ma[1]"].min() == pytest.approx(-1, abs=1e-9)
    on_bound = y[:, held.status == "boundary"][:, :1]
    assert jv.fit(on_bound, "zero+arma(0,1)+constvar", constraints="none").params["ma[1]"][0] < -1
