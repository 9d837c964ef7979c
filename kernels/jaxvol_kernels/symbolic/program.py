"""Lowering a recursion and its derivatives to loops over scalar expressions.

Derivatives cross time steps in forward mode, as loop-carried sensitivities of the state.
"""

from dataclasses import dataclass
from itertools import compress, product
from typing import NamedTuple

import jax

from jaxvol_kernels.engine import Order
from jaxvol_kernels.recursion import PyTree, Recursion, Signature, Stage
from jaxvol_kernels.symbolic.autodiff import Autodiff, Sensitivity
from jaxvol_kernels.symbolic.graph import Graph, Node, ancestors
from jaxvol_kernels.symbolic.operations import LIBM
from jaxvol_kernels.symbolic.summation import Carry, sum_reductions
from jaxvol_kernels.symbolic.tracing import Nodes, elementwise, flatten, trace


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
    autodiff = Autodiff(graph, params, 0 if order is None else sum(order.parts[1:3]))
    loops, previous = [], None
    for stage in recursion.stages():
        stage = stage.compact if stage.compact and order is not None else stage
        context, initial = trace(graph, stage.start, params, constants, previous)
        row = [
            graph.variable(varying=True)
            for _ in range(2 * signature.inputs + 1 if stage.lag else signature.inputs)
        ]
        carries, outputs, previous = _trace_stage(graph, stage, context, initial, row)
        loops.append(
            StageLoop(row, _with_sensitivities(carries, autodiff), [], stage.limit, stage.lag)
        )
    last = loops[-1]
    if order is None:
        last.outputs, results = outputs, flatten(previous)
    else:
        terms = _terms(outputs[0], autodiff, len(params), order)
        sums, results = sum_reductions(terms, [carry.updated for carry in last.carries])
        last.carries += sums
    _eliminate_dead_carries(loops, results)
    return Program(params, constants, loops, results)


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
