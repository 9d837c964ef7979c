"""Choosing an engine."""

import jax

from jaxvol.arguments import require_choice, require_count
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.warnings import EngineWarning, warn
from jaxvol_kernels import (
    Engine,
    SimdEngine,
    UnsupportedOperationError,
    XlaEngine,
    require_support,
)

ENGINES = ("auto", "simd", "xla")


def choose_engine(name: str, threads: int | None, likelihood: Likelihood) -> Engine:
    """Return the engine called `name`, or for "auto" the fastest that can run the model."""
    require_choice("engine", name, ENGINES)
    if threads is not None:
        threads = require_count("threads", threads)
    suits_xla = jax.default_backend() != "cpu" or likelihood.model.variance.convolves
    if name == "xla" or (name == "auto" and suits_xla):
        return XlaEngine(threads)
    try:
        require_support(likelihood, likelihood.signature)
    except UnsupportedOperationError as error:
        if name == "simd":
            raise ValueError(f"engine='simd' cannot run this model: {error}. Use 'xla'.") from None
        warn(f"Using the slower xla engine, because {error}.", EngineWarning)
        return XlaEngine(threads)
    return SimdEngine(threads)
