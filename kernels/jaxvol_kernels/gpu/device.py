"""What the GPU engine needs of a device, whether that is a card or the host standing in for one."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from numpy.typing import NDArray

DEVICE_VARIABLE = "JAXVOL_GPU_DEVICE"

# What all devices have done in this process, by activity: "compiling", "transfers", "kernels",
# and for each kernel "kernel: NAME".
seconds_spent: defaultdict[str, float] = defaultdict(float)
calls_made: Counter[str] = Counter()
_LOCK = threading.Lock()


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


@contextmanager
def timed(activity: str) -> Iterator[None]:
    started = time.perf_counter()
    try:
        yield
    finally:
        with _LOCK:
            seconds_spent[activity] += time.perf_counter() - started
            calls_made[activity] += 1
