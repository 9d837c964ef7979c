"""The devices that Warp can use, their memory, and kernels from C source."""

import importlib
import os
import sys
import threading
import weakref
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.threads import interruptibly, locked_cache

DEVICE_VARIABLE = "JAXVOL_GPU_DEVICE"
# What the host pretends to have, when it stands in for a card.
_BYTES_OF_THE_HOST = 2**30
# A universe has few threads, and small blocks spread them over more multiprocessors.
_THREADS_PER_BLOCK = 32

# Warp does not promise that it can be called from several threads at once.
LOCK = threading.RLock()
_resident: dict[int, dict[str, Any]] = {}


class NoDeviceError(ValueError):
    """The GPU engine has nothing to run on."""


@cache
def warp() -> Any:
    is_ours = "warp" not in sys.modules
    try:
        module = importlib.import_module("warp")
    except ImportError:
        raise NoDeviceError(
            'engine="gpu" needs NVIDIA Warp. Install it with pip install "jaxvol[gpu]".'
        ) from None
    if is_ours:
        module.config.log_level = module.LOG_WARNING
    module.init()
    return module


def find_devices() -> tuple[Any, ...]:
    """Return those that the environment lists, such as "0,2" or "cpu", or else every card."""
    listed = os.environ.get(DEVICE_VARIABLE, "").replace(",", " ").split()
    with LOCK:
        cards = {device.alias: device for device in warp().get_cuda_devices()}
        known = {**cards, "cpu": warp().get_device("cpu")}
    names = [f"cuda:{name}" if name.isdecimal() else name for name in listed] or list(cards)
    if unknown := [name for name in names if name not in known]:
        raise NoDeviceError(
            f"{DEVICE_VARIABLE} names {unknown[0]}, but there is only {', '.join(known)}."
        )
    if not names:
        raise NoDeviceError(
            'engine="gpu" found no CUDA device. Check the driver with nvidia-smi, or use '
            f'engine="auto". To run its code on the host, set {DEVICE_VARIABLE}=cpu.'
        )
    return tuple(known[name] for name in names)


def memory_of(device: Any) -> int:
    return device.total_memory if device.is_cuda else _BYTES_OF_THE_HOST


@locked_cache
def kernel_of(source: str) -> Any:
    """Return a Warp kernel of an address, whose threads run this body of a C function."""
    wp = warp()

    def body(address: wp.int64, thread: wp.int64) -> None: ...  # type: ignore[name-defined]

    with LOCK:
        native = wp.func_native(source)(body)

        def entry(address: wp.int64):  # type: ignore[name-defined,no-untyped-def]
            native(address, wp.int64(wp.tid()))

        return wp.kernel(entry, module="unique", enable_backward=False)


def compile_for(kernel: Any, architecture: int, folder: Path, *, ptx: bool = False) -> Path:
    """Compile a kernel for a compute capability such as 80, which needs no card or driver."""
    with LOCK:
        options = {"arch": architecture, "module_dir": folder, "use_ptx": ptx}
        return warp().compile_aot_module(kernel.module, **options)[0]


def launch(kernel: Any, block: Any, threads: int, device: Any) -> None:
    """Start a kernel. On a card this returns at once, and a later copy waits for it."""
    interruptibly(lambda: kernel.module.load(device, _THREADS_PER_BLOCK if device.is_cuda else 1))
    warp().launch(kernel, threads, inputs=[block.ptr], device=device, block_dim=_THREADS_PER_BLOCK)


def allocate(size: int, device: Any) -> Any:
    return warp().empty(max(size, 1), dtype=warp().int64, device=device)


def upload(array: NDArray[Any], device: Any) -> Any:
    """Return a copy on the device, as words. The host too gets a copy."""
    if not array.size:
        return allocate(1, device)
    words = np.ascontiguousarray(array).reshape(-1).view(np.int64)
    return warp().array(words, dtype=warp().int64, device=device, copy=True)


def download(words: Any, like: NDArray[Any]) -> NDArray[Any]:
    return words.numpy()[: like.size].view(like.dtype).reshape(like.shape)


def resident(rows: NDArray[Any], device: Any) -> Any:
    """Return the device's copy of the rows, which lasts as long as they do.

    They become read-only, so that a write raises instead of making the copy stale.
    """
    if id(rows) not in _resident:
        weakref.finalize(rows, _resident.pop, id(rows), None)
    copies = _resident.setdefault(id(rows), {})
    if rows.flags.writeable:
        copies.clear()
        rows.flags.writeable = False
    if device.alias not in copies:
        copies[device.alias] = upload(rows, device)
    return copies[device.alias]
