"""With `init="backcast"` the likelihood is that of the `arch` package."""

from functools import cache

import numpy as np
import pytest
from arch.data import sp500
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.references.peer import fit_with_arch

# Each variance has several orders, means and distributions. Only the first four run on xla too,
# which is slow to compile.
ON_XLA_TOO = [
    "const+garch(1,1)+normal",
    "ar(1)+gjr(1,1)+t",
    "const+egarch(1,1)+t",
    "zero+arch(2)+t",
]
MODELS = [
    *ON_XLA_TOO,
    "const+arch(1)+normal",
    "ar(2)+arch(5)+normal",
    "zero+garch(2,1)+t",
    "ar([1,5])+garch(1,2)+t",
    "zero+gjr(2,2)+normal",
    "const+gjr(1,0)+t",
    "zero+egarch(1,2)+normal",
    "ar(2)+egarch(2,1)+normal",
    "const+aparch(1,1)+t",
    "zero+aparch(2,1)+normal",
]


@cache
def returns():
    return (100 * np.log(sp500.load()["Adj Close"]).diff()).iloc[-1000:]


@cache
def peer_fit(text):
    peer = fit_with_arch(returns(), text)
    return peer, dict(zip(jv.Model.parse(text).param_names, peer.params, strict=True))


@pytest.mark.parametrize(
    ("text", "engine"), [(m, "simd") for m in MODELS] + [(m, "xla") for m in ON_XLA_TOO]
)
def test_filter_at_the_estimates_of_arch(text, engine):
    peer, params = peer_fit(text)
    ours = jv.filter(returns(), text, params, init="backcast", engine=engine)
    assert ours.loglik == pytest.approx(peer.loglikelihood, abs=1e-6)
    assert (ours.nobs, ours.aic, ours.bic) == pytest.approx((peer.nobs, peer.aic, peer.bic), 1e-9)
    assert_allclose(ours.volatility, peer.conditional_volatility, rtol=1e-9)
    assert_allclose(ours.residuals, peer.resid, atol=1e-12)


@pytest.mark.parametrize("text", MODELS)
def test_loglik_at_the_estimates_of_arch(text):
    peer, params = peer_fit(text)
    ours = jv.loglik(text, params, returns(), init="backcast")
    assert ours == pytest.approx(peer.loglikelihood, abs=1e-6)


@pytest.mark.parametrize("text", MODELS)
def test_our_maximum_is_not_below_that_of_arch(text):
    ours = jv.fit(returns(), text, init="backcast")
    assert ours.converged
    assert ours.loglik >= peer_fit(text)[0].loglikelihood - 1e-6
