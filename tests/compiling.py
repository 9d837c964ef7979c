"""Keeping XLA's compile time, which would dominate the suite, in bounds."""

import os
from importlib.metadata import version

import jax
import numpy as np
import pytest

# Set this to compile as a user's process does, and to try every variance initialisation on XLA.
THOROUGH = bool(os.environ.get("JAXVOL_THOROUGH"))


def skip_xla_optimisation():
    """Compile about three times faster. This must come before JAX's first computation."""
    flags = ["--xla_backend_optimization_level=0"]
    # XLA aborts on a flag that it does not know, and this one belongs to a passing migration.
    if version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def slow(value):
    """A test's parameter that compiles for long, and is therefore left to `make test-slow`."""
    return pytest.param(value, marks=pytest.mark.slow)


def in_double_precision(function, *args):
    """Compile and call a JAX function, and return NumPy arrays."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jax.jit(function)(*args))
