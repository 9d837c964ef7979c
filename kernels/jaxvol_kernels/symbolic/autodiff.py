"""Sparse gradients and Hessians of expressions.

JAX supplies the partial derivatives of each elementary operation. This module only chains them,
backwards from the output, carrying second-order weights between pairs of nodes as it goes.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeVar

import jax

from jaxvol_kernels.symbolic.graph import Graph, Node, ancestors, substitute
from jaxvol_kernels.symbolic.operations import OPERATIONS
from jaxvol_kernels.symbolic.tracing import flatten, trace

Key = TypeVar("Key", bound=Hashable)

# The derivatives that are not zero: (i,) in parameter i, and (i, j), i <= j, in a pair.
Sensitivity = dict[tuple[int, ...], Node]
Weights = dict[Node, dict[Node, Node]]


class Calculus:
    """Differentiates expressions in `params`, up to `order` (0, 1 or 2)."""

    def __init__(self, graph: Graph, params: Iterable[Node], order: int) -> None:
        self._order = order
        self._one = graph.constant(1.0)
        self._known: dict[Node, Sensitivity] = {
            param: {(i,): self._one} for i, param in enumerate(params) if order
        }

    def declare(self, variable: Node, sensitivity: Sensitivity) -> None:
        """State how a variable depends on the parameters. Others are taken not to."""
        self._known[variable] = sensitivity
        for stale in [node for node in self._known if node.args and node.varying]:
            del self._known[stale]

    def sensitivity(self, output: Node) -> Sensitivity:
        """Return the derivatives of `output`."""
        if self._order == 0:
            return {}
        if output in self._known:
            return self._known[output]
        if output.op == "select":
            return self._choose(output)
        if output.op == "table_sum":
            return self._sum(output)
        if output.op == "preaccumulate":
            self._known[output] = self.sensitivity(output.args[0])
            return self._known[output]
        # What a loop cannot change is differentiated apart, so that it can be hoisted.
        nodes = [
            node
            for node in ancestors([output], self._known)
            if (node.varying, node.per_entry) == (output.varying, output.per_entry)
            and node.op not in ("select", "table_sum", "preaccumulate")
        ]
        inner = set(nodes)
        active: set[Node] = set()
        for node in nodes:
            if node.args and OPERATIONS[node.op].in_jax:
                for arg in node.args:
                    if arg in active or (arg not in inner and self.sensitivity(arg)):
                        active.update((arg, node))
        if output not in active:
            return {}
        adjoints = {output: self._one}
        weights: Weights = defaultdict(dict)
        for node in reversed(nodes):
            if node in active:
                self._eliminate(node, active, adjoints, weights)
        found = self._chain(adjoints, weights)
        if not output.varying:
            self._known[output] = found
        return found

    def _choose(self, choice: Node) -> Sensitivity:
        """Choose between derivatives, so that a NaN in the branch not taken does no harm."""
        condition, *branches = choice.args
        a, b = map(self.sensitivity, branches)
        self._known[choice] = {
            key: choice.graph.apply("select", condition, a.get(key, 0.0), b.get(key, 0.0))
            for key in sorted(a.keys() | b.keys())
        }
        return self._known[choice]

    def _sum(self, total: Node) -> Sensitivity:
        term, size = total.args
        self._known[total] = {
            key: total.graph.table_sum(derivative, int(size.value or 0))
            for key, derivative in self.sensitivity(term).items()
        }
        return self._known[total]

    def _eliminate(
        self, node: Node, active: set[Node], adjoints: dict[Node, Node], weights: Weights
    ) -> None:
        """Pass a node's adjoint and weights on to its arguments."""
        slopes, curvatures = _partials(node, active)
        row = weights.pop(node, {})
        own = row.pop(node, None)
        for other, weight in row.items():
            del weights[other][node]
            for arg, slope in slopes.items():
                _add_weight(weights, arg, other, slope * weight * (2.0 if arg is other else 1.0))
        if own is not None:
            for a, b in combinations_with_replacement(slopes, 2):
                _add_weight(weights, a, b, own * slopes[a] * slopes[b])
        if (adjoint := adjoints.pop(node, None)) is None:
            return
        for arg, slope in slopes.items():
            _add(adjoints, arg, adjoint * slope)
        if self._order == 2:
            for (a, b), curvature in curvatures.items():
                _add_weight(weights, a, b, adjoint * curvature)

    def _chain(self, adjoints: dict[Node, Node], weights: Weights) -> Sensitivity:
        """Turn derivatives in the nodes of known sensitivity into derivatives in parameters."""
        total: Sensitivity = {}
        for node, adjoint in adjoints.items():
            for key, derivative in self._known[node].items():
                _add(total, key, adjoint * derivative)
        columns: dict[int, dict[Node, Node]] = defaultdict(dict)
        for node in weights:
            for key, derivative in self._known[node].items():
                if len(key) == 1:
                    columns[key[0]][node] = derivative
        # Either side of a pair may go first: the sparser one takes fewer products.
        sparse_first = sorted(columns, key=lambda i: (len(columns[i]), i))
        for i, j in combinations_with_replacement(sparse_first, 2):
            for a, left in columns[i].items():
                terms = [weights[a][b] * x for b, x in columns[j].items() if b in weights[a]]
                if terms:
                    _add(total, (min(i, j), max(i, j)), left * sum(terms[1:], terms[0]))
        return total


