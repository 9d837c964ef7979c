"""Data and comparisons that several test files use."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxvol as jv
from tests.oracles import Oracle
from tests.oracles.distributions import Normal
from tests.oracles.means import Autoregression
from tests.oracles.variances import Garch

GARCH = Oracle(Autoregression(), Garch(), Normal())
GARCH_PARAMS = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.90}

# For tests whose returns have outliers, zeros or an early end on purpose.
dirty_returns = pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")


def garch_series(seed=0, n_obs=2000):
    """Return a well-behaved GARCH(1,1) series, which the caller may change."""
    return _garch_series(seed, n_obs).copy()


@cache
def _garch_series(seed, n_obs):
    return GARCH.returns(GARCH_PARAMS, np.random.default_rng(seed).standard_normal(n_obs))


def dated_t_returns():
    params = {"mu": 0.05, "omega": 0.1, "alpha[1]": 0.15, "beta[1]": 0.78, "nu": 6}
    simulated = jv.simulate("garch+t", params, 900, 3, seed=8).returns
    return simulated.set_axis(["c", "a", "b"], axis=1).set_axis(pd.bdate_range("2020", periods=900))


def with_empty_text(table):
    """Undo the reading of a column of empty text as NaN."""
    for name in table.columns.intersection(["flags", "flag_details", "at_bound", "missing_errors"]):
        table[name] = ["" if pd.isna(text) else text for text in table[name]]
    return table


def assert_identical(found, expected):
    """Require two fits to agree to the last bit, whatever their labels."""
    for name in ("status", "nobs", "loglik", "params"):
        assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)
    for kind in ("robust", "hessian", "opg"):
        assert_array_equal(found.cov(kind), expected.cov(kind), err_msg=kind)


def assert_size(pvalues, level=0.05):
    """Require a rate of rejection that an exact binomial test at 0.3% accepts as `level`."""
    assert not np.isnan(pvalues).any()
    rejected = int(np.sum(pvalues <= level))
    assert stats.binomtest(rejected, len(pvalues), level).pvalue > 0.003, rejected / len(pvalues)
