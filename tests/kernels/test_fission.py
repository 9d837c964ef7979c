"""A step gives the same results however loop fission splits it."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxvol_kernels import Order
from jaxvol_kernels.native.kernel import Kernel
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.symbolic import program as programs
from jaxvol_kernels.symbolic.program import build_program
from tests.kernels.recursions import Smoother, smoother_batch

# Around the ends of blocks, and mixed within tiles.
LENGTHS = [0, 1, 31, 32, 33, 64, 65, 100, 7]


@dataclass(frozen=True)
class LongLiveRange(Smoother):
    """One predicate is needed both at the start of the step and at its end."""

    def _step(self, params, state, row):
        falling = row[0] < params[0]
        state, (output, level) = super()._step(params, state, (jnp.where(falling, 0, row[0]), 1))
        return state, (jnp.where(falling, jnp.sqrt(level) * output, output), level)


def kernel_with(monkeypatch, order, latency):
    monkeypatch.setattr(programs, "_FISSION_SIZES", range(10**6))
    monkeypatch.setattr(programs, "_LATENCY_PER_PHASE", latency)
    program = build_program(LongLiveRange(), LongLiveRange.signature, order)
    return Kernel(lambda: program, 4, Target.host()), len(programs.split_loop(program.loops[-1]))


@pytest.mark.parametrize("order", [Order.VALUE, Order.SCORES, None], ids=str)
@pytest.mark.parametrize("latency", [3, 40])
def test_phases_change_only_the_rounding(order, latency, monkeypatch):
    params, panel = smoother_batch(LENGTHS)
    (whole, one), (split, several) = (kernel_with(monkeypatch, order, w) for w in (10**6, latency))
    assert one == 1 < several
    found = split.run(params, panel, 1)
    for ours, expected in zip(found, whole.run(params, panel, 1), strict=True):
        assert_allclose(ours, expected, rtol=1e-11, atol=1e-11, equal_nan=False)
    # Alone, a series' blocks begin at other rows.
    last = np.array([7])
    assert_array_equal(split.run(params[last], panel.take(last), 1)[0], found[0][last])
