"""Programs and routines as C source, which compiles for CUDA and for the host alike.

A thread takes one item, and reads all else from a block of words. All memory is words of
`long long`, whose bits stand for floats and addresses too, so that no rule on aliasing applies.
A routine's `np.zeros` come from a stack that it is given.
"""

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxvol_kernels.routines.instructions import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    POINTER,
    VOID,
    Function,
    Instruction,
    Layout,
    ScalarValue,
)
from jaxvol_kernels.routines.lowering import lower
from jaxvol_kernels.symbolic.graph import COMPARISONS, LIBM, Node, ancestors, innermost_sums
from jaxvol_kernels.symbolic.program import Program, StageLoop

_PRELUDE = """
typedef long long word;
// A word that no thread writes.
#ifdef __CUDA_ARCH__
#define FIELD(address) __ldg(address)
#else
#define FIELD(address) *(address)
#endif
struct Thread { word *limit, allowance; Flag cancelled; bool overflowed, paused; };

DEVICE double real(word w) { union { word w; double x; } u; u.w = w; return u.x; }
DEVICE word bits(double x) { union { word w; double x; } u; u.x = x; return u.w; }
#define INFINITE real(0x7FF0000000000000LL)
#define UNDEFINED real(0x7FF8000000000000LL)
DEVICE double significand_(double x) {
  const double scaled = real((bits(x) & 0xFFFFFFFFFFFFFLL) | 0x3FFLL << 52);
  return x >= 0x1p-1022 && x < INFINITE ? scaled : UNDEFINED;
}
DEVICE double exponent_(double x) { return (double)(int)((bits(x) >> 52) - 1023); }
DEVICE float significand_(float x) {
  union { int w; float x; } u; u.x = x; u.w = (u.w & 0x7FFFFF) | 127 << 23;
  return x >= 0x1p-126f && x < (float)INFINITE ? u.x : (float)UNDEFINED;
}
DEVICE float exponent_(float x) {
  union { int w; float x; } u; u.x = x; return (float)((u.w >> 23) - 127);
}
DEVICE bool is_within(word offset, word length, word stride, word n_rows) {
  if (offset < 0 || length < 0 || offset > n_rows || length > n_rows) return false;
  return length == 0 || offset + (length - 1) * stride < n_rows;
}
template <class Real> DEVICE Real max_(Real a, Real b) { return a > b || a != a ? a : b; }
"""


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"({value.hex()})"
    return f"real({struct.unpack('<q', struct.pack('<d', value))[0]}LL)"


_THREAD_MAIN = "DEVICE void thread_main(const word *block, word number, Flag cancelled)"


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
    function = _program_function("run", program, single=single)
    entry = f"""{_THREAD_MAIN} {{
  Header *header = (Header *)block;
  if (!run((const word *)(header + 1), header->first + number)) header->failed = 1;
}}"""
    return "\n".join([_PRELUDE, _HEADER, function, entry])


def routine_source(
    routine: Callable[..., int], layout: Layout, callees: Sequence[Callee], local_words: int
) -> str:
    """A subroutine's function is its number among the callees.

    The stack has `local_words` in the thread's own memory, whose accesses coalesce. With none, it
    is one of the header's.
    """
    programs = [
        _program_function(f"callee{k}", callee.program, single=callee.single)
        for k, callee in enumerate(callees)
    ]
    functions = lower(routine, layout)
    if local_words:
        stack = f"word stack[{local_words}];"
    else:
        stack = "word *stack = (word *)header->stacks + number * header->stack_size;"
    entry = f"""{_THREAD_MAIN} {{
  Header *header = (Header *)block;
  {stack}
  Thread thread = {{stack + header->stack_size, header->allowance, cancelled, false, false}};
  word *work = (word *)(header + 1), item = header->first + number;
  const word failure = {functions[-1].name}(work, item, item + 1, thread, stack);
  if (thread.overflowed) header->overflowed = 1;
  if (thread.paused) header->paused = 1; else if (failure) header->failed = 1;
}}"""
    parts = [*programs, _dispatch(callees, programs), *map(_routine_function, functions), entry]
    return "\n".join([_PRELUDE, _HEADER, *parts])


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


