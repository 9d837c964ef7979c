"""The filter and the smoother, against enumeration and plain loops."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.models.registry import TERMS
from tests.checks import dirty_returns
from tests.compiling import in_double_precision, slow
from tests.models.regimes.table import CASES, COLLAPSING, EXACT, PLAIN, over
from tests.oracles.differences import assert_matrices_close

Y = np.array([0.3, -0.2, 2.9, -3.1, 0.8, -0.1, 0.4, -1.7, 0.2, 4.0])


def test_the_table_covers_every_regime_model():
    terms = {name for name, term in TERMS.items() if term.slot == "regimes"}
    assert {case.model.variance.term for case in PLAIN} == terms


def probabilities(fit, kind):
    return fit.regime_probabilities(kind).dropna()


@over(EXACT)
@pytest.mark.slow
def test_equals_the_sum_over_every_path(case):
    y = Y if case.model.variance.k == 2 else Y[:7]
    # The likelihood of a path is only known once its earlier regimes are, which at most 3 are.
    loglik, *expected = case.oracle(y).enumerate(before=3)
    assert jv.loglik(case.text, case.params, y) == pytest.approx(loglik, abs=1e-11)
    fit = jv.filter(y, case.text, case.params, engine="xla" if case in PLAIN[1:3] else "simd")
    assert fit.loglik == pytest.approx(loglik, abs=1e-11)
    for kind, values in zip(("predicted", "filtered", "smoothed"), expected, strict=True):
        assert_allclose(probabilities(fit, kind), values, atol=1e-12)


@over(COLLAPSING)
def test_equals_a_plain_loop(case):
    y = case.simulate(150).returns[0].to_numpy()
    oracle = case.oracle(y)
    loglik, variances, filtered = oracle.gray() if "gray" in case.text else oracle.dueker()
    assert jv.loglik(case.text, case.params, y) == pytest.approx(loglik, abs=1e-9)
    fit = jv.filter(y, case.text, case.params)
    assert fit.loglik == pytest.approx(loglik, abs=1e-9)
    assert_allclose(fit.volatility.dropna() ** 2, variances, rtol=1e-10)
    assert_allclose(probabilities(fit, "filtered"), filtered, atol=1e-11)


@over(CASES)
@pytest.mark.parametrize("init", ["sample", *map(slow, ["backcast", "unconditional"])])
def test_equal_regimes_are_the_single_model(case, init):
    model, y = case.model, case.simulate(200).returns[0]
    equal = {
        name: 1.0 if name.startswith("g_") else case.params.get(name[:-1] + "1", value)
        for name, value in case.params.items()
        if "_" in name and not name.startswith("weight")
    }
    params = case.params | equal
    single = {n: params.get(n, params.get(f"{n}_1", 0.0)) for n in model.single.param_names}
    if model.is_centred:
        single["mu"] *= 1 - sum(value for name, value in single.items() if name.startswith("ar"))
    found = jv.loglik(model, params, y, init=init)
    assert found == pytest.approx(jv.loglik(model.single, single, y, init=init), abs=1e-9)


@over(PLAIN)
@pytest.mark.filterwarnings("ignore::jaxvol.RegimeWarning")
@pytest.mark.slow
def test_standard_errors_come_from_the_hessian_of_jax(case):
    y = case.simulate(4000, seed=1).returns[0].to_numpy()
    fit = jv.fit(y, case.text)
    free = [p.name for p in case.model.parameters if not p.derived]
    assert fit.status == "converged"

    def loglik(point):
        return jv.loglik(case.text, dict(zip(free, point, strict=True)), y)

    hessian = in_double_precision(jax.jacfwd(jax.jacfwd(loglik)), fit.params[free].to_numpy())
    assert_matrices_close(fit.cov("hessian").loc[free, free], np.linalg.inv(-hessian), 1e-7)


@over(PLAIN)
@dirty_returns
def test_a_60_sigma_return_has_a_finite_likelihood(case):
    y = case.simulate(300).returns[0]
    y[[100, 200, 201]] = np.array([-60, 60, 6000]) * y.std()
    fit = jv.filter(y, case.text, case.params)
    assert np.isfinite(fit.loglik)
    assert_allclose(probabilities(fit, "smoothed").sum(axis=1), 1)
    assert probabilities(fit, "smoothed").loc[100].idxmax() == case.model.variance.k


def test_probabilities_that_sum_to_over_one_are_refused():
    params = PLAIN[-1].params | {"p12": 0.2}
    del params["p13"]
    with pytest.raises(ValueError, match="params make p13"):
        jv.filter(Y, "markov(3)", params)
