"""Sum reductions over a loop, with a sum of logarithms strength-reduced to one of a product."""

import math
from collections import Counter
from collections.abc import Container
from typing import NamedTuple

from jaxvol_kernels.symbolic.graph import Graph, Node, ancestors


class Carry(NamedTuple):
    """A loop-carried variable: `current` is `initial`, then `updated`, and exits as `final`."""

    current: Node
    initial: Node
    updated: Node
    final: Node


class _LogTerms(NamedTuple):
    """`rest + sum(weight * logarithm)`, with loop-invariant weights."""

    rest: Node
    weights: dict[Node, Node]


def sum_reductions(terms: list[Node], live: list[Node]) -> tuple[list[Carry], list[Node]]:
    """Return the accumulators of the terms, and their totals. The loop also computes `live`.

    A logarithm that only enters sums becomes a running product. Its total is then not finite
    if the argument was ever zero, infinite or negative, and on most processors if subnormal.
    """
    logarithms = {n for n in ancestors(terms) if n.varying and n.op in ("log", "log1p")}
    rests = [_split_logs(term, logarithms).rest for term in terms]
    inside = [arg for logarithm in logarithms for arg in logarithm.args]
    logarithms -= set(ancestors(rests + inside + live))

    carries: list[Carry] = []
    products = {
        logarithm: _log_of_product(logarithm, carries)
        for logarithm in sorted(logarithms, key=lambda node: node.index)
    }
    splits = {term: _split_logs(term, logarithms) for term in terms}
    rests = [split.rest for split in splits.values()]
    uses = Counter([*rests, *(x for node in ancestors(rests + live) for x in node.args)])
    totals, graph, count = {}, terms[0].graph, None
    for term, (rest, weights) in splits.items():
        logs = (weight * products[logarithm] for logarithm, weight in weights.items())
        addends = _addends(rest, uses)
        totals[term] = sum(logs, _accumulator([x for x in addends if x.varying], graph, carries))
        # Counted, since a constant that is added over and over rounds the same way each time.
        if invariant := [x for x in addends if not x.varying and x.value != 0]:
            count = count or _accumulator([graph.constant(1.0)], graph, carries)
            totals[term] += count * sum(invariant[1:], invariant[0])
    return carries, [totals[term] for term in terms]


def _split_logs(term: Node, logarithms: Container[Node]) -> _LogTerms:
    graph = term.graph
    if term in logarithms:
        return _LogTerms(graph.constant(0.0), {term: graph.constant(1.0)})
    if term.op == "add" and term.varying:
        left, right = (_split_logs(arg, logarithms) for arg in term.args)
        for logarithm, weight in right.weights.items():
            left.weights[logarithm] = weight + left.weights.get(logarithm, 0.0)
        return _LogTerms(left.rest + right.rest, left.weights)
    varying = [arg for arg in term.args if arg.varying]
    if term.op in ("neg", "mul") and len(varying) == 1:
        scale = next((arg for arg in term.args if not arg.varying), graph.constant(-1.0))
        rest, weights = _split_logs(varying[0], logarithms)
        if weights:
            return _LogTerms(scale * rest, {log: scale * weight for log, weight in weights.items()})
    return _LogTerms(term, {})


def _addends(term: Node, uses: Counter[Node]) -> list[Node]:
    """Flatten single-use sums, so that products join an accumulator by fused multiply-adds."""
    if not term.varying or uses[term] > 1 or term.op not in ("add", "neg"):
        return [term]
    parts = [part for arg in term.args for part in _addends(arg, uses)]
    return [-part for part in parts] if term.op == "neg" else parts


def _accumulator(addends: list[Node], graph: Graph, carries: list[Carry]) -> Node:
    if not addends:
        return graph.constant(0.0)
    total, final = graph.variable(varying=True), graph.variable()
    carries.append(Carry(total, graph.constant(0.0), sum(addends, total), final))
    return final


def _log_of_product(logarithm: Node, carries: list[Carry]) -> Node:
    """Keep the product as a significand and a sum of exponents, so that it cannot overflow."""
    graph = logarithm.graph
    significand, final = graph.variable(varying=True), graph.variable()
    product = significand * (logarithm.args[0] + (1.0 if logarithm.op == "log1p" else 0.0))
    updated = graph.apply("significand", product)
    carries.append(Carry(significand, graph.constant(1.0), updated, final))
    exponent = _accumulator([graph.apply("exponent", product)], graph, carries)
    return graph.apply("log", final) + math.log(2) * exponent
