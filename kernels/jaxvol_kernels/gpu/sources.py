"""The source of each kernel. A thread takes one item, and reads all else from a block of words.

The block starts with the first item of the launch.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxvol_kernels.gpu.prelude import with_prelude
from jaxvol_kernels.gpu.program_code import program_function
from jaxvol_kernels.gpu.routine_code import routine_functions
from jaxvol_kernels.routines.arguments import Layout
from jaxvol_kernels.routines.lowering import lower
from jaxvol_kernels.symbolic.program import Program

_ITEM = "const word *block = (const word *)address;\nconst word item = block[0] + thread;\n"
STACK_OVERFLOW = -1


class Callee(NamedTuple):
    program: Program
    single: bool


def program_source(program: Program, *, single: bool) -> str:
    """The block goes on with the program's context."""
    function = program_function("run", program, single=single)
    return with_prelude([function], f"{_ITEM}F::run(block + 1, &item, 1);")


def routine_source(routine: Callable[..., int], layout: Layout, callees: Sequence[Callee]) -> str:
    """The block goes on with the stacks, the size of one, a word for failure, and the routine's.

    A subroutine's function is its number among the callees.
    """
    functions = [
        program_function(f"callee{k}", x.program, single=x.single) for k, x in enumerate(callees)
    ]
    calls = (
        f"if (number == {k}) return callee{k}(context, items, count);" for k in range(len(callees))
    )
    # Not inlined, so that each kernel is compiled once, with registers of its own.
    dispatch = (
        "static CUDA_CALLABLE __attribute__((noinline)) word subroutine(word number, "
        f"const word *context, const word *items, word count) {{ {' '.join(calls)} return 1; }}"
    )
    body = f"""{_ITEM}word *base = (word *)block[1] + thread * block[2];
Stack stack = {{base, base + block[2], false}};
const word failure = F::routine(block + 4, item, item + 1, stack);
if (failure) *(word *)block[3] = failure;
if (stack.overflowed) *(word *)block[3] = {STACK_OVERFLOW};"""
    return with_prelude([*functions, dispatch, *routine_functions(lower(routine, layout))], body)
