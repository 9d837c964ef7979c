"""Fitting under each distribution: nesting, and the edges of the ranges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.models import NormalMixture
from tests.checks import dirty_returns
from tests.oracles import Oracle
from tests.oracles.distributions import GeneralisedBetaT
from tests.oracles.means import Autoregression
from tests.oracles.variances import Gjr

NESTED = {
    "skewt": "t",
    "betat": "t",
    "gbt": "betat",
    "ged": "normal",
    "nmix(2)": "normal",
    "nmix(3)": "nmix(2)",
}


@pytest.fixture(scope="module")
def returns():
    """Normal, fat-tailed, skewed, rounded so that many are exactly 0, and with an outlier."""
    rng = np.random.default_rng(8)
    columns = [rng.normal(size=1500), rng.standard_t(3, 1500), rng.gumbel(size=1500) - 0.577]
    columns += [np.round(rng.standard_t(5, 1500) * 3) / 3, np.append(rng.normal(size=1499), 80)]
    return np.column_stack(columns)


@pytest.mark.parametrize(("dist", "smaller"), NESTED.items())
@dirty_returns
def test_a_distribution_never_ends_below_one_that_it_nests(returns, dist, smaller):
    large, small = (jv.fit(returns, f"zero+arch(1)+{x}", engine="simd") for x in (dist, smaller))
    assert large.converged.all()
    assert (large.loglik > small.loglik - 1e-6).all()


@dirty_returns
def test_a_component_that_collapses_onto_zeros_ends_on_its_bound():
    rng = np.random.default_rng(2)
    fit = jv.fit(
        rng.normal(size=1000) * (rng.random(1000) > 0.3), "zero+constvar+nmix(2)", zeros="keep"
    )
    assert fit.status == "boundary"
    assert fit.params["variance[1]"] == 0.01


def test_three_components_are_recovered_in_order():
    rng = np.random.default_rng(4)
    weights, variances = np.array([0.4, 0.5, 0.1]), np.array([0.05, 0.6, 6.8])
    y = rng.normal(0, np.sqrt(rng.choice(variances, 20_000, p=weights)))
    fit = jv.fit(y, "zero+constvar+nmix(3)")
    found = fit.params[list(NormalMixture(3).default_start)]
    assert_allclose(found, [*weights, *variances], rtol=0.1)
    assert found.iloc[:3].sum() == pytest.approx(1)
    assert found.iloc[:3].to_numpy() @ found.iloc[3:].to_numpy() == pytest.approx(1)


@pytest.mark.slow
def test_generalised_beta_t_recovers_its_tail_indices():
    text, oracle = "zero+gjr(1,1)+gbt", Oracle(Autoregression(), Gjr(), GeneralisedBetaT())
    truth = {"omega": 0.2, "alpha[1]": 0.1, "gamma[1]": 0.15, "beta[1]": 0.7}
    truth |= {"a": 1.0, "b": 4.0, "c": 2.5}
    y = oracle.returns(truth, oracle.dist.at(truth).rvs(20_000, np.random.default_rng(6)))
    fit = jv.fit(y, text, engine="simd")
    found = fit.params.to_dict()
    assert fit.converged
    assert fit.loglik == pytest.approx(oracle.loglik(found, y), abs=1e-7)
    assert fit.loglik > oracle.loglik(truth, y)
    assert fit.persistence == pytest.approx(oracle.variance.persistence(found, oracle.dist))
    assert_allclose([found["a"] * found["c"], found["b"]], [2.5, 4.0], rtol=0.25)
    assert jv.filter(y, text, found, engine="xla").loglik == pytest.approx(fit.loglik, abs=1e-7)
