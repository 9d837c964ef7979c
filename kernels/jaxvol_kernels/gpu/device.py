"""What the GPU engine needs of a device, the arrays on one, and the block that a launch reads."""

import importlib
import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.gpu.sources import Header
from jaxvol_kernels.panel import OnDevice, copies_of

DEVICE_VARIABLE = "JAXVOL_GPU_DEVICE"

# What all devices have done in this process, by activity: "compiling", "transfers", "kernels",
# and for each kernel "kernel: NAME".
seconds_spent: defaultdict[str, float] = defaultdict(float)
calls_made: Counter[str] = Counter()
_LOCK = threading.Lock()

# A transfer has a fixed cost, so arrays up to this size travel in the block, as far as it has room.
_SMALL_WORDS, _BLOCK_WORDS = 1 << 9, 1 << 13


class NoDeviceError(ValueError):
    """The GPU engine has nothing to run on."""


class Allocation(Protocol):
    """Memory on a device, which is freed with this object."""

    @property
    def address(self) -> int: ...


class Device(Hashable, Protocol):
    """Any thread may call any method, and each call has finished when it returns.

    Attributes:
        name: "cuda:0", or "cpu".
        description: The model, architecture and memory, for people.
        compiler: Names all that the code for a source depends on: version, options, architecture.
        max_threads: The most threads in a launch, if a watchdog ends long ones. Otherwise None.
    """

    @property
    def name(self) -> str: ...
    @property
    def description(self) -> str: ...
    @property
    def is_cuda(self) -> bool: ...
    @property
    def compiler(self) -> str: ...
    @property
    def max_threads(self) -> int | None: ...

    def free_memory(self) -> int:
        """Return the bytes that can still be allocated."""

    def allocate(self, size: int) -> Allocation:
        """Return so many bytes, at least one, or raise `MemoryError`."""

    def upload(self, address: int, array: NDArray[Any]) -> None:
        """Copy a contiguous array to the device."""

    def download(self, address: int, array: NDArray[Any]) -> None:
        """Fill a contiguous array from the device."""

    def fill(self, address: int, byte: int, size: int) -> None:
        """Set so many bytes to one value."""

    def compile(self, source: str) -> bytes:
        """Return the machine code of C++ source that has no headers, and may call the math library.

        The source marks its functions with the macros `DEVICE` and `NOINLINE`, and defines
        `DEVICE void thread_main(const long long *block, long long thread, Flag cancelled)`,
        where `Flag` is a pointer to a volatile int. The device supplies these three names.
        """

    def load(self, code: bytes) -> object:
        """Return the kernel in some machine code."""

    def launch(self, kernel: Any, block: int, threads: int) -> None:
        """Run `thread_main` on the block at this address, in each of so many threads.

        On Ctrl-C, or if the calling worker is stopped, it sets `*cancelled`, waits for the threads
        to return, and raises.
        """


def bindings(name: str) -> Any:
    """Import a module of cuda.bindings, which is optional and takes a while to load."""
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise NoDeviceError(
            f'engine="gpu" needs cuda-bindings, on Linux or Windows ({error}). Install it with '
            'pip install ".[gpu]" in a clone of jaxvol.'
        ) from None


@contextmanager
def timed(activity: str) -> Iterator[None]:
    started = time.perf_counter()
    try:
        yield
    finally:
        with _LOCK:
            seconds_spent[activity] += time.perf_counter() - started
            calls_made[activity] += 1


class DeviceArray(OnDevice):
    """A C-contiguous array of eight-byte elements."""

    def __init__(self, device: Device, shape: tuple[int, ...], dtype: Any = np.float64) -> None:
        self.device, self.shape, self.dtype = device, shape, np.dtype(dtype)
        self.nbytes = 8 * int(math.prod(shape))
        self._allocation = device.allocate(self.nbytes) if self.nbytes else None
        self.address = self._allocation.address if self._allocation else 0

    @classmethod
    def copy_of(cls, array: NDArray[Any], device: Device) -> "DeviceArray":
        copy = cls(device, array.shape, array.dtype)
        copy.assign(array)
        return copy

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        array = np.empty(self.shape, self.dtype)
        if self.nbytes:
            with timed("transfers"):
                self.device.download(self.address, array)
        return array if dtype is None else array.astype(dtype, copy=False)

    def assign(self, values: NDArray[Any]) -> None:
        if (values.shape, values.dtype, values.itemsize) != (self.shape, self.dtype, 8):
            raise TypeError(f"An array of {self.dtype} and shape {self.shape} is needed.")
        if self.nbytes:
            values = np.ascontiguousarray(values)
            with timed("transfers"):
                self.device.upload(self.address, values)

    def reshape(self, shape: tuple[int, ...]) -> "DeviceArray":
        """Return a view of the same memory."""
        if math.prod(shape) != math.prod(self.shape):
            raise ValueError(f"An array of shape {self.shape} cannot take the shape {shape}.")
        view = object.__new__(DeviceArray)
        vars(view).update(vars(self), shape=shape)
        return view

    def fill_with_nan(self) -> None:
        if self.nbytes:
            with timed("transfers"):
                self.device.fill(self.address, 0xFF, self.nbytes)


def resident(array: Any, device: Device) -> DeviceArray:
    """Return the device's copy of an array, which lasts as long as the read-only array does."""
    if isinstance(array, DeviceArray):
        return array
    copies: dict[Any, DeviceArray] = copies_of(array)
    if device not in copies:
        copies.setdefault(device, DeviceArray.copy_of(array, device))
    return copies[device]


class Block:
    """What a launch reads: a `Header`, its argument's words, and small arrays. It grows downwards.

    It keeps alive every array whose address it has given.
    """

    def __init__(self, device: Device) -> None:
        self._device, self._memory = device, DeviceArray(device, (_BLOCK_WORDS,), np.int64)
        self._words = np.empty(_BLOCK_WORDS, np.int64)
        self._start = _BLOCK_WORDS
        self._known: dict[int, tuple[int, object]] = {}

    def address_of(self, array: Any) -> int:
        """Return where an array lies on the device. One from the host is copied there once."""
        if id(array) not in self._known:
            self._known[id(array)] = self._placed(array)
        return self._known[id(array)][0]

    def _placed(self, array: Any) -> tuple[int, object]:
        if isinstance(array, DeviceArray):
            if array.device is not self._device:
                raise ValueError(f"An array on {array.device.name} was given to another device.")
            return array.address, array
        # Half of the block is kept for the argument.
        if array.size > min(_SMALL_WORDS, self._start - _BLOCK_WORDS // 2):
            copy = DeviceArray.copy_of(array, self._device)
            return copy.address, (array, copy)
        return self.add(array.reshape(-1).view(np.int64)), array

    def add(self, words: NDArray[np.int64] | list[int]) -> int:
        """Put words in the block, and return their address."""
        self._start -= len(words)
        self._words[self._start : self._start + len(words)] = words
        return self._memory.address + 8 * self._start

    def upload(self, header: Header, words: list[int]) -> int:
        """Complete the block, and return its address. Nothing can be added afterwards."""
        address = self.add([*header, *words])
        with timed("transfers"):
            self._device.upload(address, self._words[self._start :])
        return address

    def write_header(self, header: Header) -> None:
        with timed("transfers"):
            self._device.upload(self._memory.address + 8 * self._start, np.array(header, np.int64))

    def read_header(self) -> Header:
        words = np.empty(len(Header._fields), np.int64)
        with timed("transfers"):
            self._device.download(self._memory.address + 8 * self._start, words)
        return Header(*words.tolist())
