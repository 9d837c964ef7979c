"""Sparse gradients and Hessians of expressions, by reverse-mode automatic differentiation.

The Hessian comes from edge pushing (Gower and Mello, 2012): the reverse sweep carries, with the
adjoints, a weighted edge for each nonlinear interaction. JAX supplies the elementary partials.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeVar

import jax

from jaxvol_kernels.symbolic.graph import OPERATIONS, Graph, Node, ancestors, substitute
from jaxvol_kernels.symbolic.tracing import flatten, trace

Key = TypeVar("Key", bound=Hashable)

# The structurally nonzero derivatives: key (i,) is in parameter i, and (i, j), i <= j, in a pair.
Sensitivity = dict[tuple[int, ...], Node]
EdgeWeights = dict[Node, dict[Node, Node]]


class Autodiff:
    """Differentiates expressions in `params`, up to `order` (0, 1 or 2)."""

    def __init__(self, graph: Graph, params: Iterable[Node], order: int) -> None:
        self._order = order
        self._one = graph.constant(1.0)
        self._known: dict[Node, Sensitivity] = {
            param: {(i,): self._one} for i, param in enumerate(params) if order
        }

    def seed(self, variable: Node, sensitivity: Sensitivity) -> None:
        """Set a variable's derivatives in the parameters. They are zero by default."""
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
            return self._of_select(output)
        if output.op == "table_sum":
            return self._of_table_sum(output)
        if output.op == "preaccumulate":
            self._known[output] = self.sensitivity(output.args[0])
            return self._known[output]
        # Loop-invariant subexpressions are preaccumulated, so that their derivatives hoist.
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
        weights: EdgeWeights = defaultdict(dict)
        for node in reversed(nodes):
            if node in active:
                self._push_edges(node, active, adjoints, weights)
        result = self._chain_rule(adjoints, weights)
        if not output.varying:
            self._known[output] = result
        return result

    def _of_select(self, select: Node) -> Sensitivity:
        """Select between derivatives, so that a NaN in the branch not taken cannot propagate."""
        condition, *branches = select.args
        a, b = map(self.sensitivity, branches)
        self._known[select] = {
            key: select.graph.apply("select", condition, a.get(key, 0.0), b.get(key, 0.0))
            for key in sorted(a.keys() | b.keys())
        }
        return self._known[select]

    def _of_table_sum(self, total: Node) -> Sensitivity:
        if total.varying:
            return self._of_varying_sum(total)
        self._known[total] = {
            key: total.graph.table_sum(derivative, total.n_entries)
            for key, derivative in self.sensitivity(total.args[0]).items()
        }
        return self._known[total]

    def _of_varying_sum(self, total: Node) -> Sensitivity:
        """Sum the derivatives in the few scalars that the entries share, and chain those once."""
        graph, term = total.graph, total.args[0]
        shared = {node for node in ancestors([term]) if not node.per_entry}
        read = dict.fromkeys(arg for node in ancestors([term], shared) for arg in node.args)
        arguments = []
        for node in read:
            if node in shared and (sensitivity := self.sensitivity(node)):
                self._known[node] = sensitivity
                arguments.append(node)
        adjoints: dict[Node, Node] = {}
        weights: EdgeWeights = defaultdict(dict)
        for key, partial in Autodiff(graph, arguments, self._order).sensitivity(term).items():
            summed = graph.table_sum(partial, total.n_entries)
            if len(key) == 1:
                _accumulate(adjoints, arguments[key[0]], summed)
            else:
                _add_edge(weights, arguments[key[0]], arguments[key[1]], summed)
        self._known[total] = self._chain_rule(adjoints, weights)
        return self._known[total]

    def _push_edges(
        self, node: Node, active: set[Node], adjoints: dict[Node, Node], weights: EdgeWeights
    ) -> None:
        """Push a node's edges and adjoint to its arguments, and create its own nonlinear edges."""
        first, second = _partials(node, active)
        row = weights.pop(node, {})
        diagonal = row.pop(node, None)
        for other, weight in row.items():
            del weights[other][node]
            for arg, partial in first.items():
                _add_edge(weights, arg, other, partial * weight * (2.0 if arg is other else 1.0))
        if diagonal is not None:
            for a, b in combinations_with_replacement(first, 2):
                _add_edge(weights, a, b, diagonal * first[a] * first[b])
        if (adjoint := adjoints.pop(node, None)) is None:
            return
        for arg, partial in first.items():
            _accumulate(adjoints, arg, adjoint * partial)
        if self._order == 2:
            for (a, b), partial in second.items():
                _add_edge(weights, a, b, adjoint * partial)

    def _chain_rule(self, adjoints: dict[Node, Node], weights: EdgeWeights) -> Sensitivity:
        """Compose derivatives in the nodes of known sensitivity with theirs in the parameters."""
        total: Sensitivity = {}
        for node, adjoint in adjoints.items():
            for key, derivative in self._known[node].items():
                _accumulate(total, key, adjoint * derivative)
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
                    _accumulate(total, (min(i, j), max(i, j)), left * sum(terms[1:], terms[0]))
        return total


def _accumulate(sums: dict[Key, Node], key: Key, term: Node) -> None:
    if term.value != 0:
        sums[key] = sums[key] + term if key in sums else term


def _add_edge(weights: EdgeWeights, a: Node, b: Node, term: Node) -> None:
    if term.value != 0:
        _accumulate(weights[a], b, term)
        weights[b][a] = weights[a][b]


def _partials(
    node: Node, active: set[Node]
) -> tuple[dict[Node, Node], dict[tuple[Node, Node], Node]]:
    """Return a node's first and second partial derivatives in its active arguments."""
    rule = _rule(node.op, len(node.args))
    keys = [key for key in rule.partials if all(node.args[i] in active for i in key)]
    arguments = dict(zip(rule.variables, node.args, strict=True))
    partials = substitute([rule.partials[key] for key in keys], arguments, node.graph)
    first: dict[Node, Node] = {}
    second: dict[tuple[Node, Node], Node] = {}
    for key, partial in zip(keys, partials, strict=True):
        if len(key) == 1:
            _accumulate(first, node.args[key[0]], partial)
        else:
            _accumulate(second, (node.args[key[0]], node.args[key[1]]), partial)
    return first, second


class _Rule(NamedTuple):
    variables: list[Node]
    partials: Sensitivity


@cache
def _rule(op: str, arity: int) -> _Rule:
    """Ask JAX for the partial derivatives of one elementary operation."""
    definition = OPERATIONS[op].in_jax
    assert definition is not None
    functions: dict[tuple[int, ...], Callable[..., jax.Array]]
    functions = {(i,): _partial(definition, i) for i in range(arity)}
    for i, j in combinations_with_replacement(range(arity), 2):
        functions[i, j] = _partial(functions[i,], j)
    graph = Graph()
    variables = [graph.variable() for _ in range(arity)]
    traced = trace(graph, lambda *args: [f(*args) for f in functions.values()], *variables)
    partials = zip(functions, flatten(traced), strict=True)
    return _Rule(variables, {key: node for key, node in partials if node.value != 0})


def _partial(function: Callable[..., jax.Array], position: int) -> Callable[..., jax.Array]:
    def derivative(*args: jax.Array) -> jax.Array:
        def restricted(x: jax.Array) -> jax.Array:
            return function(*args[:position], x, *args[position + 1 :])

        return jax.jvp(restricted, (args[position],), (1.0,))[1]

    return derivative