# The block of words that the function takes. All arrays but `rows` and `paths` go by series.
_ARRAYS = ("params", "constants", "results", "rows", "offsets", "lengths", "paths", "path_offsets")
CONTEXT = (*_ARRAYS, "n_rows", "stride", "path_stride")

_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/", "quotient": "/", "rem": "%"}
_BITWISE = {"and": "&", "or": "|", "xor": "^", "shl": "<<", "ashr": ">>"}
_PREDICATES = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_SIGNS = {**_ARITHMETIC, **_BITWISE, **_PREDICATES, "offset": "+"}

# `f` is the suffix of the functions in single precision.
_EXPRESSIONS = {
    **{op: "::" + op + "{f}({0})" for op in ("sqrt", "exp", "log", "log1p", "floor", *LIBM)},
    **{op: op + "_({0})" for op in ("significand", "exponent")},
    **{op: "{0} " + _SIGNS[op] + " {1}" for op in ("add", "mul", *COMPARISONS)},
    "neg": "-{0}",
    "square": "{0} * {0}",
    "reciprocal": "1 / {0}",
    "divide": "{0} / {1}",
    "rsqrt": "::sqrt{f}(1 / {0})",
    "abs": "::fabs{f}({0})",
    "max": "max_({0}, {1})",
    "select": "{0} != 0 ? {1} : {2}",
    "masked": "real(bits({0}) & (word){1})",
    "preaccumulate": "{0}",
    "surrogate": "{0}",
}


def _program_function(name: str, program: Program, *, single: bool) -> str:
    """Return `bool name(context, i)`, which fails if the series lies outside the rows.

    If `single`, loops run in float32 if they can.
    """
    code = _Emitter([], {}, "double")
    for k, member in enumerate(CONTEXT):
        kind = "word *" if member in _ARRAYS else "word "
        code.lines.append(f"{kind}const {member} = ({kind})FIELD(context + {k});")
    if program.loops:
        code.lines.append("if (!is_within(offsets[i], lengths[i], stride, n_rows)) return false;")
    for array, nodes in (("params", program.params), ("constants", program.constants)):
        for k, node in enumerate(nodes):
            code.define(node, f"real({array}[i * {len(nodes)} + {k}])")
    for loop in program.loops:
        if loop.carries or loop.outputs:
            code.emit_loop(loop, "float" if single and loop.suits_float32 else "double")
    for k, value in enumerate(code.compute(program.results)):
        code.lines.append(f"results[i * {len(program.results)} + {k}] = bits({value});")
    # Not inlined, so that it has the registers to itself.
    header = f"DEVICE NOINLINE bool {name}(const word *context, word i) {{"
    return "\n".join([header, *code.lines, "return true;", "}"])


