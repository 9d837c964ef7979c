"""NVIDIA cards as devices of the GPU engine, on the driver's API through cuda.bindings.

Every call has finished when it returns, so no work on one stream ever depends on another's.
"""

import atexit
import ctypes
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.gpu import nvrtc
from jaxvol_kernels.gpu.device import DEVICE_VARIABLE, NoDeviceError, bindings
from jaxvol_kernels.threads import locked_cache, raise_if_stopped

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

# Under a watchdog, a launch has only the threads that run at once, whatever their registers.
_WATCHED_THREADS_PER_MULTIPROCESSOR = 128
# A sleep lasts at least 0.1 ms, which would be most of a short launch.
_SPIN_SECONDS = 1e-3
_SLEEP_AS_SHARE_OF_WAIT = 0.01
_LONGEST_SLEEP_SECONDS = 1e-3
# Freed memory is kept for the next allocation until the pool has been unused for this long.
_KEEP_SECONDS = 2.0

_ENTRY_TYPES = ctypes.c_ulonglong, ctypes.c_longlong, ctypes.c_ulonglong
_CLEAR, _SET = np.zeros(1, np.int32), np.ones(1, np.int32)


class CardError(RuntimeError):
    """The driver reported a failure."""


def _start_driver() -> Any:
    """Start the driver, which uses no card yet, and return its module of cuda.bindings."""
    global _api, _started_by
    _require_unforked()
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


def _is_forked() -> bool:
    return _started_by is not None and _started_by != os.getpid()


def _require_unforked() -> None:
    if _is_forked():
        raise NoDeviceError(
            f"This process was forked after CUDA had started, and cannot use a card. {_USE_SPAWN}"
        )


def call(function: str, *arguments: Any) -> Any:
    """Call a function of the started driver, and return its first result, if it has any."""
    status, *results = getattr(_api, function)(*arguments)
    if status:
        raise _failure(function, status)
    return results[0] if results else None


def _is_idle(stream: Any) -> bool:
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


def cards() -> tuple["Card", ...]:
    """Return every card that the driver shows, or raise `NoDeviceError`. None is used yet."""
    _start_driver()
    return _cards()


@locked_cache
def _cards() -> tuple["Card", ...]:
    return tuple(map(Card, range(call("cuDeviceGetCount"))))


