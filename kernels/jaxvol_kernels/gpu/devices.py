"""Finding the devices to run on: cards, or the host standing in for one.

On the host, a C++ compiler builds the same source, and one core runs it.
"""

import ctypes
import math
import os
import shlex
import subprocess
import tempfile
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.gpu.card import cards
from jaxvol_kernels.gpu.device import DEVICE_VARIABLE, Device, NoDeviceError
from jaxvol_kernels.panel import address_of
from jaxvol_kernels.threads import raise_if_stopped

_OPTIONS = ("-std=c++17", "-O2", "-shared", "-fPIC", "-fno-strict-aliasing", "-fno-math-errno")
_PREAMBLE = """#include <math.h>
#define DEVICE static
#define NOINLINE __attribute__((noinline))
typedef const volatile int *Flag;
"""
_ENTRY = """
extern "C" void run(const long long *block, long long first, long long stop, Flag cancelled) {
  for (long long thread = first; thread < stop; thread++) thread_main(block, thread, cancelled);
}
"""
_THREADS_PER_CALL = 1_024
_POOLED_WORDS, _POOLED_ARRAYS = 1 << 17, 64


class _Allocation:
    """Freed memory goes to `spare`, as it goes to a card's pool, and is used again as it is."""

    def __init__(self, size: int, spare: deque[NDArray[np.int64]]) -> None:
        words, self._spare = math.ceil(size / 8), spare
        self._memory = np.empty(0, np.int64)  # For `__del__`, should the allocation fail.
        self._memory = _take(spare, words) if words >= _POOLED_WORDS else np.empty(words, np.int64)
        self.address = address_of(self._memory)

    def __del__(self) -> None:
        if len(self._memory) >= _POOLED_WORDS:
            self._spare.append(self._memory)


def _take(spare: deque[NDArray[np.int64]], words: int) -> NDArray[np.int64]:
    with suppress(IndexError):  # Another thread may take the last.
        for _ in range(len(spare)):
            if words <= len(memory := spare.popleft()) <= 2 * words:
                return memory
            spare.append(memory)
    return np.empty(words, np.int64)


class Host:
    """A `Device` with so much `memory`, or half the host's. It holds copies, as a card does."""

    name = "cpu"
    description = "the host, standing in for a card"
    is_cuda = False

    def __init__(self, memory: int | None = None, max_threads: int | None = None) -> None:
        self._memory, self.max_threads = memory, max_threads
        self._spare: deque[NDArray[np.int64]] = deque(maxlen=_POOLED_ARRAYS)
        self._command = shlex.split(os.environ.get("CXX", "c++"))

    @cached_property
    def compiler(self) -> str:
        return repr((self._call_compiler("--version"), _OPTIONS, _PREAMBLE, _ENTRY))

    def free_memory(self) -> int:
        return self._memory or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2

    def allocate(self, size: int) -> _Allocation:
        return _Allocation(size, self._spare)

    def upload(self, address: int, array: NDArray[Any]) -> None:
        ctypes.memmove(address, address_of(array), array.nbytes)

    def download(self, address: int, array: NDArray[Any]) -> None:
        ctypes.memmove(address_of(array), address, array.nbytes)

    def fill(self, address: int, byte: int, size: int) -> None:
        ctypes.memset(address, byte, size)

    def compile(self, source: str) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            text, library = Path(folder, "kernel.cpp"), Path(folder, "kernel.so")
            text.write_text(_PREAMBLE + source + _ENTRY, encoding="utf-8")
            self._call_compiler(*_OPTIONS, str(text), "-o", str(library))
            return library.read_bytes()

    def load(self, code: bytes) -> Callable[..., None]:
        with tempfile.TemporaryDirectory() as folder:
            (library := Path(folder, "kernel.so")).write_bytes(code)
            run = ctypes.CDLL(str(library)).run
        run.argtypes = ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p
        run.restype = None
        return run

    def launch(self, kernel: Any, block: int, threads: int) -> None:
        cancelled = ctypes.c_int(0)
        for first in range(0, threads, _THREADS_PER_CALL):
            raise_if_stopped()
            kernel(block, first, min(first + _THREADS_PER_CALL, threads), ctypes.byref(cancelled))

    def _call_compiler(self, *arguments: str) -> str:
        command = [*self._command, *arguments]
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=False)
        except OSError as error:
            raise NoDeviceError(
                f"{DEVICE_VARIABLE}=cpu needs a C++ compiler, but {command[0]} does not run "
                f"({error.strerror}). Install g++ or clang++, or name one in CXX."
            ) from None
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed to compile a kernel:\n{done.stderr[:2000]}")
        return done.stdout


_HOST = Host()


def find_devices() -> tuple[Device, ...]:
    """Return those that the environment lists, such as "0,2" or "cpu", or else every card."""
    listed = os.environ.get(DEVICE_VARIABLE, "").replace(",", " ").split()
    names = [f"cuda:{name}" if name.isdecimal() else name for name in listed]
    known: dict[str, Device] = {}
    if set(names) != {_HOST.name}:
        known |= {card.name: card for card in cards()}
    names = names or list(known)
    known[_HOST.name] = _HOST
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
