"""Data and comparisons that several test files use."""

from functools import cache

import numpy as np
from numpy.testing import assert_array_equal

from tests.oracles import Oracle
from tests.oracles.laws import Normal
from tests.oracles.means import Autoregression
from tests.oracles.variances import Garch

GARCH = Oracle(Autoregression(), Garch(), Normal())
GARCH_PARAMS = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.90}


def garch_series(seed=0, n_obs=2000):
    """Return a well-behaved GARCH(1,1) series, which the caller may change."""
    return _garch_series(seed, n_obs).copy()


@cache
def _garch_series(seed, n_obs):
    return GARCH.returns(GARCH_PARAMS, np.random.default_rng(seed).standard_normal(n_obs))


def assert_identical(found, expected):
    """Require two fits to agree to the last bit, whatever their labels."""
    for name in ("status", "nobs", "loglik", "params"):
        assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)
    for kind in ("robust", "hessian", "opg"):
        assert_array_equal(found.cov(kind), expected.cov(kind), err_msg=kind)
