"""A program as a C function, which runs one series in one thread."""

from collections.abc import Iterable

from jaxvol_kernels.gpu.prelude import literal
from jaxvol_kernels.symbolic.graph import Node, ancestors, innermost_sums
from jaxvol_kernels.symbolic.operations import LIBM
from jaxvol_kernels.symbolic.program import Program, StageLoop

# The block of words that the function takes. All arrays but `rows` and `paths` go by series.
_ARRAYS = ("params", "constants", "results", "rows", "offsets", "lengths", "paths", "path_offsets")
CONTEXT = (*_ARRAYS, "n_rows", "stride", "path_stride")

# `f` is the suffix of the functions in single precision.
_EXPRESSIONS = {
    **{op: "::" + op + "{f}({0})" for op in ("sqrt", "exp", "log", "log1p", "floor", *LIBM)},
    **{op: op + "_({0})" for op in ("significand", "exponent")},
    **{op: "{0} " + sign + " {1}" for op, sign in (("add", "+"), ("mul", "*"), ("lt", "<"))},
    **{op: "{0} " + sign + " {1}" for op, sign in (("le", "<="), ("eq", "=="), ("ne", "!="))},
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


def program_function(name: str, program: Program, *, single: bool) -> str:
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
                operands, suffix = map(self._name, node.args), "f" * (self._dtype == "float")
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
            body.define(node, (f"real(ahead{column})", lagged, f"t >= {loop.lag}")[part])
        self.lines += [f"if (t + 1 < end) ahead{k} = row[step + {k}];" for k in range(width)]

    def _name(self, node: Node) -> str:
        return self._values[node] if node.value is None else f"({self._dtype}){literal(node.value)}"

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
                f"static const double {name}[] = {{{', '.join(map(literal, table.entries))}}};"
            )
        totals = [self._variable(self._dtype, "0") for _ in sums]
        self.lines.append(f"for (int k = 0; k < {int(sums[0].args[1].value or 0)}; k++) {{")
        entries = {table: f"{name}[k]" for table, name in tables.items()}
        values = _Emitter(self.lines, self._values | entries, self._dtype).compute(terms)
        self.lines += [f"{total} += {x};" for total, x in zip(totals, values, strict=True)]
        self.lines.append("}")
        self._values |= zip(sums, totals, strict=True)