def _add(sums: dict[Key, Node], key: Key, term: Node) -> None:
    if term.value != 0:
        sums[key] = sums[key] + term if key in sums else term


def _add_weight(weights: Weights, a: Node, b: Node, term: Node) -> None:
    if term.value != 0:
        _add(weights[a], b, term)
        weights[b][a] = weights[a][b]


def _partials(
    node: Node, active: set[Node]
) -> tuple[dict[Node, Node], dict[tuple[Node, Node], Node]]:
    """Return a node's first and second partial derivatives in its active arguments."""
    rule = _rule(node.op, len(node.args))
    wanted = [key for key in rule.partials if all(node.args[i] in active for i in key)]
    arguments = dict(zip(rule.variables, node.args, strict=True))
    partials = substitute([rule.partials[key] for key in wanted], arguments, node.graph)
    slopes: dict[Node, Node] = {}
    curvatures: dict[tuple[Node, Node], Node] = {}
    for key, partial in zip(wanted, partials, strict=True):
        if len(key) == 1:
            _add(slopes, node.args[key[0]], partial)
        else:
            _add(curvatures, (node.args[key[0]], node.args[key[1]]), partial)
    return slopes, curvatures


class _Rule(NamedTuple):
    variables: list[Node]
    partials: Sensitivity


@cache
def _rule(op: str, arity: int) -> _Rule:
    """Ask JAX for the partial derivatives of one elementary operation."""
    definition = OPERATIONS[op].in_jax
    assert definition is not None
    functions: dict[tuple[int, ...], Callable[..., Any]]
    functions = {(i,): _partial(definition, i) for i in range(arity)}
    for i, j in combinations_with_replacement(range(arity), 2):
        functions[i, j] = _partial(functions[i,], j)
    graph = Graph()
    variables = [graph.variable() for _ in range(arity)]
    traced = trace(graph, lambda *args: [f(*args) for f in functions.values()], *variables)
    partials = zip(functions, flatten(traced), strict=True)
    return _Rule(variables, {key: node for key, node in partials if node.value != 0})


def _partial(function: Callable[..., Any], position: int) -> Callable[..., Any]:
    def derivative(*args: Any) -> Any:
        def along(x: Any) -> Any:
            return function(*args[:position], x, *args[position + 1 :])

        return jax.jvp(along, (args[position],), (1.0,))[1]

    return derivative
