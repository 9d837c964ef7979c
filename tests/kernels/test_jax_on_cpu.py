"""A job on our own engines never computes on JAX's default device, which may be a card."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxvol as jv
from jaxvol_kernels.symbolic.graph import Graph
from jaxvol_kernels.symbolic.tracing import trace

# The default device does not exist, so anything that computes there raises.
JOB = """
import sys
import jax, numpy as np, pytest
import jaxvol as jv
from tests.checks import garch_series

jax.config.update("jax_default_device", "tpu")
returns = np.column_stack([garch_series(seed, 600) for seed in range(3)])
for model in sys.argv[1:]:
    fit = jv.fit(returns, model, engine="simd", threads=2)
    assert np.isfinite(fit.volatility).all(axis=None)
    assert np.isfinite(fit.forecast(3).expected_shortfall(0.01)).all(axis=None)
with pytest.raises(RuntimeError, match="tpu"):
    jax.numpy.ones(3)
"""


def test_tracing_and_densities_leave_the_default_device_alone():
    with jax.default_device("tpu"):
        assert trace(Graph(), lambda: jnp.arange(4.0).sum()).item().value == 6
        assert jv.StudentT().density({"nu": 5.0}, 0.0) == pytest.approx(0.49007, abs=1e-5)
        with pytest.raises(RuntimeError, match="tpu"):
            jnp.ones(3)


@pytest.mark.slow
def test_fits_and_forecasts_leave_the_default_device_alone(tmp_path):
    finished = subprocess.run(
        [sys.executable, "-c", JOB, "figarch", "egarch+skewt", "arch(1)+gbt", "swarch+t"],
        # Code from a cache would need no tracing.
        env=os.environ | {"JAXVOL_CACHE_DIR": str(tmp_path), "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
