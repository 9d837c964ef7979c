"""Hentschel's family holds its named members, and EGARCH in the limit."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.checks import garch_series
from tests.oracles import Oracle
from tests.oracles.distributions import Normal
from tests.oracles.means import Autoregression
from tests.oracles.powers import Hentschel

HENTSCHEL = "zero+hentschel+normal"
Y = garch_series(n_obs=800)
OMEGA, ALPHA, BETA = 0.06, 0.08, 0.85
SHARED = {"omega": OMEGA, "alpha[1]": ALPHA, "beta[1]": BETA}
GAMMA, SHIFT, DELTA = {"gamma[1]": 0.4}, {"shift[1]": 0.3}, {"delta": 1.5}

# A member's own parameters, and its power, shift and rotation.
MEMBERS = {
    "garch": ({}, 2, 0, 0),
    "gjr": ({"alpha[1]": ALPHA * 0.6**2, "gamma[1]": ALPHA * (1.4**2 - 0.6**2)}, 2, 0, 0.4),
    "tgarch": (GAMMA, 1, 0, 0.4),
    "avgarch": (GAMMA | SHIFT, 1, 0.3, 0.4),
    "nagarch": (SHIFT, 2, 0.3, 0),
    "narch": (DELTA, 1.5, 0, 0),
    "aparch": (GAMMA | DELTA, 1.5, 0, 0.4),
}
EGARCH = {"omega": 0.02, "alpha[1]": 0.2, "gamma[1]": -0.08, "beta[1]": 0.95}
AS_EGARCH = {
    "omega": (0.02 - 0.2 * math.sqrt(2 / math.pi)) / 2,
    "alpha[1]": 0.1,
    "gamma[1]": 0.4,
    "shift[1]": 0.0,
    "beta[1]": 0.95,
    "delta": 0.0,
    "power": 1.0,
}


@pytest.mark.parametrize("member", MEMBERS)
def test_a_named_member_equals_the_family(member):
    own, power, shift, rotation = MEMBERS[member]
    embedded = {
        "omega": (OMEGA - 1 + BETA) / power,
        "alpha[1]": ALPHA / power,
        "gamma[1]": rotation,
        "shift[1]": shift,
        "beta[1]": BETA,
        "delta": power,
        "power": power,
    }
    small = jv.filter(Y, f"zero+{member}", SHARED | own, init="unconditional")
    large = jv.filter(Y, HENTSCHEL, embedded, init="unconditional")
    assert large.loglik == pytest.approx(small.loglik, abs=1e-9)
    assert large.persistence == pytest.approx(small.persistence, rel=1e-10)
    assert_allclose(large.volatility, small.volatility, rtol=1e-10)


def test_the_family_is_egarch_at_a_power_of_zero():
    small = jv.filter(Y, "zero+egarch", EGARCH, init="unconditional")
    large = jv.filter(Y, HENTSCHEL, AS_EGARCH, init="unconditional")
    assert large.loglik == pytest.approx(small.loglik, abs=1e-9)
    assert_allclose(large.volatility, small.volatility, rtol=1e-10)


def at_powers(deltas, y):
    table = pd.DataFrame(dict.fromkeys(deltas, y))
    return jv.filter(table, HENTSCHEL, AS_EGARCH | {"delta": deltas})


def test_the_likelihood_and_its_derivatives_are_continuous_at_zero():
    # A long series from the model itself, so that the Hessian is definite.
    y = jv.simulate("zero+egarch", EGARCH, 50_000, seed=0).returns[0]
    fit = at_powers([0.0, 1e-300, 1e-14, 1e-11], y)
    assert_allclose(fit.loglik, fit.loglik[0.0], rtol=0, atol=1e-6, equal_nan=False)
    for delta in fit:
        for kind in ("hessian", "opg"):
            assert_allclose(fit[delta].cov(kind), fit[0.0].cov(kind), 1e-5, equal_nan=False)


def test_small_powers_equal_the_oracle():
    oracle, deltas = Oracle(Autoregression(), Hentschel(), Normal()), [1e-3, 0.02, 0.05, 0.2]
    expected = [oracle.loglik(AS_EGARCH | {"delta": delta}, Y) for delta in deltas]
    assert_allclose(at_powers(deltas, Y).loglik, expected, rtol=0, atol=1e-8)


def test_returns_of_exactly_zero_keep_the_derivatives_finite():
    y = np.where(np.arange(len(Y)) % 9 == 0, 0.0, Y)
    fit = jv.filter(y, HENTSCHEL, AS_EGARCH | {"delta": 0.5, "power": 0.8})
    assert np.isfinite(fit.cov("opg")).all(axis=None)
