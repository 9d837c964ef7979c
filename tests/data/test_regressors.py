"""`x=` and `variance_x=`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from tests.checks import GARCH, GARCH_PARAMS, assert_identical
from tests.models.table import inits_in_turn
from tests.oracles.differences import assert_matrices_close, differentiate

DATES = pd.bdate_range("2020-01-01", periods=1000)
RNG = np.random.default_rng(5)
X = pd.DataFrame({"market": RNG.normal(size=1000), "rate": RNG.normal(3, 0.5, 1000)}, DATES)
V = pd.DataFrame({"monday": DATES.day_of_week == 0}, DATES)
SLOPES = {"market": 0.8, "rate": -0.3, "omega[monday]": 0.1}


def residuals():
    e = h = 1.0
    for monday, z in zip(V["monday"], RNG.normal(size=len(V)), strict=True):
        h = 0.3 + 0.6 * monday + 0.2 * e**2 + 0.55 * h
        yield (e := z * h**0.5)


Y = X @ [0.8, -0.3] + list(residuals())

KINDS = ("ar(1)+gjr(1,1)+t", "const+egarch", "inmean(vol)+tgarch", "aparch", "hentschel", "cgarch")


@cache
def full_fit():
    return jv.fit(Y, x=X, variance_x=V)


@inits_in_turn(first=2, only=lambda _, case: any(kind in case.text for kind in KINDS))
def test_filter_equals_the_oracle(case, init):
    y, regressors = Y.to_numpy(), {"x": dict(X), "variance_x": dict(V)}
    params = case.params | SLOPES
    fit = jv.filter(Y, case.text, params, x=X, variance_x=V, init=init, engine="simd")
    e, h = case.oracle.paths(params, y, init, **regressors)
    assert fit.loglik == pytest.approx(case.oracle.loglik(params, y, init, **regressors), abs=1e-8)
    assert_allclose(fit.volatility.dropna(), np.sqrt(h), rtol=1e-11)
    assert_allclose(fit.residuals.dropna(), e, atol=1e-12)


def test_the_estimate_is_the_oracles_maximum_with_its_covariance():
    fit = full_fit()
    assert fit.status == "converged"
    found = differentiate(
        lambda p: GARCH.terms(p, Y.to_numpy(), x=dict(X), variance_x=dict(V)), fit.params.to_dict()
    )
    assert_allclose(found.gradient * fit.std_errors("hessian"), 0, atol=1e-3)
    assert_matrices_close(fit.cov(), found.covariance("robust"), 1e-3)


def test_a_constant_variance_gives_least_squares():
    design = np.c_[np.ones(999), Y[:-1], X[1:]]
    slopes, (squares,), *_ = np.linalg.lstsq(design, Y[1:])
    fit = jv.fit(Y, "ar(1)+constvar", x=X)
    assert list(fit.params.index) == ["mu", "ar[1]", "market", "rate", "omega"]
    assert_allclose(fit.params, [*slopes, squares / 999], rtol=1e-6)
    bread, weighted = np.linalg.inv(design.T @ design), design.T * (Y[1:] - design @ slopes).values
    assert_matrices_close(fit.cov("hessian").iloc[:4, :4], bread * squares / 999, 1e-6)
    assert_matrices_close(fit.cov().iloc[:4, :4], bread @ weighted @ weighted.T @ bread, 1e-6)


def test_against_the_arx_of_arch():
    peer = arch_model(Y, X, mean="ARX", lags=1, rescale=False).fit(disp="off")
    fit = jv.fit(Y, "ar(1)", x=X, init="backcast")
    there = jv.filter(Y, "ar(1)", peer.params.set_axis(fit.params.index), x=X, init="backcast")
    assert there.loglik == pytest.approx(peer.loglikelihood, abs=1e-6)
    assert fit.loglik >= peer.loglikelihood - 1e-6
    assert_allclose((fit.params - there.params) / fit.std_errors(), 0, atol=0.01)


def test_arrays_go_by_position_and_get_names():
    fit = jv.fit(Y, x=X.to_numpy(), variance_x=V["monday"].to_numpy())
    assert list(fit.params.index) == ["mu", "x0", "x1", "omega", "alpha[1]", "beta[1]", "omega[x0]"]
    assert_identical(fit, full_fit())


def test_pandas_objects_go_by_label():
    earlier = pd.DataFrame(np.nan, DATES - pd.DateOffset(years=9), X.columns)
    shuffled = pd.concat([X, earlier]).sample(frac=1, random_state=0)
    assert_identical(jv.fit(Y, x=shuffled, variance_x=V["monday"][::-1]), full_fit())


def test_each_series_of_a_ragged_batch_keeps_its_own_rows():
    days = np.arange(len(Y))
    table = pd.DataFrame({"late": Y.where(days > 300), "gaps": Y.where(days % 7 > 0), "all": Y})
    batch = jv.fit(table, x=X, variance_x=V)
    for name, y in table.items():
        kept = y.notna().to_numpy()
        alone = jv.fit(y[kept], x=X[kept], variance_x=V[kept])
        assert_identical(batch[name], alone)
        assert_array_equal(batch.volatility[name].dropna(), alone.volatility)


@pytest.mark.parametrize(("of_y", "of_x"), [(1e-4, 1.0), (1.0, 1e-6), (1e-2, 1e9)])
def test_the_units_of_returns_and_regressors_do_not_matter(of_y, of_x):
    fit, unit = jv.fit(Y * of_y, x=X * of_x, variance_x=V * of_x), full_fit()
    factors = [of_y, of_y / of_x, of_y / of_x, of_y**2, 1, 1, of_y**2 / of_x]
    assert fit.status == "converged"
    assert_allclose((fit.params / factors - unit.params) / unit.std_errors(), 0, atol=1e-3)
    assert_allclose(fit.std_errors() / factors, unit.std_errors(), rtol=1e-3)


@pytest.mark.parametrize("argument", ["x", "variance_x"])
@pytest.mark.parametrize(
    ("regressors", "message"),
    [
        (X.assign(rate=X["rate"].mask(DATES == "2020-01-07")), "nan in row 2020-01-07.*'rate'"),
        (X.assign(rate=X["rate"].mask(DATES == "2020-01-07", np.inf)), "2020-01-07.*'rate'"),
        (X.drop(DATES[4]), "row 2020-01-07.*column 'market'"),
        (X.to_numpy()[:-1], "999 rows where 1,000 are needed"),
        (np.ones(1001), "1,001 rows where 1,000 are needed"),
        (pd.concat([X, X[4:5] + 1]), "repeats the date 2020-01-07"),
        (np.ones((1000, 2, 2)), "must be time x regressor"),
    ],
    ids=["nan", "infinity", "lacks a date", "short", "long", "repeats a date", "3-D"],
)
def test_a_bad_regressor_is_named(argument, regressors, message):
    with pytest.raises(ValueError, match=f"^{argument}[ ,].*{message}"):
        jv.fit(Y, **{argument: regressors})


def test_a_regressor_may_be_missing_where_every_return_is():
    kept = np.arange(len(Y)) != 4
    found = jv.fit(Y.where(kept), x=X[kept], variance_x=V[kept])
    assert_identical(found, jv.fit(Y[kept], x=X[kept], variance_x=V[kept]))


@pytest.mark.parametrize("names", [["mu", "rate"], ["rate", "rate"]], ids=str)
def test_a_name_may_not_be_taken_twice(names):
    with pytest.raises(ValueError, match=f"{names[0]!r}"):
        jv.fit(Y, x=X.set_axis(names, axis=1))


def test_simulation_follows_the_oracle():
    params = GARCH_PARAMS | SLOPES
    found = jv.simulate("garch", params, len(X), seed=3, x=X, variance_x=V)
    y = found.returns[0].to_numpy()
    e, h = GARCH.paths(params, y, x=dict(X), variance_x=dict(V))
    # The oracle starts elsewhere, but has forgotten that long before these days.
    assert_allclose(found.volatility[0][-600:], np.sqrt(h[-600:]), rtol=1e-11)
    plain = jv.simulate("garch", GARCH_PARAMS, len(X), seed=3)
    assert_allclose(e / found.volatility[0], (plain.returns / plain.volatility)[0], atol=1e-12)
