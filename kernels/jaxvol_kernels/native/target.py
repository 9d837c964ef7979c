"""Target processors, and compiling and linking LLVM IR for them."""

import functools
import itertools
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from jaxvol_kernels.forks import delaying_forks
from jaxvol_kernels.native import cache

DISABLED_FEATURES_VARIABLE = "JAXVOL_DISABLE_CPU_FEATURES"

# LLVM's global context is not safe to share between threads. Forks are delayed by whole functions,
# since llvmlite also takes a lock of its own to free their local objects.
_LLVM_LOCK = threading.Lock()
_libraries = itertools.count()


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
        if "+avx512f" in features:
            return 8
        return 4 if "+avx" in features else 2

    @delaying_forks()
    def assembly(self, source: str) -> str:
        """Return the assembly text of LLVM IR. The target need not be this machine."""
        with _LLVM_LOCK:
            machine = self._machine()
            return machine.emit_assembly(self._module(source, machine))

    def object_code(self, source: str, *, optimise: bool = False) -> bytes:
        """Compile LLVM IR. To `optimise` is for scalar code, and changes no rounding."""

        @delaying_forks()
        def build() -> bytes:
            with _LLVM_LOCK:
                machine = self._machine()
                module = self._module(source, machine)
                if optimise:
                    _optimise(module, machine)
                return machine.emit_object(module)

        return cache.remembered(f"{llvmlite.__version__} {self} {optimise}\n{source}", build)

    @delaying_forks()
    def link(self, code: bytes, *names: str) -> "Library":
        """Load object code, and look up these functions in it."""
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        for name in names:
            builder.export_symbol(name)
        with _LLVM_LOCK:
            return Library(builder.link(_linker(self), f"library{next(_libraries)}"))

    def _machine(self) -> llvm.TargetMachine:
        _initialise_llvm()
        target = llvm.Target.from_triple(self.triple)
        # The small code model addresses constants without a register each, which lanes need.
        return target.create_target_machine(
            cpu=self.cpu, features=self.features, opt=2, reloc="pic", codemodel="small"
        )

    def _module(self, source: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
        # No optimisation passes run: the expressions come simplified, and a loop that LLVM
        # unrolled could round differently in each copy, so that results depend on the batch.
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = self.triple, str(machine.target_data)
        module.verify()
        return module


class Library(NamedTuple):
    """Machine code, which lives only as long as its tracker."""

    tracker: Any

    def address(self, name: str) -> int:
        return self.tracker[name]

    def function(self, name: str, signature: Any) -> Callable[..., int]:
        """Return a function with a ctypes signature, so that it releases the GIL."""
        function = signature(self.address(name))
        function.owner = self
        return function


@functools.cache
def _linker(target: Target) -> Any:
    # JITLink keeps a library's code and constants together, as the small code model needs.
    return llvm.create_lljit_compiler(target._machine(), use_jit_link=True)


def _optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    # The loops are too short to gain from vectors or unrolling, which would take long to compile.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


@functools.cache
def _initialise_llvm() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@functools.cache
@delaying_forks()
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
