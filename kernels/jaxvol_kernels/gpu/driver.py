"""NVIDIA's driver, through cuda.bindings: starting it, and calls whose status is checked."""

import importlib
import os
from typing import Any

from jaxvol_kernels.gpu.device import DEVICE_VARIABLE, NoDeviceError

# Machine code from any NVRTC 13 runs on any driver for CUDA 13.
_LOWEST_VERSION = 13_000

_WITHOUT_A_CARD = (
    'Check the driver with nvidia-smi, or use engine="auto". '
    f"To run its code on the host, set {DEVICE_VARIABLE}=cpu."
)
_USE_SPAWN = "Start processes with multiprocessing.get_context('spawn') or 'forkserver'."
_RESTART = 'Restart Python before using the card again, or use engine="simd".'
_REMEDIES = {
    "CUDA_ERROR_LAUNCH_TIMEOUT": (
        "The card drives a display, whose watchdog ends long launches. Restart Python, and give "
        "a smaller chunk_size or use a card without a display."
    ),
    "CUDA_ERROR_DEVICE_UNAVAILABLE": (
        f"Another process has sole use of the card. Choose another with {DEVICE_VARIABLE}."
    ),
}

_api: Any = None
_started_by: int | None = None


class CardError(RuntimeError):
    """The driver reported a failure."""


def bindings(name: str) -> Any:
    """Import a module of cuda.bindings, which is optional and takes a while to load."""
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise NoDeviceError(
            f'engine="gpu" needs cuda-bindings, on Linux or Windows ({error}). Install it with '
            'pip install ".[gpu]" in a clone of jaxvol.'
        ) from None


def start() -> Any:
    """Start the driver, which uses no card yet, and return its module of cuda.bindings."""
    global _api, _started_by
    require_unforked()
    if _started_by is None:
        _api = bindings("driver")
        try:
            (status,) = _api.cuInit(0)
        except (RuntimeError, OSError) as error:
            raise NoDeviceError(
                f'engine="gpu" found no NVIDIA driver. {_WITHOUT_A_CARD}'
            ) from error
        if status.name == "CUDA_ERROR_NOT_INITIALIZED":
            raise NoDeviceError(
                f"CUDA cannot start ({status.name}), as happens in a process that was forked "
                f"after JAX or another library had started it. {_USE_SPAWN}"
            )
        if status:
            raise NoDeviceError(
                f'engine="gpu" found no CUDA device ({status.name}). {_WITHOUT_A_CARD}'
            )
        if (version := call("cuDriverGetVersion")) < _LOWEST_VERSION:
            raise NoDeviceError(
                f"The NVIDIA driver is for CUDA {version // 1000}.{version % 1000 // 10}, and "
                'engine="gpu" needs CUDA 13. Install driver 580 or later, or use engine="auto".'
            )
        _started_by = os.getpid()
    return _api


def is_forked() -> bool:
    return _started_by is not None and _started_by != os.getpid()


def require_unforked() -> None:
    if is_forked():
        raise NoDeviceError(
            f"This process was forked after CUDA had started, and cannot use a card. {_USE_SPAWN}"
        )


def call(function: str, *arguments: Any) -> Any:
    """Call a function of the started driver, and return its first result, if it has any."""
    status, *results = getattr(_api, function)(*arguments)
    if status:
        raise _failure(function, status)
    return results[0] if results else None


def is_idle(stream: Any) -> bool:
    """Say whether a stream has finished its work. A kernel's failure is raised here."""
    (status,) = _api.cuStreamQuery(stream)
    if status and status != _api.CUresult.CUDA_ERROR_NOT_READY:
        raise _failure("a kernel", status)
    return not status


def _failure(subject: str, status: Any) -> Exception:
    if status == _api.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
        return MemoryError(
            f"The card is out of memory ({status.name} from {subject}). Give a smaller chunk_size, "
            "or free the card: JAX takes 75% of it unless XLA_PYTHON_CLIENT_PREALLOCATE=false."
        )
    remedy = _REMEDIES.get(status.name, _RESTART)
    return CardError(f"The card failed ({status.name} from {subject}). {remedy}")
