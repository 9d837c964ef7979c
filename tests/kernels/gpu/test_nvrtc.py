"""The real NVRTC, which needs no card."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxvol_kernels.gpu import nvrtc
from jaxvol_kernels.gpu.device import NoDeviceError

bindings = pytest.importorskip("cuda.bindings.nvrtc")

SOURCE = """
DEVICE NOINLINE double pick(const double *x, long long n) {
  double local[2048];
  for (long long i = 0; i < n; i++) local[i] = lgamma(x[i]) / sqrt(x[i]);
  return local[n / 2];
}
DEVICE void thread_main(const long long *block, long long thread, Flag cancelled) {
  if (!*cancelled) ((double *)block[0])[thread] = pick((const double *)block[1], block[2]);
}
"""


def test_threads_compile_a_cubin_for_each_architecture():
    with ThreadPoolExecutor(4) as pool:
        cubins = list(pool.map(lambda x: nvrtc.compile_cubin(SOURCE, x), [80, 90, 80, 90]))
    assert cubins[:2] == cubins[2:]
    assert cubins[0] != cubins[1]
    assert all(x.startswith(b"\x7fELF") and nvrtc.ENTRY.encode() in x for x in cubins)


def test_the_log_gives_registers_stack_and_spills():
    log = nvrtc.assembler_log(SOURCE, 90)
    assert re.search(r"Used \d+ registers", log)
    assert max(map(int, re.findall(r"(\d+) bytes stack frame, \d+ bytes spill", log))) >= 2**14


def test_a_fault_is_reported_at_its_line_of_the_source():
    with pytest.raises(nvrtc.CompileError, match=r"kernel\.cu\(4\).*no_such"):
        nvrtc.compile_cubin(SOURCE.replace("lgamma", "no_such"), 90)


def test_the_compilers_name_holds_its_version_and_the_architecture():
    assert re.match(r"NVRTC 13\.\d+ .*sm_80 .*--ftz=false", nvrtc.compiler_name(80))


@pytest.mark.parametrize(("architecture", "remedy"), [(990, "--upgrade"), (61, "sm_75 or later")])
def test_an_unknown_architecture_is_refused(architecture, remedy):
    with pytest.raises(NoDeviceError, match=f"sm_{architecture}.*{remedy}"):
        nvrtc.compile_cubin(SOURCE, architecture)


def test_without_nvrtc_the_error_names_its_package(monkeypatch):
    def missing():
        raise RuntimeError("Failure finding libnvrtc.so")

    monkeypatch.setattr(bindings, "nvrtcVersion", missing)
    nvrtc._nvrtc.cache_clear()
    with pytest.raises(NoDeviceError, match=r"pip install .nvidia-cuda-nvrtc"):
        nvrtc.compile_cubin(SOURCE, 90)
