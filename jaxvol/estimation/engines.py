"""Choosing an engine."""

from jaxvol._util.validation import require_choice, require_count
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.warnings import EngineWarning, warn
from jaxvol_kernels import Engine, SimdEngine, UnsupportedOperationError, XlaEngine, require_support
from jaxvol_kernels.xla.devices import current_devices, is_accelerator

ENGINES = ("auto", "simd", "xla")


def engine_called(name: str, threads: int | None) -> Engine:
    """Return the engine called `name`, or for "auto" the one that suits the devices."""
    require_choice("engine", name, ENGINES)
    if threads is not None:
        threads = require_count("threads", threads)
    on_xla = name == "xla" or (name == "auto" and is_accelerator(current_devices()))
    return XlaEngine(threads) if on_xla else SimdEngine(threads)


def choose_engine(name: str, threads: int | None, likelihood: Likelihood) -> Engine:
    """Return the engine called `name`, or for "auto" the fastest that can run the model."""
    convolves = name == "auto" and likelihood.model.variance.convolves
    engine = engine_called("xla" if convolves else name, threads)
    if isinstance(engine, XlaEngine):
        return engine
    try:
        require_support(likelihood, likelihood.signature)
    except UnsupportedOperationError as error:
        if name == "simd":
            raise ValueError(f"engine='simd' cannot run this model: {error}. Use 'xla'.") from None
        warn(f"Using the slower xla engine, because {error}.", EngineWarning)
        return XlaEngine(threads)
    return engine
