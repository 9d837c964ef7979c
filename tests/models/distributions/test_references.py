"""The distributions against other libraries, and against published fits."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.models import GED, GeneralisedBetaT, SkewT, StudentT


def test_95_percent_point_of_t_with_three_degrees_of_freedom():
    assert StudentT().quantile({"nu": 3}, 0.95) == pytest.approx(1.358715, abs=5e-7)


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        ((3.0, 3.0, 1.0), (0, 0.5, 0.46875, -2.56597801)),
        ((2.5, 4.0, 1.0), (-0.3125, 0.52663436, 0.46981534, -3.02485904)),
        ((2.0, 3.0, 1.5), (0.06703085, 0.49381942, 0.46803510, -2.49163215)),
        ((5.0, 2.5, 0.6), (0.07209336, 0.54998418, 0.48110154, -2.43949157)),
    ],
)
def test_generalised_beta_t_table(shapes, expected):
    dist, params = GeneralisedBetaT(), dict(zip("abc", shapes, strict=True))
    with jax.enable_x64(True):
        mean, sd = map(float, dist.raw_moments(params))
    found = mean, sd, dist.density(params, 0.0), dist.quantile(params, 0.01)
    assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("dist", "name", "params"),
    [
        (SkewT(), "SkewStudent", {"eta": 4.5, "lambda": -0.35}),
        (SkewT(), "SkewStudent", {"eta": 30.0, "lambda": 0.7}),
        (GED(), "GeneralizedError", {"nu": 1.2}),
        (GED(), "GeneralizedError", {"nu": 3.0}),
    ],
    ids=str,
)
def test_equal_to_arch(dist, name, params):
    peer = getattr(pytest.importorskip("arch.univariate"), name)()
    z, p, values = np.linspace(-4, 4, 17), np.linspace(0.01, 0.99, 15), list(params.values())
    log_densities = peer.loglikelihood(values, z, np.ones(len(z)), individual=True)
    assert_allclose(np.log(dist.density(params, z)), log_densities, rtol=1e-11)
    assert_allclose(dist.cdf(params, z), peer.cdf(z, values), rtol=1e-9, atol=1e-15)
    assert_allclose(dist.quantile(params, p), peer.ppf(p, values), rtol=1e-9, atol=1e-12)


def log_returns(path, column, first, last):
    prices = pd.read_csv(path, index_col="date", parse_dates=True)[column]
    return np.log(prices[first:last]).diff().dropna()


def test_contaminated_normal_on_itau(data_dir):
    returns = log_returns(
        data_dir / "ohlc_itau_pn_1994_2000.csv", "close", "1994-08-01", "1999-09-14"
    )
    fit = jv.fit(returns, "zero+ar(1)+garch(2,[2])+nmix(2)")
    names = ["ar[1]", "alpha[1]", "alpha[2]", "beta[2]", "weight[1]", "variance[1]"]
    assert fit.status == "converged"
    assert_allclose(fit.params[names], [0.139, 0.294, 0.075, 0.522, 0.378, 0.178], atol=5e-4)
    assert fit.params["omega"] == pytest.approx(1.07e-4, abs=5e-7)
    assert fit.loglik == pytest.approx(2896.44, abs=0.005)


def test_nested_distributions_on_coffee(data_dir):
    returns = log_returns(data_dir / "coffee_cepea_arabica.csv", "brl", None, "2013-01-15")
    residuals = jv.fit(returns, "arma(2,2)+constvar").residuals.dropna()
    fits = [jv.fit(residuals, f"zero+garch(1,1)+{dist}") for dist in ("t", "betat", "gbt")]
    assert all(fit.converged for fit in fits)
    assert fits[0].loglik <= fits[1].loglik <= fits[2].loglik
