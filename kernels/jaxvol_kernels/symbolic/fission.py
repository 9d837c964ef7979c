"""Loop fission: a step is split into phases, each run over a block of rows before the next.

A step's critical path is too long for the processor's out-of-order window to reach the next step.
Within one short phase, several steps overlap.
"""

from collections import defaultdict
from typing import NamedTuple

from jaxvol_kernels.symbolic.graph import Node, ancestors
from jaxvol_kernels.symbolic.program import StageLoop
from jaxvol_kernels.symbolic.summation import Carry

# Approximate, in processor cycles.
_LATENCY = {"reciprocal": 13, "sqrt": 20, "rsqrt": 33, "exp": 60, "log": 60, "log1p": 60, "neg": 0}
_DEFAULT_LATENCY = 3
_LATENCY_PER_PHASE = 50
# In nodes. Smaller steps overlap anyway, and larger ones have enough instruction-level parallelism.
_FISSION_SIZES = range(100, 1200)


class Phase(NamedTuple):
    """Part of a step, which reads `live_in` from earlier phases and writes `live_out` for later."""

    row: list[Node]
    carries: list[Carry]
    outputs: list[Node]
    live_in: list[Node]
    live_out: list[Node]


def split_loop(loop: StageLoop) -> list[Phase]:
    """Return the phases in the order in which they run."""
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
