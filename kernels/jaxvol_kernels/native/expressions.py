"""Lowering expression nodes to vector instructions."""

from collections.abc import Callable, Iterable

from jaxvol_kernels.native import vector_math
from jaxvol_kernels.native.builder import Builder
from jaxvol_kernels.symbolic.graph import Node, ancestors, innermost_sums
from jaxvol_kernels.symbolic.operations import COMPARISONS, LIBM

_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}

_INSTRUCTIONS: dict[str, Callable[..., str]] = {
    "add": Builder.add,
    "mul": Builder.multiply,
    "neg": lambda code, x: code.emit(f"fneg contract {code.floats} {x}"),
    "square": lambda code, x: code.multiply(x, x),
    "reciprocal": lambda code, x: code.divide(1.0, x),
    "divide": Builder.divide,
    "sqrt": lambda code, x: code.intrinsic("sqrt", x),
    # The derivatives need 1 / x too, so this order shares the division.
    "rsqrt": lambda code, x: code.intrinsic("sqrt", code.divide(1.0, x)),
    "abs": lambda code, x: code.intrinsic("fabs", x),
    "max": lambda code, a, b: code.intrinsic("maximum", a, b),
    "floor": lambda code, x: code.intrinsic("floor", x),
    "exp": vector_math.exp,
    "log": vector_math.log,
    "log1p": vector_math.log1p,
    "significand": vector_math.significand,
    "exponent": vector_math.exponent,
    "preaccumulate": lambda code, value: value,
    "surrogate": lambda code, value, surrogate: value,
}


class ExpressionEmitter:
    """Emits each node once. The variables must be assigned before they are needed."""

    def __init__(self, code: Builder) -> None:
        self._code = code
        self._masks: dict[Node, str] = {}
        self.values: dict[Node, str] = {}

    def assign(self, nodes: Iterable[Node], values: Iterable[str]) -> None:
        """Give nodes their values from here on, in place of any from an earlier phase."""
        for node, value in zip(nodes, values, strict=True):
            self.values[node] = value
            self._masks.pop(node, None)

    def compute(self, roots: list[Node]) -> list[str]:
        self.emit_table_sums(roots)
        for node in ancestors(roots, stop=self.values):
            self.values[node] = self._emit(node)
        return [self.values[root] for root in roots]

    def hoist(self, roots: Iterable[Node]) -> None:
        """Loop-invariant code motion: emit now the invariant subexpressions of `roots`."""
        pending = ancestors(roots, stop=self.values)
        self.compute([node for node in pending if not (node.varying or node.per_entry)])

    def emit_table_sums(self, roots: list[Node]) -> None:
        """Emit now the table sums that `roots` need, fused into as few loops as possible."""
        while table_sums := innermost_sums(ancestors(roots, stop=self.values)):
            self._emit_sum_loop(table_sums)

    def _emit_sum_loop(self, table_sums: list[Node]) -> None:
        """Emit one loop over table entries that accumulates all these sums."""
        code, terms = self._code, [node.args[0] for node in table_sums]
        self.compute([node for node in ancestors(terms, stop=self.values) if not node.per_entry])
        body = ancestors(terms, stop=self.values)
        sums = [code.name() for _ in table_sums]
        with code.for_range(int(table_sums[0].args[1].value or 0)) as entry:
            accumulators = [code.loop_phi("zeroinitializer", name) for name in sums]
            for node in body:
                if node.entries:
                    scalar = code.load("double", code.constant_array(node.entries), entry)
                    self.values[node] = code.pack([scalar] * code.lanes)
                else:
                    self.values[node] = self._emit(node)
            for name, accumulator, term in zip(sums, accumulators, terms, strict=True):
                code.bind(name, code.add(accumulator, self.values[term]))
        for node in body:
            del self.values[node]
        self.values.update(zip(table_sums, sums, strict=True))

    def _emit(self, node: Node) -> str:
        code = self._code
        if node.value is not None:
            return code.literal(node.value)
        args = [self.values[arg] for arg in node.args]
        if node.op in COMPARISONS:
            self._masks[node] = code.compare(_PREDICATES[node.op], *args)
            return code.select(self._masks[node], 1.0, 0.0)
        if node.op == "select":
            mask = self._masks.get(node.args[0]) or code.compare("une", args[0], 0.0)
            return code.select(mask, *args[1:])
        if node.op == "masked":
            bit_mask = int(node.args[1].value or 0)
            return code.from_bits(code.bitwise("and", code.to_bits(args[0]), bit_mask))
        if node.op in LIBM:
            code.declarations.add(f"declare double @{node.op}(double)")
            calls = [f"call double @{node.op}(double {x})" for x in code.unpack(args[0])]
            return code.pack([code.emit(call) for call in calls])
        return _INSTRUCTIONS[node.op](code, *args)
