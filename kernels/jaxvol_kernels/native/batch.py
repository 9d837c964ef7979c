"""Routines on the host: their LLVM IR, and running them over a batch with the kernels they call.

They serve for small arrays, on which NumPy's call overhead would dominate.
"""

import ctypes
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvol_kernels.engine import Batch, Engine, Order
from jaxvol_kernels.native import cache
from jaxvol_kernels.native.kernel import JOBS_PER_THREAD, MIN_ROWS_PER_JOB, Kernel, partition
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.panel import Indices, address_of
from jaxvol_kernels.pointwise import Pointwise
from jaxvol_kernels.recursion import Recursion
from jaxvol_kernels.routines.instructions import (
    FLOAT,
    Argument,
    Function,
    Instruction,
    Layout,
    ScalarValue,
    Subroutine,
)
from jaxvol_kernels.routines.lowering import lower
from jaxvol_kernels.source_keys import source_key
from jaxvol_kernels.threads import (
    interruptibly,
    locked_cache,
    parallel_map,
    raise_if_stopped,
    usable_threads,
)

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


def compiled(
    function: Callable[..., int],
    first: tuple[Any, ...],
    bind: Callable[[Subroutine], tuple[int, int, int]] | None = None,
) -> Callable[[int, int], int]:
    """Return `function(first, a, b)` as a function of the two integers, which releases the GIL.

    `first` is a named tuple of numbers, of arrays, and of more such tuples. Its types are checked,
    but the function must keep its indices in range. `routines.lowering` defines the subset.
    """
    argument = Argument(first, address_of, bind)
    native = _compile(function, argument.layout)
    block = struct.pack(f"{len(argument.words)}q", *argument.words)

    def call(a: int, b: int, keep_alive: object = (first, bind)) -> int:
        return native(block, a, b)

    return call


@locked_cache
def _compile(function: Callable[..., int], layout: Layout) -> Callable[..., int]:
    target = Target.host()

    def build() -> bytes:
        source = _routine_ir(lower(function, layout))
        return interruptibly(lambda: target.object_code(source, optimise=True))

    code = cache.remembered(source_key(function, layout, target), build)
    return target.link(code, "kernel").function("kernel", _SIGNATURE)


_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_void_p, ctypes.POINTER(ctypes.c_int64), ctypes.c_int64
)
# A job's last items leave lanes idle, so it should have many times as many items as lanes.
_MIN_TILES_PER_JOB = 8

# For a subroutine on a recursion: its kernel, or a function that fills some items' results.
Evaluator = Callable[[Subroutine, Recursion, Order], Kernel | Callable[[Indices], object]]


class _Bindings:
    """The subroutines of one call, and what must outlive it."""

    def __init__(self, evaluator: Evaluator | None) -> None:
        self._evaluator = evaluator
        self._kept: list[object] = []
        self.kernels: list[Kernel] = []
        self.calls_python = False
        self.errors: list[BaseException] = []

    def __call__(self, subroutine: Subroutine) -> tuple[int, int, int]:
        source, panel = subroutine.source, subroutine.panel
        params, results = subroutine.params, subroutine.results
        if isinstance(source, Pointwise):
            source = source.kernel or _filling(source, subroutine)
        elif isinstance(source, tuple) and self._evaluator:
            source = self._evaluator(subroutine, *source)
        if not isinstance(source, Kernel):
            return self._callback(source), 0, len(panel)
        arrays = source.sizes.arrays(params, panel, results)
        context = (ctypes.c_int64 * (len(arrays) + 1))(*map(address_of, arrays), len(panel.rows))
        self._kept += arrays, context
        self.kernels.append(source)
        return source.subroutine, ctypes.addressof(context), source.lanes

    def _callback(self, fill: Callable[[Indices], object]) -> int:
        errors = self.errors

        def call(_: int, items: Any, count: int) -> int:
            try:
                fill(np.array(items[:count]))
            except BaseException as error:  # It cannot pass through native frames.
                errors.append(error)
                return 1
            return 0

        self._kept.append(callback := _CALLBACK(call))
        self.calls_python = True
        return ctypes.cast(callback, ctypes.c_void_p).value or 0


def _filling(function: Pointwise, subroutine: Subroutine) -> Callable[[Indices], None]:
    def fill(items: Indices) -> None:
        parts = function(subroutine.params[items], subroutine.panel.constants[items])
        subroutine.results[items] = np.hstack([part.reshape(len(items), -1) for part in parts])

    return fill


def through_totals(
    engine: Engine, subroutine: Subroutine, recursion: Recursion, order: Order
) -> Callable[[Indices], None]:
    """An `Evaluator` for an engine that has no kernel to link. It evaluates all items at once."""

    def fill(items: Indices) -> None:
        params, panel = subroutine.params[items], subroutine.panel.take(items)
        subroutine.results[items] = engine.totals(recursion, params, panel, order).packed()

    return fill


