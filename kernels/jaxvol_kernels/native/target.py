"""Target processors, and compiling and linking LLVM IR for them."""

import functools
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from jaxvol_kernels.native import cache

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
    def host(cls) -> "Target":
        """Return this processor, less the features whose prefixes the environment lists."""
        return _host(os.environ.get(DISABLED_FEATURES_VARIABLE, ""))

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

    def load(
        self, source: str, signature: Any, *, promote_allocas: bool = False
    ) -> Callable[..., int]:
        """Return the IR's function `kernel`, with a ctypes signature, so that it releases the GIL.

        `promote_allocas` moves stack variables to registers, for IR that is not in SSA form.
        """
        key = f"{llvmlite.__version__} {self} {promote_allocas}\n{source}"
        with _LLVM_LOCK:
            machine = self._machine()
            if (code := cache.fetch(key)) is None:
                module = self._module(source, machine)
                if promote_allocas:
                    _promote_allocas(module, machine)
                cache.store(key, code := machine.emit_object(module))
            linker = llvm.create_mcjit_compiler(self._module("", machine), machine)
            linker.add_object_file(llvm.ObjectFileRef.from_data(code))
            linker.finalize_object()
            function = signature(linker.get_function_address("kernel"))
        function.owner = linker  # The machine code lives only as long as its linker.
        return function

    def _machine(self) -> llvm.TargetMachine:
        _initialise_llvm()
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.cpu, features=self.features, opt=2, jit=True)

    def _module(self, source: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
        # No optimisation passes run: the expressions come simplified, and a loop that LLVM
        # unrolled could round differently in each copy, so that results depend on the batch.
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = self.triple, str(machine.target_data)
        module.verify()
        return module


def _promote_allocas(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


@functools.cache
def _initialise_llvm() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@functools.cache
def _host(disabled_prefixes: str) -> Target:
    disabled = tuple(disabled_prefixes.replace(",", " ").split())
    try:
        present = dict(llvm.get_host_cpu_features())
    except RuntimeError:  # Some systems do not tell; the processor's name then implies them.
        present = {}
    features = (
        ("+" if enabled and not name.startswith(disabled) else "-") + name
        for name, enabled in present.items()
    )
    # Removals must come last, or a feature that implies a removed one would restore it.
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), ",".join(sorted(features)))
