"""A loop's step cut into phases, each of which runs over a block of rows before the next begins.

A step is a long chain of operations that wait for one another, and a processor looks too short a
way ahead to start on the next step meanwhile. Within one short phase it overlaps several steps.
"""

from collections import defaultdict
from typing import NamedTuple

from jaxvol_kernels.symbolic.graph import Node, ancestors
from jaxvol_kernels.symbolic.program import StageLoop
from jaxvol_kernels.symbolic.summation import Carry

# Roughly, in processor cycles.
_WAITS = {"reciprocal": 13, "sqrt": 20, "rsqrt": 33, "exp": 60, "log": 60, "log1p": 60, "neg": 0}
_USUAL_WAIT = 3
_WAIT_A_PHASE = 50
# Shorter steps overlap as they are. In longer ones there is always something else to do.
_WORTH_CUTTING = range(100, 1200)


class Phase(NamedTuple):
    """Part of a step. Earlier phases hand it the `taken` nodes, and it hands on the `given`."""

    row: list[Node]
    carries: list[Carry]
    outputs: list[Node]
    taken: list[Node]
    given: list[Node]


def phases_of(loop: StageLoop) -> list[Phase]:
    """Return the phases in the order in which they run."""
    roots = [node for carry in loop.carries for node in (carry.current, carry.updated)]
    nodes = [node for node in ancestors(roots + loop.outputs) if node.varying]
    cut = len(nodes) in _WORTH_CUTTING and not any(node.per_entry for node in nodes)
    lead = _leads(nodes, loop.carries) if cut else dict.fromkeys(nodes, 0)

    needs = [(arg, lead[node]) for node in nodes for arg in node.args]
    needs += [(carry.updated, lead[carry.current]) for carry in loop.carries]
    needs += [(node, 0) for node in loop.outputs]
    handed = dict.fromkeys((node, at) for node, at in needs if lead.get(node, at) != at)
    return [
        Phase(
            row=[node for node in loop.row if lead.get(node) == phase],
            carries=[carry for carry in loop.carries if lead[carry.current] == phase],
            outputs=[] if phase else loop.outputs,
            taken=[node for node, at in handed if at == phase],
            given=list(dict.fromkeys(node for node, _ in handed if lead[node] == phase)),
        )
        for phase in sorted({0, *lead.values()}, reverse=True)
    ]


def _leads(nodes: list[Node], carries: list[Carry]) -> dict[Node, int]:
    """Return how many phases before the last each node is computed: as few as its users allow."""
    waits: dict[Node, int] = defaultdict(int)
    for node in reversed(nodes):
        for arg in node.args:
            waits[arg] = max(waits[arg], waits[node] + _WAITS.get(node.op, _USUAL_WAIT))
    lead = {node: waits[node] // _WAIT_A_PHASE if node.args else 0 for node in nodes}

    # A phase's next step needs all that leads to its carries.
    updates = {carry.current: (carry.updated,) for carry in carries}
    pending = list(nodes)
    while pending:
        node = pending.pop()
        for needed in updates.get(node, node.args):
            if needed.varying and lead[needed] < lead[node]:
                lead[needed] = lead[node]
                pending.append(needed)
    return lead
