"""Choosing an engine, by its name or by the size of a job, and checking it against the CPU's."""

from collections.abc import Callable
from functools import cache

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_count
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.prepare import raw_panel
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model
from jaxvol.warnings import EngineWarning, warn
from jaxvol_kernels import Engine, SimdEngine, UnsupportedOperationError, WithFallback, XlaEngine
from jaxvol_kernels.gpu import GpuEngine, NoDeviceError
from jaxvol_kernels.gpu.device import Device
from jaxvol_kernels.gpu.devices import find_devices
from jaxvol_kernels.threads import usable_threads

# A core fits this many observations in about the time that a card's first compilation takes.
OBSERVATIONS_PER_CORE = 125_000_000


class _CheckedGpuEngine(GpuEngine):
    def __reduce__(self) -> tuple[Callable[[], Engine], tuple[()]]:  # type: ignore[override]
        return _gpu_or_cpu, ()


def _gpu(threads: int | None) -> Engine:
    """Return the GPU engine, or the CPU's with a warning if a card fails its self-check."""
    engine = _CheckedGpuEngine()
    for device in engine.devices:
        if device.is_cuda and (problem := _problem_with(device)):
            warn(
                f"Using the CPU, because {device.name} failed its self-check: {problem}.",
                EngineWarning,
            )
            return SimdEngine(threads)
    return engine


@cache
def _problem_with(device: Device) -> str | None:
    return self_check(GpuEngine(devices=(device,)))


def _gpu_or_cpu() -> Engine:
    """What a pickled GPU engine becomes, on a worker that may have no card."""
    try:
        return _gpu(None)
    except NoDeviceError as error:
        warn(f"Using the CPU in this process. {error}", EngineWarning)
        return SimdEngine()


ENGINES: dict[str, Callable[[int | None], Engine]] = {
    "auto": SimdEngine,
    "simd": SimdEngine,
    "gpu": _gpu,
    "xla": XlaEngine,
}


def _sized_for(name: str, observations: float, threads: int | None) -> str:
    """Turn "auto" into "gpu" if there is a card, and the job is large enough to repay compiling."""
    if name != "auto" or observations < OBSERVATIONS_PER_CORE * usable_threads(threads):
        return name
    try:
        return "gpu" if all(device.is_cuda for device in find_devices()) else name
    except NoDeviceError:
        return name


def resolve_engine(
    name: str,
    threads: int | None = None,
    likelihood: Likelihood | None = None,
    observations: float = 0,
    given: ParamValues | None = None,
) -> Engine:
    """Return the engine called `name`, or for "auto" the fastest for this model and job.

    Args:
        name, threads: The arguments `engine` and `threads` of `fit`.
        likelihood: What the engine must be able to run, if the job has a model.
        observations: How many the whole job fits, which decides whether a GPU repays compiling.
        given: The values of any parameters that are not estimated.

    Examples:
        >>> resolve_engine("auto", observations=1_000).name
        'simd'
    """
    require_choice("engine", name, ENGINES)
    if threads is not None:
        threads = require_count("threads", threads)
    if likelihood is None:
        return ENGINES[_sized_for(name, observations, threads)](threads)
    if given is not None and _is_beyond_compact_form(likelihood.model, given):
        if name in ("simd", "gpu"):
            variance = likelihood.model.variance
            raise ValueError(f"engine={name!r} cannot run {variance} beyond its bounds. Use 'xla'.")
        name = "xla"
    engine = resolve_engine(name, threads, observations=observations)
    if likelihood.model.extras.convolves and name != "xla":
        # Its paths need a state that is too large to fuse, and perhaps its likelihood does.
        if likelihood.is_compact:
            return WithFallback(engine, XlaEngine(threads))
        if name == "auto":
            return XlaEngine(threads)
    try:
        engine.require_support(likelihood, likelihood.signature)
    except UnsupportedOperationError as error:
        if name != "auto":
            raise ValueError(
                f"engine={name!r} cannot run this model: {error}. Use 'xla'."
            ) from None
        warn(f"Using the slower xla engine, because {error}.", EngineWarning)
        return XlaEngine(threads)
    return engine


def _is_beyond_compact_form(model: Model, given: ParamValues) -> bool:
    """The compact form of a variance is accurate only within its parameters' bounds."""
    compact = model.extras.compact_form
    return bool(compact) and not compact.covers(dict(zip(given.names, given.values.T, strict=True)))


# Whether an engine gives the CPU's results, on a small job that uses every kind of launch.

_SERIES, _LENGTH = 40, 1_000
# The two round differently, and so their searches stop at slightly different points.
_TOLERANCES = {
    "log-likelihoods": 1e-8,
    "estimates": 1e-4,
    "variances of the estimates": 1e-3,
    "volatilities": 1e-4,
}


def self_check(engine: Engine) -> str | None:
    """Return what went wrong, or None."""
    try:
        results = _results(engine)
    except Exception as error:  # Drivers and compilers fail in many ways.
        return f"{type(error).__name__}: {error}"
    for (name, tolerance), x, y in zip(
        _TOLERANCES.items(), results, _results(SimdEngine()), strict=True
    ):
        if not np.allclose(
            x, y, rtol=tolerance, atol=tolerance * np.nanmean(np.abs(y)), equal_nan=True
        ):
            return f"its {name} differ from the CPU's"
    return None


def _results(engine: Engine) -> list[Floats]:
    rng = np.random.default_rng(0)
    returns, variance = rng.standard_t(6, (_LENGTH, _SERIES)), np.ones(_SERIES)
    for row in returns:
        row *= np.sqrt(variance)
        variance = 0.1 + 0.1 * row**2 + 0.8 * variance
    returns[np.arange(_LENGTH)[:, None] < 7 * np.arange(_SERIES)] = np.nan
    estimator = Estimator(Likelihood(Model.parse("garch+t"), "sample"), (), "stationary", engine)
    data, none = Dataset.of(returns), np.empty((_SERIES, 0))
    estimates = estimator.fit(raw_panel(data), none, ParamValues((), none), newton)
    volatility = FittedState(data, estimator, estimates).paths.volatility
    return [
        estimates.loglik,
        estimates.params,
        np.einsum("nii->ni", estimates.covariances[:, 0]),
        volatility,
    ]