class _Emitter:
    """Emits each node once in a scope. An inner scope is a copy, whose nodes end with it."""

    def __init__(self, lines: list[str], values: dict[Node, str], dtype: str) -> None:
        self.lines, self._values, self._dtype = lines, values, dtype

    def define(self, node: Node, expression: str) -> None:
        self._values[node] = name = f"v{len(self.lines)}"
        self.lines.append(f"const {self._dtype} {name} = {expression};")

    def compute(self, roots: Iterable[Node]) -> list[str]:
        roots = list(roots)
        while sums := innermost_sums(ancestors(roots, stop=self._values)):
            self._emit_sums(sums)
        for node in ancestors(roots, stop=self._values):
            if node.value is None:
                operands, suffix = map(self._name, node.args), "f" if self._dtype == "float" else ""
                self.define(node, _EXPRESSIONS[node.op].format(*operands, f=suffix))
        return list(map(self._name, roots))

    def emit_loop(self, loop: StageLoop, dtype: str) -> None:
        roots = [carry.updated for carry in loop.carries] + loop.outputs
        initial = self.compute(carry.initial for carry in loop.carries)
        self._hoist(roots)
        carries = [self._variable(dtype, value) for value in initial]
        outer = {node: f"({dtype}){name}" for node, name in self._values.items()}
        body = _Emitter(self.lines, outer, dtype)
        body._values |= zip((carry.current for carry in loop.carries), carries, strict=True)
        self._begin_loop(loop, body)
        for k, value in enumerate(body.compute(loop.outputs)):
            index = f"(first_path + t * path_stride) * {len(loop.outputs)} + {k}"
            self.lines.append(f"paths[{index}] = bits({value});")
        # Through copies, since one carry may be the next value of another.
        updated = [body._variable(dtype, x) for x in body.compute(roots[: len(carries)])]
        self.lines += [f"{carry} = {value};" for carry, value in zip(carries, updated, strict=True)]
        self.lines.append("} }")
        for carry, name in zip(loop.carries, carries, strict=True):
            self.define(carry.final, name)

    def _begin_loop(self, loop: StageLoop, body: "_Emitter") -> None:
        """Open a scope and the loop in it. Rows are loaded a step ahead, to hide the latency."""
        length, limit, width = "lengths[i]", loop.limit, loop.width
        end = length if limit is None else f"{length} < {limit} ? {length} : {limit}"
        self.lines += [
            f"{{ const word end = {end}, step = stride * {width};",
            f"const word *row = rows + offsets[i] * {width};",
            *(f"word ahead{k} = end > 0 ? row[{k}] : 0;" for k in range(width)),
        ]
        if loop.outputs:
            self.lines.append("const word first_path = path_offsets[i];")
        self.lines.append("for (word t = 0; t < end; t++, row += step) {")
        for place, node in enumerate(loop.row):
            part, column = divmod(place, width)
            lagged = f"real(row[{column} - (t < {loop.lag} ? t : {loop.lag}) * step])"
            # The row, the lagged row, and whether there is one: see `Stage.lag`.
            parts = f"real(ahead{column})", lagged, f"t >= {loop.lag}"
            body.define(node, parts[part])
        self.lines += [f"if (t + 1 < end) ahead{k} = row[step + {k}];" for k in range(width)]

    def _name(self, node: Node) -> str:
        return (
            self._values[node] if node.value is None else f"({self._dtype}){_literal(node.value)}"
        )

    def _variable(self, dtype: str, initial: str) -> str:
        self.lines.append(f"{dtype} {(name := f'v{len(self.lines)}')} = {initial};")
        return name

    def _hoist(self, roots: list[Node]) -> None:
        pending = ancestors(roots, stop=self._values)
        self.compute(node for node in pending if not (node.varying or node.per_entry))

    def _emit_sums(self, sums: list[Node]) -> None:
        """Emit one loop over table entries that accumulates all these sums."""
        terms = [node.args[0] for node in sums]
        self.compute(node for node in ancestors(terms, self._values) if not node.per_entry)
        tables = {
            x: f"table{len(self.lines)}_{x.index}"
            for x in ancestors(terms, self._values)
            if x.entries
        }
        for table, name in tables.items():
            self.lines.append(
                f"static const double {name}[] = {{{', '.join(map(_literal, table.entries))}}};"
            )
        totals = [self._variable(self._dtype, "0") for _ in sums]
        self.lines.append(f"for (int k = 0; k < {sums[0].n_entries}; k++) {{")
        entries = {table: f"{name}[k]" for table, name in tables.items()}
        values = _Emitter(self.lines, self._values | entries, self._dtype).compute(terms)
        self.lines += [f"{total} += {x};" for total, x in zip(totals, values, strict=True)]
        self.lines.append("}")
        self._values |= zip(sums, totals, strict=True)


