"""FIGARCH, whose likelihood is a convolution on xla, and a sum of exponentials on simd."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.checks import garch_series
from tests.oracles import Oracle
from tests.oracles.distributions import Normal
from tests.oracles.means import Autoregression, VolatilityInMean
from tests.oracles.variances import Figarch

ORACLE = Oracle(Autoregression(), Figarch(), Normal())
PARAMS = {"mu": 0.05, "omega": 0.1, "phi": 0.2, "d": 0.4, "beta": 0.45}
# Longer than the 1,000 lags that the model remembers.
Y = garch_series(n_obs=1200)


def assert_follows(fit, oracle, params, y, init, **regressors):
    e, h = oracle.paths(params, y, init, **regressors)
    assert fit.loglik == pytest.approx(oracle.loglik(params, y, init, **regressors), abs=1e-8)
    assert_allclose(fit.volatility.dropna(), np.sqrt(h), rtol=1e-11)
    assert_allclose(fit.residuals.dropna(), e, atol=1e-12)


def test_simd_is_refused_where_there_is_no_compact_form():
    with pytest.raises(ValueError, match=r"engine='simd' cannot run this model.*Use 'xla'"):
        jv.fit(Y, "inmean(vol)+figarch", engine="simd")


@pytest.mark.filterwarnings("ignore:.* are flagged 'jump'")
def test_the_compact_form_equals_the_convolution_across_the_parameter_space():
    rng = np.random.default_rng(0)
    d = np.r_[1e-6, 1 - 1e-6, rng.random(38)]
    phi = rng.random(40) * (1 - d) / 2
    beta = (d + phi) * np.r_[0.5, 0.999, rng.random(38)]
    params = pd.DataFrame({"mu": 0.05, "omega": 0.1, "phi": phi, "d": d, "beta": beta})
    table = np.tile(Y[:, None], 40)
    table[100] *= 50
    simd, xla = (jv.filter(table, "figarch", params, engine=x) for x in ("simd", "xla"))
    assert_allclose(simd.loglik, xla.loglik, rtol=1e-9, equal_nan=False)


def test_beyond_the_bounds_of_d_every_lag_is_taken():
    params = PARAMS | {"omega": 50, "d": 1.5}
    assert_follows(jv.filter(Y, "figarch", params), ORACLE, params, Y, "sample")
    with pytest.raises(ValueError, match=r"beyond its bounds\. Use 'xla'"):
        jv.fit(Y, "figarch", fixed={"d": 1.5}, constraints="none", engine="simd")


def test_against_arch():
    peer = arch_model(Y, vol="FIGARCH", rescale=False).fit(disp="off")
    there = jv.filter(Y, "figarch", peer.params, init="backcast")
    assert there.loglik == pytest.approx(peer.loglikelihood, abs=1e-6)
    assert_allclose(there.volatility, peer.conditional_volatility, rtol=1e-9)
    fit = jv.fit(Y, "figarch", init="backcast")
    assert (fit.engine, fit.converged) == ("simd", True)
    assert fit.loglik >= peer.loglikelihood - 1e-6


def test_a_ragged_batch_and_the_long_run_equal_the_oracle():
    table = pd.DataFrame({"long": Y, "short": np.r_[np.full(900, np.nan), Y[900:]]})
    fit = jv.filter(table, "figarch", PARAMS, init="backcast")
    for name, y in table.items():
        assert_follows(fit[name], ORACLE, PARAMS, y.dropna().to_numpy(), "backcast")
    assert_allclose(fit.persistence, ORACLE.variance.persistence(PARAMS, ORACLE.dist), rtol=1e-10)
    assert_allclose(fit.unconditional_variance, ORACLE.variance.long_run(PARAMS, ORACLE.dist), 1e-9)


def test_the_convolution_equals_the_steps_with_arma_terms_and_regressors():
    rng = np.random.default_rng(1)
    regressors = {"x": {"a": rng.normal(size=len(Y))}, "variance_x": {"b": rng.random(len(Y))}}
    params = PARAMS | {"ar[1]": 0.3, "ma[1]": -0.2, "a": 0.1, "omega[b]": 0.2}
    fit = jv.filter(Y, "arma(1,1)+figarch", params, **regressors)
    assert_follows(fit, ORACLE, params, Y, "sample", **regressors)


def test_an_in_mean_term_takes_the_steps():
    params, oracle = PARAMS | {"kappa": 0.1}, ORACLE._replace(mean=VolatilityInMean())
    found = jv.loglik("inmean(vol)+figarch", params, Y, init="unconditional")
    assert found == pytest.approx(oracle.loglik(params, Y, "unconditional"), abs=1e-8)


def test_simulation_follows_the_oracle():
    simulation = jv.simulate("figarch", PARAMS, 1200, seed=0, burn=0)
    _, h = ORACLE.paths(PARAMS, simulation.returns[0].to_numpy(), "unconditional")
    assert_allclose(simulation.volatility[0], np.sqrt(h), rtol=1e-10)
