"""Scalar expressions, simplified as they are built, with equal subexpressions shared."""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, field

import numpy as np

from jaxvol_kernels.symbolic.operations import COMPARISONS, OPERATIONS


@dataclass(eq=False, slots=True)
class Node:
    """An operation on earlier nodes, a "variable", or a "constant" with a `value`.

    A node is `varying` if it can change from one step of a loop to the next. It is `tabular` if it
    has a value for each entry of a "table" of constants, until a "total" adds those up.
    """

    graph: Graph = field(repr=False)
    index: int
    op: str
    args: tuple[Node, ...] = field(default=(), repr=False)
    value: float | None = None
    varying: bool = False
    tabular: bool = False
    entries: tuple[float, ...] = field(default=(), repr=False)

    def __add__(self, other: Node | float) -> Node:
        return self.graph.apply("add", self, other)

    def __mul__(self, other: Node | float) -> Node:
        return self.graph.apply("mul", self, other)

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)

    def __sub__(self, other: Node | float) -> Node:
        return self + -other

    __radd__ = __add__
    __rmul__ = __mul__


class Graph:
    """Creates nodes. A node's index is above those of its arguments."""

    def __init__(self) -> None:
        self._nodes: dict[object, Node] = {}

    def variable(self, *, varying: bool = False) -> Node:
        index = len(self._nodes)
        self._nodes[index] = Node(self, index, "variable", varying=varying)
        return self._nodes[index]

    def variables(self, count: int) -> tuple[Node, ...]:
        return tuple(self.variable() for _ in range(count))

    def constant(self, value: float) -> Node:
        key = float(value).hex()
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), "constant", value=float(value))
        return self._nodes[key]

    def table(self, entries: tuple[float, ...]) -> Node:
        key = ("table", entries)
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), "table", tabular=True, entries=entries)
        return self._nodes[key]

    def total(self, term: Node, size: int) -> Node:
        """Return the sum of `term` over the `size` entries of its tables."""
        return self.apply("total", term, size) if term.tabular else size * term

    def apply(self, op: str, *operands: Node | float) -> Node:
        args = tuple(x if isinstance(x, Node) else self.constant(x) for x in operands)
        if all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[op].evaluate(*(np.float64(a.value) for a in args)))
        if op in ("add", "mul"):
            args = tuple(sorted(args, key=lambda arg: (arg.value is None, arg.index)))
        key = (op, args)
        if key in self._nodes:
            return self._nodes[key]
        if (simpler := self._simplify(op, *args)) is not None:
            return simpler
        varying = any(arg.varying for arg in args)
        tabular = op != "total" and any(arg.tabular for arg in args)
        self._nodes[key] = Node(self, len(self._nodes), op, args, varying=varying, tabular=tabular)
        return self._nodes[key]

    def _simplify(self, op: str, a: Node, *rest: Node) -> Node | None:
        if op == "add":
            return _simplify_sum(a, *rest)
        if op == "mul":
            return _simplify_product(a, *rest)
        if op == "select":
            return _simplify_choice(a, *rest)
        if op == "ne" and a.op in COMPARISONS and rest[0].value == 0:
            return a
        return None if rest else _simplify_unary(op, a)


def _simplify_sum(a: Node, b: Node) -> Node | None:
    if a.value == 0:
        return b
    if a is b:
        return 2.0 * a
    if a.op == b.op == "neg":
        return -(a.args[0] + b.args[0])
    return None


def _simplify_product(a: Node, b: Node) -> Node | None:
    if a.value == 0:
        return a
    if a.value == 1:
        return b
    if a is b:
        return a.graph.apply("square", a)
    for factor, other in ((a, b), (b, a)):
        # Signs move outward, where a fused multiply-add absorbs them.
        if factor.op == "neg" or (factor.value is not None and factor.value < 0):
            return -(-factor * other)
    for factor, other in ((a, b), (b, a)):
        if other.op != "mul":
            continue
        # Factors that a loop cannot change are multiplied together, ahead of it.
        for inner, remainder in (other.args, other.args[::-1]):
            both_constant = factor.value is not None and inner.value is not None
            if both_constant or (remainder.varying and not (factor.varying or inner.varying)):
                return (factor * inner) * remainder
    return None


def _simplify_choice(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.value is not None:
        return a if condition.value else b
    return a if a is b else None


def _simplify_unary(op: str, a: Node) -> Node | None:
    """Remove the roots, divisions and logarithms that cancel, for they are the slow operations."""
    apply = a.graph.apply
    match op, a.op:
        case ("neg", "neg") | ("log", "exp") | ("square", "sqrt") | ("reciprocal", "reciprocal"):
            return a.args[0]
        case ("square" | "abs", "neg" | "abs"):
            return apply(op, a.args[0])
        case ("reciprocal", "sqrt"):
            return apply("rsqrt", a.args[0])
        case ("square", "rsqrt"):
            return apply("reciprocal", a.args[0])
        case ("square", "mul") if any(factor.op in ("sqrt", "rsqrt") for factor in a.args):
            return apply("square", a.args[0]) * apply("square", a.args[1])
        case ("sqrt", "exp"):
            return apply("exp", 0.5 * a.args[0])
        case ("rsqrt", "exp"):
            return apply("exp", -0.5 * a.args[0])
    return None


def ancestors(roots: Iterable[Node], stop: Container[Node] = ()) -> list[Node]:
    """Return the roots and all that they need, arguments first, without the nodes in `stop`."""
    found: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in found and node not in stop:
            found.add(node)
            pending.extend(node.args)
    return sorted(found, key=lambda node: node.index)


def substitute(roots: list[Node], replacements: dict[Node, Node], graph: Graph) -> list[Node]:
    """Rebuild `roots` in `graph`, with every variable replaced."""
    rebuilt = dict(replacements)
    for node in ancestors(roots, stop=replacements):
        if node.value is None:
            rebuilt[node] = graph.apply(node.op, *(rebuilt[arg] for arg in node.args))
        else:
            rebuilt[node] = graph.constant(node.value)
    return [rebuilt[root] for root in roots]
