"""Lowering a recursion and its derivatives to loops over scalar expressions.

Derivatives cross time steps in forward mode, as loop-carried sensitivities of the state. Totals
are sum reductions, with a sum of logarithms strength-reduced to the logarithm of a product.
Loop fission then splits a long step into phases.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass
from itertools import compress, product
from typing import NamedTuple

import jax

from jaxvol_kernels.engine import Order
from jaxvol_kernels.recursion import PyTree, Recursion, Signature, Stage
from jaxvol_kernels.symbolic.autodiff import Autodiff, Sensitivity
from jaxvol_kernels.symbolic.graph import LIBM, Graph, Node, ancestors
from jaxvol_kernels.symbolic.tracing import Nodes, elementwise, flatten, trace

# Approximate, in processor cycles.
_LATENCY = {"reciprocal": 13, "sqrt": 20, "rsqrt": 33, "exp": 60, "log": 60, "log1p": 60, "neg": 0}
_DEFAULT_LATENCY = 3
_LATENCY_PER_PHASE = 50
# In nodes. Smaller steps overlap anyway, and larger ones have enough instruction-level parallelism.
_FISSION_SIZES = range(100, 1200)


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


def _sum_reductions(terms: list[Node], live: list[Node]) -> tuple[list[Carry], list[Node]]:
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


@dataclass
class StageLoop:
    """A stage lowered to a loop over a series, which stores `outputs` at every step."""

    row: list[Node]
    carries: list[Carry]
    outputs: list[Node]
    limit: int | None
    lag: int = 0

    @property
    def width(self) -> int:
        """The number of columns of the data."""
        return len(self.row) // 2 if self.lag else len(self.row)

    @property
    def suits_float32(self) -> bool:
        """Whether it stores nothing, and all its operations have a form in single precision."""
        nodes = (x for x in ancestors(carry.updated for carry in self.carries) if x.varying)
        return not self.outputs and not any(x.per_entry or x.op in (*LIBM, "masked") for x in nodes)


class Program(NamedTuple):
    """From a series' parameters and constants, through the loops, to `results`."""

    params: tuple[Node, ...]
    constants: tuple[Node, ...]
    loops: list[StageLoop]
    results: list[Node]


def build_program(recursion: Recursion, signature: Signature, order: Order | None) -> Program:
    """Return the program of the totals up to `order`, or with None, that of the paths.

    The results are the value, the gradient, the Hessian and the OPG matrix (both row-major), as far
    as the order goes. With the paths, they are the final state.
    """
    graph = Graph()
    params, constants = graph.variables(signature.params), graph.variables(signature.constants)
    autodiff = Autodiff(graph, params, _highest_derivative(order))
    loops, previous = [], None
    for stage in recursion.stages():
        stage = stage.compact if stage.compact and order is not None else stage
        context, initial = trace(graph, stage.start, params, constants, previous)
        width = 2 * signature.inputs + 1 if stage.lag else signature.inputs
        row = [graph.variable(varying=True) for _ in range(width)]
        carries, outputs, previous = _trace_stage(graph, stage, context, initial, row)
        carries = _with_sensitivities(carries, autodiff)
        loops.append(StageLoop(row, carries, [], stage.limit, stage.lag))
    last = loops[-1]
    if order is None:
        last.outputs, results = outputs, flatten(previous)
    else:
        terms = _terms(outputs[0], autodiff, len(params), order)
        sums, results = _sum_reductions(terms, [carry.updated for carry in last.carries])
        last.carries += sums
    _eliminate_dead_carries(loops, results)
    return Program(params, constants, loops, results)


def _highest_derivative(order: Order | None) -> int:
    if order is None or not order.parts.gradient:
        return 0
    return 2 if order.parts.hessian else 1


def _trace_stage(
    graph: Graph, stage: Stage, context: PyTree, initial: PyTree, row: list[Node]
) -> tuple[list[Carry], list[Node], PyTree]:
    def variables(leaf: Nodes, varying: bool) -> Nodes:
        return elementwise(lambda _: graph.variable(varying=varying), leaf, memoise=False)

    current = jax.tree.map(lambda leaf: variables(leaf, True), initial)
    final = jax.tree.map(lambda leaf: variables(leaf, False), initial)
    updated, outputs = trace(graph, stage.step, context, current, tuple(row))
    if len({jax.tree.structure(updated), jax.tree.structure(initial)}) > 1:
        raise TypeError("A step must return a state of the same structure as it was given.")
    columns = map(flatten, (current, initial, updated, final))
    return [Carry(*nodes) for nodes in zip(*columns, strict=True)], flatten(outputs), final


