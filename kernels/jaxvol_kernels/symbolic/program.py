"""A recursion and its derivatives as plain loops over scalar expressions."""

from dataclasses import dataclass
from itertools import compress, product
from typing import Any, NamedTuple

import jax

from jaxvol_kernels.engine import Order
from jaxvol_kernels.recursion import Recursion, Stage
from jaxvol_kernels.symbolic.autodiff import Calculus, Sensitivity
from jaxvol_kernels.symbolic.graph import Graph, Node, ancestors
from jaxvol_kernels.symbolic.summation import Carry, summed
from jaxvol_kernels.symbolic.tracing import elementwise, flatten, trace


class Signature(NamedTuple):
    """How many parameters and constants a series has, and how many inputs a row."""

    params: int
    constants: int
    inputs: int


@dataclass
class Loop:
    """One pass over a series, which stores `recorded` at every step."""

    row: list[Node]
    carries: list[Carry]
    recorded: list[Node]
    limit: int | None


class Program(NamedTuple):
    """From a series' parameters and constants, through the loops, to `results`."""

    params: tuple[Node, ...]
    constants: tuple[Node, ...]
    loops: list[Loop]
    results: list[Node]


def build_program(recursion: Recursion, signature: Signature, order: Order | None) -> Program:
    """Return the program of the totals up to `order`, or with None, that of the paths.

    The results are the value, the gradient, and row by row the Hessian and the scores' outer
    product, as far as the order goes. With the paths, they are the last state.
    """
    graph = Graph()
    params, constants = graph.variables(signature.params), graph.variables(signature.constants)
    calculus = Calculus(graph, params, 0 if order is None else sum(order.parts[1:3]))
    loops, previous = [], None
    for stage in recursion.stages():
        context, initial = trace(graph, stage.start, params, constants, previous)
        row = [graph.variable(varying=True) for _ in range(signature.inputs)]
        carries, outputs, previous = _trace_stage(graph, stage, context, initial, row)
        loops.append(Loop(row, _with_sensitivities(carries, calculus), [], stage.limit))
    last = loops[-1]
    if order is None:
        last.recorded, results = outputs, flatten(previous)
    else:
        terms = _terms(outputs[0], calculus, len(params), order)
        sums, results = summed(terms, [carry.updated for carry in last.carries])
        last.carries += sums
    _drop_unused_carries(loops, results)
    return Program(params, constants, loops, results)


def _trace_stage(
    graph: Graph, stage: Stage, context: Any, initial: Any, row: list[Node]
) -> tuple[list[Carry], list[Node], Any]:
    def variables(varying: bool) -> Any:
        return jax.tree.map(
            lambda leaf: elementwise(
                lambda _: graph.variable(varying=varying), leaf, memoise=False
            ),
            initial,
        )

    current, final = variables(True), variables(False)
    updated, outputs = trace(graph, stage.step, context, current, tuple(row))
    if len({jax.tree.structure(updated), jax.tree.structure(initial)}) > 1:
        raise TypeError("A step must return a state of the same structure as it was given.")
    columns = map(flatten, (current, initial, updated, final))
    return [Carry(*nodes) for nodes in zip(*columns, strict=True)], flatten(outputs), final


def _with_sensitivities(carries: list[Carry], calculus: Calculus) -> list[Carry]:
    """Add a carry for each derivative of the state that does not stay zero for ever."""
    initial = [calculus.sensitivity(carry.initial) for carry in carries]
    current: list[Sensitivity] = [{} for _ in carries]
    updated, growing = initial, True
    while growing:
        for carry, carried, reached in zip(carries, current, updated, strict=True):
            for key in sorted(reached.keys() - carried.keys()):
                carried[key] = carry.current.graph.variable(varying=True)
            calculus.declare(carry.current, carried)
        updated = [calculus.sensitivity(carry.updated) for carry in carries]
        growing = any(new.keys() - old.keys() for new, old in zip(updated, current, strict=True))

    extended = list(carries)
    for carry, first, carried, following in zip(carries, initial, current, updated, strict=True):
        graph = carry.current.graph
        zero = graph.constant(0.0)
        final = {key: graph.variable() for key in carried}
        calculus.declare(carry.final, final)
        extended += [
            Carry(carried[key], first.get(key, zero), following.get(key, zero), final[key])
            for key in carried
        ]
    return extended


def _terms(output: Node, calculus: Calculus, n_params: int, order: Order) -> list[Node]:
    found = calculus.sensitivity(output)
    zero = output.graph.constant(0.0)
    gradient = [found.get((i,), zero) for i in range(n_params)]
    pairs = [(min(pair), max(pair)) for pair in product(range(n_params), repeat=2)]
    by_order = [
        [output],
        gradient,
        [found.get(pair, zero) for pair in pairs],
        [gradient[i] * gradient[j] for i, j in pairs],
    ]
    return [term for terms in compress(by_order, order.parts) for term in terms]


def _drop_unused_carries(loops: list[Loop], results: list[Node]) -> None:
    owners = {node: c for loop in loops for c in loop.carries for node in (c.current, c.final)}
    used: set[Node] = set()
    pending = results + loops[-1].recorded
    while pending:
        reached = ancestors(pending, stop=used)
        used.update(reached)
        carries = [owners[node] for node in reached if node in owners]
        pending = [node for c in carries for node in (c.current, c.initial, c.updated)]
    for loop in loops:
        loop.carries = [carry for carry in loop.carries if carry.current in used]
