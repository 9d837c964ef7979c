"""Compiling C++ to a card's machine code with NVRTC, which needs neither a driver nor a card.

An architecture is a compute capability as a number, such as 90 for an H100. The result is a cubin
and not PTX, because a driver refuses PTX from an NVRTC that is newer than itself.
"""

import hashlib
from functools import cache
from typing import Any

from jaxvol_kernels.gpu.device import NoDeviceError, bindings

ENTRY = "jaxvol_entry"
# A universe has few threads, and small blocks spread them over more multiprocessors.
THREADS_PER_BLOCK = 32

_HEAD = """\
#define DEVICE static __device__
#define NOINLINE __noinline__
typedef const volatile int *Flag;
#line 1
"""
_TAIL = f"""
extern "C" __global__ void __launch_bounds__({THREADS_PER_BLOCK}, 1)
{ENTRY}(const long long *block, long long count, Flag cancelled) {{
  long long thread = (long long)blockIdx.x * {THREADS_PER_BLOCK} + threadIdx.x;
  if (thread < count && !*cancelled) thread_main(block, thread, cancelled);
}}
"""
_OPTIONS = (
    "--std=c++17",
    "--device-as-default-execution-space",
    "--ftz=false",
    "--prec-div=true",
    "--prec-sqrt=true",
    # NVRTC's own cache would start the driver, and the engine keeps the code anyway.
    "--no-cache",
)


class CompileError(RuntimeError):
    """NVRTC refused a source."""


def wrapped(source: str) -> str:
    """Return the whole program of a source that is as `Device.compile` describes."""
    return _HEAD + source + _TAIL


def compile_cubin(source: str, architecture: int) -> bytes:
    """Return the machine code. Threads may compile side by side: NVRTC runs without the GIL."""
    return _compile(source, architecture)[0]


def assembler_log(source: str, architecture: int) -> str:
    """Compile, and return what ptxas says of each function's registers, stack and spills."""
    return _compile(source, architecture, "--ptxas-options=--verbose")[1]


@cache
def compiler_name(architecture: int) -> str:
    """Name all that the machine code depends on, other than its source."""
    wrapper = hashlib.sha256(wrapped("").encode()).hexdigest()[:16]
    return f"NVRTC {_version()} {' '.join(_options(architecture))} wrapper {wrapper}"


def _compile(source: str, architecture: int, *extra: str) -> tuple[bytes, str]:
    options = [option.encode() for option in (*_options(architecture), *extra)]
    (program,) = _call("nvrtcCreateProgram", wrapped(source).encode(), b"kernel.cu", 0, [], [])
    try:
        (status,) = _nvrtc().nvrtcCompileProgram(program, len(options), options)
        log = _output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status:
            raise CompileError(
                f"NVRTC {_version()} cannot compile a kernel for sm_{architecture} "
                f'({status.name}). Use engine="simd", and report this:\n{log}'
            )
        return _output(program, "CUBIN"), log
    finally:
        _call("nvrtcDestroyProgram", program)


def _options(architecture: int) -> tuple[str, ...]:
    (known,) = _call("nvrtcGetSupportedArchs")
    if architecture not in known:
        remedy = (
            f'The gpu engine needs a card of sm_{min(known)} or later: use engine="simd".'
            if architecture < min(known)
            else "Upgrade it: pip install --upgrade nvidia-cuda-nvrtc cuda-bindings."
        )
        raise NoDeviceError(f"NVRTC {_version()} cannot compile for sm_{architecture}. {remedy}")
    return (f"--gpu-architecture=sm_{architecture}", *_OPTIONS)


def _output(program: Any, kind: str) -> bytes:
    (size,) = _call(f"nvrtcGet{kind}Size", program)
    # cuda.bindings takes a `bytes` object as the buffer, and writes into it.
    buffer = bytes(size)
    _call(f"nvrtcGet{kind}", program, buffer)
    return buffer


def _version() -> str:
    return ".".join(map(str, _call("nvrtcVersion")))


def _call(function: str, *arguments: Any) -> list[Any]:
    status, *results = getattr(_nvrtc(), function)(*arguments)
    if status:
        raise CompileError(f'{function} failed with {status.name}. Use engine="simd".')
    return results


@cache
def _nvrtc() -> Any:
    module = bindings("nvrtc")
    try:
        module.nvrtcVersion()  # The first call loads the library.
    except (RuntimeError, OSError) as error:
        raise NoDeviceError(
            'engine="gpu" needs NVRTC 13, NVIDIA\'s compiler. Install it with '
            'pip install "nvidia-cuda-nvrtc==13.*".'
        ) from error
    return module