def _with_sensitivities(carries: list[Carry], autodiff: Autodiff) -> list[Carry]:
    """Add a carry for each structurally nonzero derivative of the state, found as a fixed point."""
    initial = [autodiff.sensitivity(carry.initial) for carry in carries]
    current: list[Sensitivity] = [{} for _ in carries]
    updated, changed = initial, True
    while changed:
        for carry, carried, reached in zip(carries, current, updated, strict=True):
            for key in sorted(reached.keys() - carried.keys()):
                carried[key] = carry.current.graph.variable(varying=True)
            autodiff.seed(carry.current, carried)
        updated = [autodiff.sensitivity(carry.updated) for carry in carries]
        changed = any(new.keys() - old.keys() for new, old in zip(updated, current, strict=True))

    extended = list(carries)
    for carry, first, carried, updates in zip(carries, initial, current, updated, strict=True):
        graph = carry.current.graph
        zero = graph.constant(0.0)
        final = {key: graph.variable() for key in carried}
        autodiff.seed(carry.final, final)
        extended += [
            Carry(carried[key], first.get(key, zero), updates.get(key, zero), final[key])
            for key in carried
        ]
    return extended


def _terms(output: Node, autodiff: Autodiff, n_params: int, order: Order) -> list[Node]:
    derivatives = autodiff.sensitivity(output)
    zero = output.graph.constant(0.0)
    gradient = [derivatives.get((i,), zero) for i in range(n_params)]
    pairs = [(min(pair), max(pair)) for pair in product(range(n_params), repeat=2)]
    by_order = [
        [output],
        gradient,
        [derivatives.get(pair, zero) for pair in pairs],
        [gradient[i] * gradient[j] for i, j in pairs],
    ]
    return [term for terms in compress(by_order, order.parts) for term in terms]


def _eliminate_dead_carries(loops: list[StageLoop], results: list[Node]) -> None:
    owners = {node: c for loop in loops for c in loop.carries for node in (c.current, c.final)}
    live: set[Node] = set()
    pending = results + loops[-1].outputs
    while pending:
        reached = ancestors(pending, stop=live)
        live.update(reached)
        carries = [owners[node] for node in reached if node in owners]
        pending = [node for c in carries for node in (c.current, c.initial, c.updated)]
    for loop in loops:
        loop.carries = [carry for carry in loop.carries if carry.current in live]


class Phase(NamedTuple):
    """Part of a step, which reads `live_in` from earlier phases and writes `live_out` for later."""

    row: list[Node]
    carries: list[Carry]
    outputs: list[Node]
    live_in: list[Node]
    live_out: list[Node]


def split_loop(loop: StageLoop) -> list[Phase]:
    """Split a step into phases, each to run over a block of rows, and return them in order.

    A step's critical path is too long for the processor's out-of-order window to reach the next
    step. Within one short phase, several steps overlap.
    """
    roots = [node for carry in loop.carries for node in (carry.current, carry.updated)]
    nodes = [node for node in ancestors(roots + loop.outputs) if node.varying]
    split = len(nodes) in _FISSION_SIZES and not any(node.per_entry for node in nodes)
    level = _alap_levels(nodes, loop.carries) if split else dict.fromkeys(nodes, 0)

    uses = [(arg, level[node]) for node in nodes for arg in node.args]
    uses += [(carry.updated, level[carry.current]) for carry in loop.carries]
    uses += [(node, 0) for node in loop.outputs]
    crossing = dict.fromkeys((node, at) for node, at in uses if level.get(node, at) != at)
    return [
        Phase(
            row=[node for node in loop.row if level.get(node) == phase],
            carries=[carry for carry in loop.carries if level[carry.current] == phase],
            outputs=[] if phase else loop.outputs,
            live_in=[node for node, at in crossing if at == phase],
            live_out=list(dict.fromkeys(node for node, _ in crossing if level[node] == phase)),
        )
        for phase in sorted({0, *level.values()}, reverse=True)
    ]


def _alap_levels(nodes: list[Node], carries: list[Carry]) -> dict[Node, int]:
    """Schedule as late as possible: return how many phases before the last each node runs."""
    heights: dict[Node, int] = defaultdict(int)
    for node in reversed(nodes):
        height = heights[node] + _LATENCY.get(node.op, _DEFAULT_LATENCY)
        for arg in node.args:
            heights[arg] = max(heights[arg], height)
    level = {node: heights[node] // _LATENCY_PER_PHASE if node.args else 0 for node in nodes}

    # A loop-carried dependence must not point to a later phase.
    updates = {carry.current: (carry.updated,) for carry in carries}
    worklist = list(nodes)
    while worklist:
        node = worklist.pop()
        for needed in updates.get(node, node.args):
            if needed.varying and level[needed] < level[node]:
                level[needed] = level[node]
                worklist.append(needed)
    return level
