"""The vector `log`, `log1p` and `exp`, against NumPy, and sums of logarithms."""

import math
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxvol_kernels import Order, Panel, SimdEngine
from jaxvol_kernels.native.target import DISABLED_FEATURES_VARIABLE
from tests.kernels.recursions import OfRows

ULPS = 4
TINY, HUGE = sys.float_info.min, sys.float_info.max
EDGES = [0.0, 1.0, 5e-324, 1e-310, TINY, 2.0**-53, 1 - 2.0**-53, 2.0**53, HUGE, np.inf, np.nan]
# Where exp overflows, turns subnormal and reaches zero.
EDGES += [709.78, 709.79, 708.4, 745.13, 745.14, 746.0, 1e10]

every_function = pytest.mark.parametrize("name", ["log", "log1p", "exp"])


def assert_matches_numpy(name, values):
    x = np.array(values, dtype=np.float64)
    panel = Panel.packed(x[:, None].copy(), np.ones(len(x), dtype=np.int64))
    found = (
        SimdEngine().paths(OfRows(getattr(jnp, name)), np.empty((len(x), 0)), panel).outputs[:, 0]
    )
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
        finite = np.isfinite(expected)
        ulps = np.abs(found - expected)[finite] / np.spacing(np.abs(expected[finite]))
    assert_array_equal(found[~finite], expected[~finite])
    assert (ulps <= ULPS).all(), f"{ulps.max()} ulps at {x[finite][ulps.argmax()]!r}"


@every_function
@given(st.lists(st.floats() | st.floats(-750, 750) | st.floats(-1, 2), min_size=1, max_size=20))
def test_any_double(name, values):
    assert_matches_numpy(name, values)


@every_function
@pytest.mark.parametrize("disabled", ["", "avx,fma"], ids=["host", "without fma"])
def test_edges_and_a_dense_sweep(name, disabled, monkeypatch):
    monkeypatch.setenv(DISABLED_FEATURES_VARIABLE, disabled)
    rng = np.random.default_rng(0)
    any_bits = rng.integers(2**63, size=20_000).view(np.float64)
    near_one = 1 + np.geomspace(1e-16, 1, 2000) * [[-1], [1]]
    sweep = np.r_[EDGES, any_bits, near_one.ravel(), rng.uniform(0, 2, 20_000), 0:750:0.037]
    assert_matches_numpy(name, np.r_[sweep, -sweep])


def total_of_logs(values):
    """Sum logarithms, which the engine does by taking the logarithm of a running product."""
    panel = Panel.packed(np.array(values)[:, None].copy(), np.array([len(values)]))
    return SimdEngine().totals(OfRows(jnp.log), np.empty((1, 0)), panel, Order.VALUE).value[0]


@given(st.lists(st.floats(TINY, HUGE / 2), min_size=1), st.integers(1, 500))
def test_a_sum_of_logs_neither_overflows_nor_drifts(values, repeats):
    logs = np.log(values * repeats)
    tolerance = np.finfo(float).eps * (len(logs) + ULPS * np.abs(logs).sum())
    assert total_of_logs(values * repeats) == pytest.approx(math.fsum(logs), abs=tolerance)


@pytest.mark.parametrize("bad", [[-1.0], [-1.0, -1.0], [0.0], [np.inf], [np.nan], [0.0, np.inf]])
def test_a_sum_of_logs_is_not_finite_after_a_term_that_is_not(bad):
    assert not np.isfinite(total_of_logs([3.0, *bad, 0.5, 7.0]))
