"""The intermediate representation: an acyclic graph of elementary operations on scalars.

Constant folding, algebraic simplification and common subexpression elimination (by hash-consing)
are applied to each node as it is created.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax import lax


class Operation(NamedTuple):
    """An operation in NumPy, and in JAX for its partial derivatives (None if it has none)."""

    in_numpy: Callable[..., Any]
    in_jax: Callable[..., Any] | None = None


# These have no vector form: the C math library computes them one lane at a time.
LIBM = {
    "sin": Operation(np.sin, lax.sin),
    "cos": Operation(np.cos, lax.cos),
    "atan": Operation(np.arctan, lax.atan),
    "sinh": Operation(np.sinh, lax.sinh),
    "cosh": Operation(np.cosh, lax.cosh),
    "tanh": Operation(np.tanh, lax.tanh),
    "asinh": Operation(np.arcsinh, lax.asinh),
    "expm1": Operation(np.expm1, lax.expm1),
    "erf": Operation(np.vectorize(math.erf, otypes=[float]), lax.erf),
    "erfc": Operation(np.vectorize(math.erfc, otypes=[float]), lax.erfc),
}

# A predicate is a double, 0 or 1, so that expressions have a single type.
COMPARISONS = {
    "lt": Operation(lambda a, b: 1.0 * (a < b)),
    "le": Operation(lambda a, b: 1.0 * (a <= b)),
    "eq": Operation(lambda a, b: 1.0 * (a == b)),
    "ne": Operation(lambda a, b: 1.0 * (a != b)),
}

OPERATIONS = {
    "add": Operation(np.add, lax.add),
    "mul": Operation(np.multiply, lax.mul),
    "neg": Operation(np.negative, lax.neg),
    "square": Operation(np.square, lax.square),
    "reciprocal": Operation(np.reciprocal, lax.reciprocal),
    # Correctly rounded, for where a value jumps. All other divisions multiply by a reciprocal.
    "divide": Operation(np.divide),
    "sqrt": Operation(np.sqrt, lax.sqrt),
    "rsqrt": Operation(lambda x: 1.0 / np.sqrt(x), lax.rsqrt),
    "abs": Operation(np.abs, lax.abs),
    "max": Operation(np.maximum, lax.max),
    "exp": Operation(np.exp, lax.exp),
    "log": Operation(np.log, lax.log),
    "log1p": Operation(np.log1p, lax.log1p),
    "floor": Operation(np.floor),
    # x = significand * 2^exponent, with the significand in [1, 2).
    "significand": Operation(lambda x: 2 * np.frexp(x)[0]),
    "exponent": Operation(lambda x: np.frexp(x)[1] - 1.0),
    "select": Operation(lambda condition, a, b: np.where(condition != 0, a, b)),
    # JAX splits a double for extra precision by viewing its "bits" and keeping some, "masked".
    "bits": Operation(lambda x: x),
    "masked": Operation(lambda x, mask: (x.view(np.int64) & np.int64(mask)).view(np.float64)),
    # The sum over a table's entries, here of a term that is the same for each.
    "table_sum": Operation(lambda term, size: term * size),
    # The identity. Its derivatives are preaccumulated: computed once, for all its users.
    "preaccumulate": Operation(lambda x: x),
    # The first argument's value, with the derivatives of the second.
    "surrogate": Operation(lambda value, _: value, lambda _, surrogate: surrogate),
    **COMPARISONS,
    **LIBM,
}


@dataclass(eq=False, slots=True)
class Node:
    """An operation on earlier nodes, a "variable", or a "constant" with a `value`.

    A node is `varying` unless it is loop-invariant. It is `per_entry` if it has a value for each
    entry of a "table" (a constant vector), until a "table_sum" reduces those.
    """

    graph: Graph = field(repr=False)
    index: int
    op: str
    args: tuple[Node, ...] = field(default=(), repr=False)
    value: float | None = None
    varying: bool = False
    per_entry: bool = False
    entries: tuple[float, ...] = field(default=(), repr=False)

    @property
    def n_entries(self) -> int:
        """How many terms a "table_sum" has."""
        return int(self.args[1].value or 0)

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
    """Creates nodes, whose indices are a topological order.

    `with_true_division` has the correctly rounded form of each node that holds a quotient.
    """

    def __init__(self) -> None:
        self.with_true_division: dict[Node, Node] = {}
        self._nodes: dict[object, Node] = {}

    def variable(self, *, varying: bool = False) -> Node:
        return self._intern(len(self._nodes), "variable", varying=varying)

    def variables(self, count: int) -> tuple[Node, ...]:
        return tuple(self.variable() for _ in range(count))

    def constant(self, value: float) -> Node:
        return self._intern(float(value).hex(), "constant", value=float(value))

    def table(self, entries: tuple[float, ...]) -> Node:
        return self._intern(("table", entries), "table", per_entry=True, entries=entries)

    def table_sum(self, term: Node, size: int) -> Node:
        """Return the sum of `term` over the `size` entries of its tables."""
        return self.apply("table_sum", term, size) if term.per_entry else size * term

    def apply(self, op: str, *operands: Node | float) -> Node:
        args = tuple(x if isinstance(x, Node) else self.constant(x) for x in operands)
        if all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[op].in_numpy(*(np.float64(a.value) for a in args)))
        if op != "table_sum" and all(arg.value is not None or arg.entries for arg in args):
            with np.errstate(all="ignore"):
                entries = OPERATIONS[op].in_numpy(*(np.array(a.entries or a.value) for a in args))
            if np.ndim(entries):
                return self.table(tuple(entries.tolist()))
        if op in ("add", "mul"):
            args = tuple(sorted(args, key=lambda arg: (arg.value is None, arg.index)))
        key = (op, args)
        if key in self._nodes:
            return self._nodes[key]
        if (simpler := self._simplify(op, *args)) is not None:
            return simpler
        varying = any(arg.varying for arg in args)
        per_entry = op != "table_sum" and any(arg.per_entry for arg in args)
        return self._intern(key, op, args=args, varying=varying, per_entry=per_entry)

    def _intern(self, key: object, op: str, **fields: Any) -> Node:
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), op, **fields)
        return self._nodes[key]

    def _simplify(self, op: str, a: Node, *rest: Node) -> Node | None:
        if op == "add":
            return _simplify_add(a, *rest)
        if op == "mul":
            return _simplify_mul(a, *rest)
        if op == "select":
            return _simplify_select(a, *rest)
        if op == "ne" and a.op in COMPARISONS and rest[0].value == 0:
            return a
        return None if rest else _simplify_unary(op, a)


def _simplify_add(a: Node, b: Node) -> Node | None:
    if a.value == 0:
        return b
    if a is b:
        return 2.0 * a
    if a.op == b.op == "neg":
        return -(a.args[0] + b.args[0])
    return None


def _simplify_mul(a: Node, b: Node) -> Node | None:
    if a.value == 0:
        return a
    if a.value == 1:
        return b
    if a is b:
        return a.graph.apply("square", a)
    for factor, other in ((a, b), (b, a)):
        # Negations move outward, where a fused multiply-add absorbs them.
        if factor.op == "neg" or (factor.value is not None and factor.value < 0):
            return -(-factor * other)
    for factor, other in ((a, b), (b, a)):
        if other.op != "mul":
            continue
        # Reassociate, so that the product of loop-invariant factors can be hoisted.
        for inner, remainder in (other.args, other.args[::-1]):
            both_constant = factor.value is not None and inner.value is not None
            hoists = not any(each.varying or each.per_entry for each in (factor, inner))
            if both_constant or (remainder.varying and hoists):
                return (factor * inner) * remainder
    return None


def _simplify_select(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.value is not None:
        return a if condition.value else b
    return a if a is b else None


def _simplify_unary(op: str, a: Node) -> Node | None:
    """Peephole rules, chiefly to cancel roots, divisions and logarithms, which are slow."""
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
    """Return the roots and their dependencies in topological order, pruned at `stop`."""
    visited: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in visited and node not in stop:
            visited.add(node)
            stack.extend(node.args)
    return sorted(visited, key=lambda node: node.index)


def substitute(roots: list[Node], replacements: dict[Node, Node], graph: Graph) -> list[Node]:
    """Rebuild `roots` in `graph`, with every variable replaced."""
    rebuilt = dict(replacements)
    for node in ancestors(roots, stop=replacements):
        if node.value is None:
            rebuilt[node] = graph.apply(node.op, *(rebuilt[arg] for arg in node.args))
        else:
            rebuilt[node] = graph.constant(node.value)
    return [rebuilt[root] for root in roots]


def innermost_sums(nodes: list[Node]) -> list[Node]:
    """Return table sums of one size that depend on no other among `nodes`."""
    waiting: set[Node] = set()
    ready = []
    for node in nodes:
        blocked = not waiting.isdisjoint(node.args)
        if node.op == "table_sum" and not blocked:
            ready.append(node)
        if node.op == "table_sum" or blocked:
            waiting.add(node)
    return [node for node in ready if node.args[1] is ready[0].args[1]]