def run_batch(batch: Batch, evaluator: Evaluator | None, threads: int | None) -> None:
    """Run a routine over all its items: on this thread if it is small or calls Python."""
    bindings = _Bindings(evaluator)
    call, count = compiled(batch.routine, batch.work, bindings), len(batch.rows)
    total = int(np.add.reduce(batch.rows))
    max_rows = min((k.max_rows for k in bindings.kernels if k.sizes.inputs), default=total)
    if bindings.calls_python or total <= min(2 * MIN_ROWS_PER_JOB, max_rows):
        if count:
            raise_if_stopped()
        failed = count > 0 and call(0, count) != 0
    else:
        threads = usable_threads(threads)
        lanes = max((kernel.lanes for kernel in bindings.kernels), default=1)
        wanted = max(total // max_rows, threads * JOBS_PER_THREAD if threads > 1 else 1)
        fewest = min(threads, math.ceil(count / lanes))
        n_jobs = max(min(wanted, count // (lanes * _MIN_TILES_PER_JOB)), fewest)
        jobs, is_long = partition(batch.rows, n_jobs), total > n_jobs * 4 * max_rows

        def job(items: tuple[int, int]) -> int:
            return interruptibly(lambda: call(*items)) if is_long else call(*items)

        try:
            failed = any(parallel_map(job, jobs, threads))
        except BaseException:
            batch.cancel()
            raise
    if bindings.errors:
        raise bindings.errors[0]
    if failed:
        raise ValueError("offsets and lengths must stay within the rows.")


_PRELUDE = [
    "declare double @llvm.sqrt.f64(double)",
    "declare double @llvm.log.f64(double)",
    "declare double @llvm.fabs.f64(double)",
    "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
    "declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)",
]
# The operands come with their types, `names` has them without, and `own` is the result's name.
_TEMPLATES = {
    **{op: "{own} = {f}" + op + " {0}, {names[1]}" for op in ("add", "sub", "mul", "div")},
    **{op: "{own} = call double @llvm." + op + ".f64({0})" for op in ("sqrt", "fabs", "log")},
    **{op: "{own} = " + op + " {0}, {names[1]}" for op in ("and", "or", "xor", "shl", "ashr")},
    "quotient": "{own} = sdiv {0}, {names[1]}",
    "truncate": "{own} = fptosi {0} to i64",
    "field": "{own}.at = getelementptr inbounds i64, {0}, {1}\n"
    "{own} = load {dtype}, ptr {own}.at, !invariant.load !{{}}",
    "rem": "{own} = srem {0}, {names[1]}",
    "not": "{own} = xor {0}, true",
    "select": "{own} = select {0}, {1}, {2}",
    "variable": "{own} = alloca {detail}",
    "load": "{own} = load {dtype}, {0}",
    "store": "store {0}, {1}",
    "offset": "{own} = getelementptr inbounds i64, {0}, {1}",
    "zeros": "{own} = alloca i64, {0}\n{own}.bytes = mul {0}, 8\n"
    "call void @llvm.memset.p0.i64(ptr {own}, i8 0, i64 {own}.bytes, i1 0)",
    "copy": "%bytes{line} = mul {2}, 8\n"
    "call void @llvm.memmove.p0.p0.i64({0}, {1}, i64 %bytes{line}, i1 0)",
    "subroutine": "{own}.f = inttoptr {0} to ptr\n{own}.context = inttoptr {1} to ptr\n"
    "{own} = call i64 {own}.f(ptr {own}.context, {2}, {3})",
    "label": "{detail}:",
    "jump": "br label %{detail}",
    "unreachable": "unreachable",
}


def _routine_ir(functions: list[Function]) -> str:
    """Return the IR of `kernel(block, a, b)`, where the block holds the first argument's words."""
    lines = list(_PRELUDE)
    for name, result, formals, body in functions:
        lines.append(f"define internal {result} @{name}({_listed(formals)}) nounwind {{")
        lines += [*map(_line, body, range(len(body))), "}"]
    main = functions[-1]
    lines.append(f"define i64 @kernel({_listed(main.formals)}) nounwind {{")
    lines += [f"%result = call i64 @{main.name}({_listed(main.formals)})", "ret i64 %result", "}"]
    return "\n".join(lines)


def _listed(values: list[ScalarValue] | tuple[ScalarValue, ...]) -> str:
    return ", ".join(map(" ".join, values))


def _line(instruction: Instruction, number: int) -> str:
    result, op, operands, detail = instruction
    (dtype, own), typed = result or ("void", ""), list(map(" ".join, operands))
    is_float = bool(operands) and operands[0].dtype == FLOAT
    match op:
        case "compare":
            signed = detail if detail == "eq" else f"s{detail}"
            test = f"fcmp o{detail}" if is_float else f"icmp {signed}"
            return f"{own} = {test} {typed[0]}, {operands[1].name}"
        case "widen":
            return f"{own} = {'sitofp' if dtype == FLOAT else 'zext'} {typed[0]} to {dtype}"
        case "call":
            call = f"call {dtype} @{detail}({_listed(operands)})"
            return f"{own} = {call}" if own else call
        case "branch":
            return "br {}, label %{}, label %{}".format(typed[0], *detail.split())
        case "return":
            return f"ret {_listed(operands) or 'void'}"
    names = [operand.name for operand in operands]
    fields = {"own": own, "dtype": dtype, "detail": detail, "line": number}
    return _TEMPLATES[op].format(*typed, names=names, f="f" if is_float else "", **fields)
