"""A program as a C function, which runs one series after another in a single thread."""

from collections.abc import Iterable

from jaxvol_kernels.gpu.prelude import literal
from jaxvol_kernels.symbolic.graph import Node, ancestors, innermost_sums
from jaxvol_kernels.symbolic.operations import LIBM
from jaxvol_kernels.symbolic.program import Program, StageLoop

# The block of addresses that the function takes. All but `rows` and `paths` go by series.
CONTEXT = ("params", "constants", "results", "rows", "offsets", "lengths", "paths", "path_offsets")

# `f` is the suffix of the functions in single precision.
_EXPRESSIONS = {
    **{op: "::" + op + "{f}({0})" for op in ("sqrt", "exp", "log", "floor", *LIBM)},
    **{op: op + "_({0})" for op in ("log1p", "expm1", "asinh")},
    **{op: op + "({0})" for op in ("significand", "exponent")},
    **{op: "{0} " + sign + " {1}" for op, sign in (("add", "+"), ("mul", "*"), ("lt", "<"))},
    **{op: "{0} " + sign + " {1}" for op, sign in (("le", "<="), ("eq", "=="), ("ne", "!="))},
    "neg": "-{0}",
    "square": "{0} * {0}",
    "reciprocal": "1 / {0}",
    "rsqrt": "::sqrt{f}(1 / {0})",
    "abs": "::fabs{f}({0})",
    "max": "max_({0}, {1})",
    "select": "{0} != 0 ? {1} : {2}",
    "masked": "real(bits({0}) & (word){1})",
    "preaccumulate": "{0}",
    "surrogate": "{0}",
}


def program_function(name: str, program: Program, *, single: bool) -> str:
    """Return `word name(context, items, count)`. If `single`, loops run in float32 if they can."""
    code = _Emitter([], {}, "double")
    code.lines += [f"word *{array} = (word *)context[{k}];" for k, array in enumerate(CONTEXT)]
    code.lines += ["for (word item = 0; item < count; item++) {", "const word i = items[item];"]
    for array, nodes in (("params", program.params), ("constants", program.constants)):
        for k, node in enumerate(nodes):
            code.define(node, f"real({array}[i * {len(nodes)} + {k}])")
    for loop in program.loops:
        if loop.carries or loop.outputs:
            code.emit_loop(loop, "float" if single and loop.suits_float32 else "double")
    for k, value in enumerate(code.compute(program.results)):
        code.lines.append(f"results[i * {len(program.results)} + {k}] = bits({value});")
    header = f"static CUDA_CALLABLE word {name}(const word *context, const word *items, word count)"
    return "\n".join([header, "{", *code.lines, "}", "return 0;", "}"])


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
        end = "lengths[i]" if loop.limit is None else f"lengths[i] && t < {loop.limit}"
        self.lines.append(f"for (word t = 0; t < {end}; t++) {{")
        for place, node in enumerate(loop.row):
            part, column = divmod(place, loop.width)
            time = f"(t < {loop.lag} ? 0 : t - {loop.lag})" if part else "t"
            read = f"real(rows[(offsets[i] + {time}) * {loop.width} + {column}])"
            body.define(node, f"t >= {loop.lag}" if part == 2 else read)
        for k, value in enumerate(body.compute(loop.outputs)):
            index = f"(path_offsets[i] + t) * {len(loop.outputs)} + {k}"
            self.lines.append(f"paths[{index}] = bits({value});")
        # Through copies, since one carry may be the next value of another.
        updated = [body._variable(dtype, x) for x in body.compute(roots[: len(carries)])]
        self.lines += [f"{carry} = {value};" for carry, value in zip(carries, updated, strict=True)]
        self.lines.append("}")
        for carry, name in zip(loop.carries, carries, strict=True):
            self.define(carry.final, name)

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
        self._hoist(terms)
        tables = {
            x: f"table{len(self.lines)}_{x.index}"
            for x in ancestors(terms, self._values)
            if x.entries
        }
        for table, name in tables.items():
            self.lines.append(
                f"const double {name}[] = {{{', '.join(map(literal, table.entries))}}};"
            )
        totals = [self._variable(self._dtype, "0") for _ in sums]
        self.lines.append(f"for (int k = 0; k < {int(sums[0].args[1].value or 0)}; k++) {{")
        entries = {table: f"{name}[k]" for table, name in tables.items()}
        values = _Emitter(self.lines, self._values | entries, self._dtype).compute(terms)
        self.lines += [f"{total} += {x};" for total, x in zip(totals, values, strict=True)]
        self.lines.append("}")
        self._values |= zip(sums, totals, strict=True)
