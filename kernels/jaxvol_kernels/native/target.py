"""Processors, and compiling for them."""

import ctypes
import os
import threading
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import llvmlite.binding as llvm

from jaxvol_kernels.native.codegen import POINTERS

DISABLED_FEATURES_VARIABLE = "JAXVOL_DISABLE_CPU_FEATURES"

# LLVM's global context is not safe to share between threads.
_LLVM_LOCK = threading.Lock()


@dataclass(frozen=True)
class Target:
    """A processor, in LLVM's terms."""

    triple: str
    cpu: str
    features: str

    @classmethod
    def host(cls) -> Self:
        """Return this processor, less the features whose prefixes the environment lists."""
        disabled = tuple(os.environ.get(DISABLED_FEATURES_VARIABLE, "").replace(",", " ").split())
        features = (
            ("+" if present and not name.startswith(disabled) else "-") + name
            for name, present in _host_features().items()
        )
        # Removals must come last, or a feature that implies a removed one would restore it.
        return cls(llvm.get_process_triple(), llvm.get_host_cpu_name(), ",".join(sorted(features)))

    @property
    def register_lanes(self) -> int:
        """How many doubles a vector register holds."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2

    def assembly(self, source: str) -> str:
        """Return the assembly text of LLVM IR. The target need not be this machine."""
        with _LLVM_LOCK:
            machine = self._machine()
            return machine.emit_assembly(self._module(source, machine))

    def load(self, source: str) -> Any:
        """Compile LLVM IR and return its kernel, as a function that releases the GIL."""
        with _LLVM_LOCK:
            machine = self._machine()
            compiler = llvm.create_mcjit_compiler(self._module(source, machine), machine)
            compiler.finalize_object()
            address = compiler.get_function_address("kernel")
        kinds = [ctypes.c_void_p] * len(POINTERS) + [ctypes.c_int64] * 2
        function: Any = ctypes.CFUNCTYPE(None, *kinds)(address)
        function.owner = compiler  # The machine code lives only as long as its compiler.
        return function

    def _machine(self) -> Any:
        _initialise_llvm()
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.cpu, features=self.features, opt=2, jit=True)

    def _module(self, source: str, machine: Any) -> Any:
        # No optimisation passes run: the expressions come simplified, and a loop that LLVM
        # unrolled could round differently in each copy, so that results depend on the batch.
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = self.triple, str(machine.target_data)
        module.verify()
        return module


@cache
def _initialise_llvm() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@cache
def _host_features() -> dict[str, bool]:
    try:
        return dict(llvm.get_host_cpu_features())
    except RuntimeError:  # Some systems do not tell; the processor's name then implies them.
        return {}
