"""Fake cards, on which the real launch code runs through the real cuda.bindings.

    @on_fake_cards(cards=2)
    def test_a_fit():
        assert jv.fit(returns, engine="gpu").status == "converged"

A process can load only one driver, so the test's body runs in a new one. There `fake_driver.cpp`
is the driver, and the host's C++ compiler builds the very text that NVRTC would be given.
"""

import ctypes
import hashlib
import os
import shutil
import struct
import subprocess
import sys
import tempfile
from functools import wraps
from pathlib import Path

import cloudpickle
import pytest

from jaxvol_kernels.gpu import nvrtc
from jaxvol_kernels.gpu.device import DEVICE_VARIABLE

# A status is one of the driver's: `init_status` is cuInit's, and `launch_status` every kernel's.
SETTINGS = {
    "cards": 1,
    "memory": 2**30,
    "architecture": 90,
    "multiprocessors": 4,
    "watchdog": False,
    "pools": True,
    "version": 13_000,
    "init_status": 0,
    "launch_status": 0,
}

_COMPILER = shutil.which("g++") or shutil.which("clang++")
_CUDA_NAMES = """
#include <math.h>
#define __device__
#define __global__
#define __noinline__ __attribute__((noinline))
#define __launch_bounds__(threads)
static thread_local struct { unsigned x; } blockIdx, threadIdx;
"""
# A card promises no order of blocks, so these run backwards.
_RUN = f"""
extern "C" void fake_run(long long *arguments, unsigned blocks, unsigned threads) {{
  for (blockIdx.x = blocks; blockIdx.x--;)
    for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++)
      {nvrtc.ENTRY}((long long *)arguments[0], arguments[1], (Flag)arguments[2]);
}}
"""


def on_fake_cards(**settings):
    """Make a test run on fake cards. Its arguments must pickle, as `tmp_path` does."""

    def decorate(test):
        @wraps(test)
        def in_new_process(**arguments):
            run_on_fake_cards(lambda: test(**arguments), **settings)

        return in_new_process

    return decorate


def run_on_fake_cards(function, **settings):
    """Return `function()` from a new process. Fail if it raises, or if it misuses the driver."""
    pytest.importorskip("cuda.bindings")
    if sys.platform != "linux" or _COMPILER is None:
        pytest.skip("the fake driver needs Linux and a C++ compiler")
    assert settings.keys() <= SETTINGS.keys()
    source = Path(__file__).with_suffix(".cpp").read_text()
    driver = _build(source, "libcuda.so.1", "-pthread", "-ldl", "-Wl,-soname,libcuda.so.1")
    libraries = [str(driver.parent), os.environ.get("LD_LIBRARY_PATH")]
    environment = {
        **{name: value for name, value in os.environ.items() if name != DEVICE_VARIABLE},
        **{f"FAKE_CUDA_{name.upper()}": str(int(x)) for name, x in (SETTINGS | settings).items()},
        "LD_LIBRARY_PATH": os.pathsep.join(filter(None, libraries)),
        "JAX_PLATFORMS": "cpu",
    }
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange")
        exchange.write_bytes(cloudpickle.dumps(function))
        finished = subprocess.run(
            [sys.executable, "-X", "faulthandler", "-m", "tests.kernels.gpu.fake_driver", exchange],
            env=environment,
            cwd=Path(__file__).parents[3],
            stderr=subprocess.PIPE,
            text=True,
            timeout=600,
        )
        complaints = "fake driver:", "Exception ignored", "Exception in thread"
        if finished.returncode or any(text in finished.stderr for text in complaints):
            pytest.fail(f"exit status {finished.returncode}\n{finished.stderr}", pytrace=False)
        return cloudpickle.loads(exchange.read_bytes())


def count(name):
    """Return the calls so far of a driver's function, or the live "allocations" or "kernels"."""
    function = ctypes.CDLL("libcuda.so.1").fake_count
    function.restype = ctypes.c_longlong
    return function(name.encode())


def _compile_for_the_fake(source, architecture):
    library = _build(_CUDA_NAMES + nvrtc.wrapped(source) + _RUN, "kernel.so", "-O1")
    return struct.pack("8sq4096s", b"FAKECUDA", architecture, bytes(library))


def _build(source, name, *options):
    """Return a shared library, which the processes of one run of the tests build only once."""
    digest = hashlib.sha256(source.encode()).hexdigest()[:32]
    library = Path(os.environ["JAXVOL_CACHE_DIR"], "fake-cuda", digest, name)
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            built = Path(folder, name)
            command = [_COMPILER, "-std=c++17", "-shared", "-fPIC", "-x", "c++", "-", "-o", built]
            subprocess.run([*command, *options], input=source, text=True, check=True)
            built.replace(library)
    return library


def _main(exchange):
    nvrtc.compile_cubin = _compile_for_the_fake
    # The engine caches code under this name, and must not take a real cubin for the fake's.
    nvrtc.compiler_name = lambda architecture: f"fake sm_{architecture}"
    result = cloudpickle.loads(exchange.read_bytes())()
    exchange.write_bytes(cloudpickle.dumps(result))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
