"""The instructions that compute an expression."""

from collections.abc import Callable, Iterable

from jaxvol_kernels.native import vector_math
from jaxvol_kernels.native.builder import Builder
from jaxvol_kernels.symbolic.graph import Node, ancestors
from jaxvol_kernels.symbolic.operations import COMPARISONS, LIBM

_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}

_INSTRUCTIONS: dict[str, Callable[..., str]] = {
    "add": Builder.add,
    "mul": Builder.multiply,
    "neg": lambda code, x: code.emit(f"fneg contract {code.floats} {x}"),
    "square": lambda code, x: code.multiply(x, x),
    "reciprocal": lambda code, x: code.divide(1.0, x),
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


class Expressions:
    """Emits each node once. The variables must be assigned before they are needed."""

    def __init__(self, code: Builder) -> None:
        self._code = code
        self._flags: dict[Node, str] = {}
        self.values: dict[Node, str] = {}

    def assign(self, nodes: Iterable[Node], values: Iterable[str]) -> None:
        """Give nodes their values from here on, in place of any from an earlier phase."""
        for node, value in zip(nodes, values, strict=True):
            self.values[node] = value
            self._flags.pop(node, None)

    def compute(self, roots: list[Node]) -> list[str]:
        self.add_up(roots)
        for node in ancestors(roots, stop=self.values):
            self.values[node] = self._emit(node)
        return [self.values[root] for root in roots]

    def hoist(self, roots: Iterable[Node]) -> None:
        """Compute now the parts of `roots` that a loop cannot change."""
        self.compute(
            [
                node
                for node in ancestors(roots, stop=self.values)
                if not (node.varying or node.per_entry)
            ]
        )

    def add_up(self, roots: list[Node]) -> None:
        """Compute now the totals over tables that `roots` need, in as few loops as can be."""
        while totals := _innermost_totals(ancestors(roots, stop=self.values)):
            self._add_up(totals)

    def _add_up(self, totals: list[Node]) -> None:
        """Emit one loop over the entries of tables for all these totals."""
        code, terms = self._code, [total.args[0] for total in totals]
        self.hoist(terms)
        inside = ancestors(terms, stop=self.values)
        sums = [code.name() for _ in totals]
        with code.counting(int(totals[0].args[1].value or 0)) as entry:
            partial = [code.carried("zeroinitializer", name) for name in sums]
            for node in inside:
                if node.entries:
                    scalar = code.load("double", code.table(node.entries), entry)
                    self.values[node] = code.pack([scalar] * code.lanes)
                else:
                    self.values[node] = self._emit(node)
            for name, so_far, term in zip(sums, partial, terms, strict=True):
                code.bind(name, code.add(so_far, self.values[term]))
        for node in inside:
            del self.values[node]
        self.values.update(zip(totals, sums, strict=True))

    def _emit(self, node: Node) -> str:
        code = self._code
        if node.value is not None:
            return code.literal(node.value)
        args = [self.values[arg] for arg in node.args]
        if node.op in COMPARISONS:
            self._flags[node] = code.compare(_PREDICATES[node.op], *args)
            return code.select(self._flags[node], 1.0, 0.0)
        if node.op == "select":
            flags = self._flags.get(node.args[0]) or code.compare("une", args[0], 0.0)
            return code.select(flags, *args[1:])
        if node.op == "masked":
            mask = int(node.args[1].value or 0)
            return code.from_bits(code.bitwise("and", code.to_bits(args[0]), mask))
        if node.op in LIBM:
            code.declarations.add(f"declare double @{node.op}(double)")
            calls = [f"call double @{node.op}(double {x})" for x in code.unpack(args[0])]
            return code.pack([code.emit(call) for call in calls])
        return _INSTRUCTIONS[node.op](code, *args)


def _innermost_totals(nodes: list[Node]) -> list[Node]:
    """Return totals over tables of one size that need no other total among `nodes`."""
    waiting: set[Node] = set()
    ready = []
    for node in nodes:
        blocked = not waiting.isdisjoint(node.args)
        if node.op == "table_sum" and not blocked:
            ready.append(node)
        if node.op == "table_sum" or blocked:
            waiting.add(node)
    return [total for total in ready if total.args[1] is ready[0].args[1]]