_MAX_INLINED = 40
_TYPES = {FLOAT: "double", INTEGER: "word", BOOLEAN: "bool", POINTER: "word *", VOID: "void"}
# In C, only unsigned integers may overflow.
_WRAPPING = ("add", "sub", "mul", "shl")
_TEMPLATES = {
    **{op: "{own} = {0} " + sign + " {1};" for op, sign in _SIGNS.items()},
    **{op: "{own} = ::" + op + "({0});" for op in ("sqrt", "fabs", "log")},
    "not": "{own} = !{0};",
    "widen": "{own} = {0};",
    "truncate": "{own} = (word){0};",
    "select": "{own} = {0} ? {1} : {2};",
    "variable": "{own} = &{own}_cell;",
    "zeros": "if ({0} > thread.limit - top) {{ thread.overflowed = true; {give_up} }}\n"
    "{own} = top; for (word k = 0; k < {0}; k++) *top++ = 0;",
    "copy": "for (word k = 0; k < {2}; k++) {0}[k] = {1}[k];",
    "subroutine": "{own} = subroutine({0}, (const word *){1}, {2}, {3}, thread);",
    "label": "{detail}:;",
    "jump": "goto {detail};",
    "unreachable": "{give_up}",
}


def _routine_function(function: Function) -> str:
    """Return the function, which takes the thread and the top of its stack after the rest."""
    formals = [*map(_declared, function.formals), "Thread &thread", "word *top"]
    # Inlining the long ones at every call would make the compiler several times slower.
    hint = "NOINLINE " if len(function.body) > _MAX_INLINED else ""
    head = f"{hint}{_TYPES[function.result]} {function.name}({', '.join(formals)})"
    lines = [f"DEVICE {head} {{"]
    # All come first, since a jump may not cross an initialisation.
    lines += [f"{_declared(step.result)};" for step in function.body if step.result]
    lines += [
        f"word {_name(x.result)}_cell;" for x in function.body if x.result and x.op == "variable"
    ]
    give_up = "return;" if function.result == VOID else "return 0;"
    return "\n".join([*lines, *(_statement(x, give_up) for x in function.body), "}"])


def _statement(instruction: Instruction, give_up: str) -> str:
    result, op, operands, detail = instruction
    own, names = _name(result) if result else "", list(map(_name, operands))
    match op:
        case "compare":
            return f"{own} = {names[0]} {_SIGNS[detail]} {names[1]};"
        case "load" if result:
            return f"{own} = {_from_word(result.dtype, '*' + names[0])};"
        case "field" if result:
            return f"{own} = {_from_word(result.dtype, f'FIELD({names[0]} + {names[1]})')};"
        case _ if op in _WRAPPING and operands[0].dtype == INTEGER:
            return f"{own} = (word)((unsigned long long){names[0]} {_SIGNS[op]} {names[1]});"
        case "store":
            conversion = "bits" if operands[0].dtype == FLOAT else ""
            return f"*{names[1]} = {conversion}({names[0]});"
        case "call":
            call = f"{detail}({', '.join([*names, 'thread', 'top'])});"
            return f"{own} = {call}" if own else call
        case "branch":
            return "if ({}) goto {}; else goto {};".format(names[0], *detail.split())
        case "return":
            return f"return {''.join(names)};"
    return _TEMPLATES[op].format(*names, own=own, detail=detail, give_up=give_up)


def _from_word(dtype: str, word: str) -> str:
    return f"real({word})" if dtype == FLOAT else f"({_TYPES[dtype]}){word}"


def _declared(value: ScalarValue) -> str:
    return f"{_TYPES[value.dtype]} {_name(value)}"


def _name(value: ScalarValue) -> str:
    if value.name.startswith("%"):
        return value.name[1:]
    if value.dtype == FLOAT:
        return f"real((word){value.name}ULL)"
    return f"({value.name}LL)" if value.dtype == INTEGER else value.name
