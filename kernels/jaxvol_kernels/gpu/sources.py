"""The source of each kernel. A thread takes one item, and reads all else from a block of words."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxvol_kernels.gpu.prelude import PRELUDE
from jaxvol_kernels.gpu.program_code import CONTEXT, program_function
from jaxvol_kernels.gpu.routine_code import routine_function
from jaxvol_kernels.routines.instructions import Layout
from jaxvol_kernels.routines.lowering import lower
from jaxvol_kernels.symbolic.program import Program

_ENTRY = "DEVICE void thread_main(const word *block, word number, Flag cancelled)"


class Header(NamedTuple):
    """The first words of a block. A program's context or a routine's argument follows.

    Attributes:
        first: The item of the launch's first thread.
        stacks, stack_size: The address of all the threads' stacks, and the words in each.
        allowance: A routine pauses once its recursions have run so many operations.
        failed, overflowed, paused: What any thread sets to 1, if that happened to it.
    """

    first: int = 0
    stacks: int = 0
    stack_size: int = 0
    allowance: int = 2**62
    failed: int = 0
    overflowed: int = 0
    paused: int = 0


_HEADER = f"struct Header {{ word {', '.join(Header._fields)}; }};"


class Callee(NamedTuple):
    program: Program
    single: bool


def program_source(program: Program, *, single: bool) -> str:
    function = program_function("run", program, single=single)
    entry = f"""{_ENTRY} {{
  Header *header = (Header *)block;
  if (!run((const word *)(header + 1), header->first + number)) header->failed = 1;
}}"""
    return "\n".join([PRELUDE, _HEADER, function, entry])


def routine_source(
    routine: Callable[..., int], layout: Layout, callees: Sequence[Callee], local_words: int
) -> str:
    """A subroutine's function is its number among the callees.

    The stack has `local_words` in the thread's own memory, whose accesses coalesce. With none, it
    is one of the header's.
    """
    programs = [
        program_function(f"callee{k}", callee.program, single=callee.single)
        for k, callee in enumerate(callees)
    ]
    functions = lower(routine, layout)
    if local_words:
        stack = f"word stack[{local_words}];"
    else:
        stack = "word *stack = (word *)header->stacks + number * header->stack_size;"
    entry = f"""{_ENTRY} {{
  Header *header = (Header *)block;
  {stack}
  Thread thread = {{stack + header->stack_size, header->allowance, cancelled, false, false}};
  word *work = (word *)(header + 1), item = header->first + number;
  const word failure = {functions[-1].name}(work, item, item + 1, thread, stack);
  if (thread.overflowed) header->overflowed = 1;
  if (thread.paused) header->paused = 1; else if (failure) header->failed = 1;
}}"""
    parts = [*programs, _dispatch(callees, programs), *map(routine_function, functions), entry]
    return "\n".join([PRELUDE, _HEADER, *parts])


def _dispatch(callees: Sequence[Callee], programs: Sequence[str]) -> str:
    """Return the function that calls a subroutine. A recursion can be cancelled or paused."""
    cases = []
    for k, (callee, text) in enumerate(zip(callees, programs, strict=True)):
        check = ""
        if callee.program.loops:
            length = f"((const word *)context[{CONTEXT.index('lengths')}])[items[k]]"
            operations = text.count("\n")
            check = f"""
      if (*thread.cancelled) return 1;
      if (thread.allowance < 0) {{ thread.paused = true; return 1; }}
      thread.allowance -= {operations} * {length};"""
        call = f"if (!callee{k}(context, items[k])) return 1;"
        cases.append(f"    if (callee == {k}) {{{check} {call} }}")
    header = (
        "DEVICE NOINLINE word subroutine("
        "word callee, const word *context, const word *items, word count, Thread &thread) {"
    )
    return "\n".join(
        [header, "  for (word k = 0; k < count; k++) {", *cases, "  }\n  return 0;\n}"]
    )