class Card:
    """A `Device`. `architecture` is its compute capability, such as 90."""

    is_cuda = True

    def __init__(self, ordinal: int) -> None:
        attributes = _start_driver().CUdevice_attribute
        self._ordinal, self._device = ordinal, call("cuDeviceGet", ordinal)

        def attribute(name: str) -> int:
            key = getattr(attributes, f"CU_DEVICE_ATTRIBUTE_{name}")
            return call("cuDeviceGetAttribute", key, self._device)

        major, minor = attribute("COMPUTE_CAPABILITY_MAJOR"), attribute("COMPUTE_CAPABILITY_MINOR")
        self.architecture = 10 * major + minor
        self.multiprocessors = attribute("MULTIPROCESSOR_COUNT")
        self.max_threads: int | None = None
        if attribute("KERNEL_EXEC_TIMEOUT"):
            self.max_threads = _WATCHED_THREADS_PER_MULTIPROCESSOR * self.multiprocessors
        model = call("cuDeviceGetName", 256, self._device).partition(b"\0")[0].decode().strip()
        gibibytes = call("cuDeviceTotalMem", self._device) / 2**30
        self.name = f"cuda:{ordinal}"
        self.description = f"{model} (sm_{self.architecture}, {gibibytes:.0f} GiB)"
        self._has_pools = bool(attribute("MEMORY_POOLS_SUPPORTED"))
        self._opened: _Context | None = None
        self._opening = threading.Lock()

    def __repr__(self) -> str:
        return self.name

    @property
    def compiler(self) -> str:
        return nvrtc.compiler_name(self.architecture)

    def free_memory(self) -> int:
        with self._context() as context:
            return call("cuMemGetInfo") + (context.pool.spare() if context.pool else 0)

    def allocate(self, size: int) -> "_Allocation":
        with self._context() as context:
            return _Allocation(context, max(int(size), 1))

    def upload(self, address: int, array: NDArray[Any]) -> None:
        if not array.flags.c_contiguous:
            raise ValueError("An array for a card must be contiguous: use np.ascontiguousarray.")
        self._transfer("cuMemcpyHtoDAsync", int(address), array.ctypes.data, array.nbytes)

    def download(self, address: int, array: NDArray[Any]) -> None:
        if not (array.flags.c_contiguous and array.flags.writeable):
            raise ValueError("An array to fill must be contiguous and writeable: use np.empty.")
        self._transfer("cuMemcpyDtoHAsync", array.ctypes.data, int(address), array.nbytes)

    def fill(self, address: int, byte: int, size: int) -> None:
        self._transfer("cuMemsetD8Async", int(address), byte, int(size))

    def compile(self, source: str) -> bytes:
        return nvrtc.compile_cubin(source, self.architecture)

    def load(self, code: bytes) -> object:
        with self._context():
            module = call("cuModuleLoadData", code)
            return call("cuModuleGetFunction", module, nvrtc.ENTRY.encode())

    def launch(self, kernel: Any, block: int, threads: int) -> None:
        raise_if_stopped()
        if not threads:
            return
        grid = -(-int(threads) // nvrtc.THREADS_PER_BLOCK)
        shape = grid, 1, 1, nvrtc.THREADS_PER_BLOCK, 1, 1
        with self._context() as context, context.lane() as lane:
            arguments = (int(block), int(threads), lane.flag), _ENTRY_TYPES
            try:
                call("cuLaunchKernel", kernel, *shape, 0, lane.stream, arguments, 0)
                _wait_for(lane.stream)
            except BaseException:
                # A card that has failed fails again here, and the first error is the one to tell.
                with suppress(CardError):
                    context.cancel(lane)
                raise

    def _transfer(self, function: str, target: int, source: int, size: int) -> None:
        if size:
            with self._context() as context, context.lane() as lane:
                call(function, target, source, size, lane.stream)
                call("cuStreamSynchronize", lane.stream)

    def _context(self) -> "_Context":
        _require_unforked()
        if self._opened is None:
            with self._opening:
                if self._opened is None:
                    self._opened = _Context(self._device, self._ordinal, self._has_pools)
        return self._opened


@dataclass
class _Lane:
    """A stream and the address of its cancel flag, which one call at a time borrows."""

    stream: Any
    flag: int
    flag_may_be_set: bool = True


class _Context:
    """A card's primary context, which JAX shares. `with` makes it current in this thread."""

    def __init__(self, device: Any, ordinal: int, has_pools: bool) -> None:
        self._handle = call("cuDevicePrimaryCtxRetain", device)
        self._lanes: deque[_Lane] = deque()
        with self:
            # No kernel runs on this stream, so nothing on it has to wait.
            self.control = _new_stream()
            self.pool = _Pool(self, ordinal) if has_pools else None

    def __enter__(self) -> "_Context":
        call("cuCtxPushCurrent", self._handle)
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        try:
            call("cuCtxPopCurrent")
        except CardError:
            if error is None:
                raise

    def allocate(self, size: int) -> int:
        return self.pool.allocate(size) if self.pool else int(call("cuMemAlloc", size))

    def free(self, address: int) -> None:
        """A finaliser may call this in any thread, between any two lines, so it takes no lock."""
        if _is_forked():
            return
        with suppress(CardError), self:  # The next use of the card will report it.
            if self.pool:
                self.pool.free(address)
            else:
                call("cuMemFree", address)

    @contextmanager
    def lane(self) -> Iterator[_Lane]:
        try:
            lane = self._lanes.pop()
        except IndexError:
            lane = _Lane(_new_stream(), self.allocate(_SET.nbytes))
        try:
            if lane.flag_may_be_set:
                self._write_flag(lane, _CLEAR)
                lane.flag_may_be_set = False
            yield lane
        finally:
            self._lanes.append(lane)

    def cancel(self, lane: _Lane) -> None:
        """End the lane's kernel. Even a second Ctrl-C waits, as the kernel's memory is in use."""
        try:
            lane.flag_may_be_set = True
            self._write_flag(lane, _SET)
        finally:
            call("cuStreamSynchronize", lane.stream)

    def _write_flag(self, lane: _Lane, value: NDArray[np.int32]) -> None:
        # A copy needs no multiprocessor, whereas a fill might queue behind a kernel.
        call("cuMemcpyHtoDAsync", lane.flag, value.ctypes.data, value.nbytes, self.control)
        call("cuStreamSynchronize", self.control)


class _Pool:
    """Stream-ordered memory, whose allocation and release do not wait for the card.

    The pool is not the card's default one, whose settings belong to the user.
    """

    def __init__(self, context: _Context, ordinal: int) -> None:
        api = _start_driver()
        properties = api.CUmemPoolProps()
        properties.allocType = api.CUmemAllocationType.CU_MEM_ALLOCATION_TYPE_PINNED
        properties.location.type = api.CUmemLocationType.CU_MEM_LOCATION_TYPE_DEVICE
        properties.location.id = ordinal
        self._context, self._attributes = context, api.CUmemPool_attribute
        self._handle = call("cuMemPoolCreate", properties)
        threshold = self._attributes.CU_MEMPOOL_ATTR_RELEASE_THRESHOLD
        call("cuMemPoolSetAttribute", self._handle, threshold, api.cuuint64_t(2**64 - 1))
        self._last_freed: float | None = None
        self._exiting = threading.Event()
        self._trimmer = threading.Thread(target=self._trim, name="jaxvol-pool", daemon=True)
        self._trimmer.start()
        atexit.register(self._stop_trimming)

    def allocate(self, size: int) -> int:
        address = call("cuMemAllocFromPoolAsync", size, self._handle, self._context.control)
        call("cuStreamSynchronize", self._context.control)  # Now any stream may use it.
        return int(address)

    def free(self, address: int) -> None:
        call("cuMemFreeAsync", address, self._context.control)
        self._last_freed = time.monotonic()

    def spare(self) -> int:
        """Return the bytes that the pool holds for later allocations."""
        call("cuStreamSynchronize", self._context.control)
        reserved = self._bytes(self._attributes.CU_MEMPOOL_ATTR_RESERVED_MEM_CURRENT)
        return max(reserved - self._bytes(self._attributes.CU_MEMPOOL_ATTR_USED_MEM_CURRENT), 0)

    def _bytes(self, attribute: Any) -> int:
        return int(call("cuMemPoolGetAttribute", self._handle, attribute))

    def _trim(self) -> None:
        """Give spare memory back after each job, for JAX and for other processes."""
        trimmed_after = None
        with suppress(CardError):  # The next use of the card will report it.
            while not self._exiting.wait(_KEEP_SECONDS / 2):
                freed = self._last_freed
                if freed and freed != trimmed_after and time.monotonic() > freed + _KEEP_SECONDS:
                    with self._context:
                        call("cuStreamSynchronize", self._context.control)
                        call("cuMemPoolTrimTo", self._handle, 0)
                    trimmed_after = freed

    def _stop_trimming(self) -> None:
        # A thread that is inside the driver while the process ends can crash it.
        if not _is_forked():
            self._exiting.set()
            self._trimmer.join()


class _Allocation:
    def __init__(self, context: _Context, size: int) -> None:
        self.address = context.allocate(size)
        # When the process ends the driver frees everything, and may already have shut down.
        weakref.finalize(self, context.free, self.address).atexit = False


def _new_stream() -> Any:
    """Return a stream that does not wait for the default one, which other libraries use."""
    return call("cuStreamCreate", int(_start_driver().CUstream_flags.CU_STREAM_NON_BLOCKING))


def _wait_for(stream: Any) -> None:
    """Poll, because the driver's own wait would not hear Ctrl-C."""
    started = time.perf_counter()
    while not _is_idle(stream):
        raise_if_stopped()
        if (waited := time.perf_counter() - started) > _SPIN_SECONDS:
            time.sleep(min(waited * _SLEEP_AS_SHARE_OF_WAIT, _LONGEST_SLEEP_SECONDS))
