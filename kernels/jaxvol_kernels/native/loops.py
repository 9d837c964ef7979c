"""One pass over the series of a tile.

Each lane reads its series where it lies, so nothing is copied into tiles. No step is masked
either. Within a tile the lengths ascend, and a loop runs in segments, each up to the end of the
next series, whose results are then put aside. A finished lane idles on the longest series.
"""

from jaxvol_kernels.native.builder import Builder
from jaxvol_kernels.native.expressions import Expressions
from jaxvol_kernels.native.tiles import series_in
from jaxvol_kernels.symbolic.fission import Phase, split_loop
from jaxvol_kernels.symbolic.graph import Node
from jaxvol_kernels.symbolic.program import StageLoop

# What phases hand on for this many rows stays in the nearest cache.
_ROWS_PER_BLOCK = 32


class LoopWriter:
    def __init__(self, code: Builder, expressions: Expressions, loop: StageLoop) -> None:
        self._code, self._expressions, self._loop = code, expressions, loop
        self._phases = split_loop(loop)
        live_out = [node for phase in self._phases for node in phase.live_out]
        self._slots = {node: slot * code.lanes for slot, node in enumerate(live_out)}
        self._handed = code.reserve(len(live_out) * _ROWS_PER_BLOCK)
        self._sources: list[str] = []
        self._targets: list[str] = []

    def write(self) -> None:
        code, loop, expressions = self._code, self._loop, self._expressions
        segment, test, block, stepped, aside, after = (code.name("block") for _ in range(6))
        initial = expressions.compute([carry.initial for carry in loop.carries])
        expressions.hoist([carry.updated for carry in loop.carries] + loop.outputs)
        before = code.block
        code.do(f"br label %{segment}")

        lane, next_lane, time, next_time = (code.name() for _ in range(4))
        current, updated, final = ([code.name() for _ in loop.carries] for _ in range(3))
        code.begin(segment)
        code.phi("i64", {before: "0", aside: next_lane}, lane)
        resumed_time = code.phi("i64", {before: "0", aside: time})
        resumed = self._merge({before: initial, aside: current})
        kept = self._merge({before: initial, aside: final})
        end = self._length(lane)
        self._sources = self._lane_addresses("%rows", "%offsets", len(loop.row), lane)
        self._targets = self._lane_addresses("%paths", "%path_offsets", len(loop.outputs), lane)
        code.do(f"br label %{test}")

        code.begin(test)
        code.phi("i64", {segment: resumed_time, stepped: next_time}, time)
        for name, first, later in zip(current, resumed, updated, strict=True):
            code.phi(code.floats, {segment: first, stepped: later}, name)
        running = code.emit(f"icmp slt i64 {time}, {end}")
        code.do(f"br i1 {running}, label %{block}, label %{aside}")

        code.begin(block)
        furthest = code.emit(f"add i64 {time}, {_ROWS_PER_BLOCK}") if self._slots else end
        code.smaller(furthest, end, next_time)
        carried = dict(zip((carry.current for carry in loop.carries), current, strict=True))
        for phase in self._phases:
            carried |= self._run(phase, time, next_time, carried)
        code.do(f"br label %{stepped}")
        code.begin(stepped)
        for name, value in zip(updated, carried.values(), strict=True):
            code.bind(name, value)
        code.do(f"br label %{test}")

        code.begin(aside)
        finished = self._only(lane)
        for name, new, old in zip(final, current, kept, strict=True):
            code.bind(name, code.select(finished, new, old))
        code.emit(f"add i64 {lane}, 1", next_lane)
        more = code.emit(f"icmp slt i64 {next_lane}, {code.lanes}")
        code.do(f"br i1 {more}, label %{segment}, label %{after}")

        code.begin(after)
        expressions.assign([carry.final for carry in loop.carries], final)

    def _run(self, phase: Phase, first: str, end: str, before: dict[Node, str]) -> dict[Node, str]:
        """Take a phase's steps from `first` up to `end`, and return its carries after them."""
        code, expressions = self._code, self._expressions
        updated = {carry.current: code.name() for carry in phase.carries}
        with code.counting(end, first, likely=True) as time:
            expressions.assign(updated, [code.carried(before[x], updated[x]) for x in updated])
            in_block = code.emit(f"sub i64 {time}, {first}")
            row = code.element(in_block, len(self._slots) * code.lanes, 0)
            slots = code.address(self._handed, row)
            live_in = [code.load(code.floats, slots, self._slots[node]) for node in phase.live_in]
            expressions.assign(phase.live_in, live_in)
            expressions.assign(phase.row, [self._read(node, time) for node in phase.row])
            expressions.add_up([carry.updated for carry in phase.carries])

            for node, value in zip(
                phase.live_out, expressions.compute(phase.live_out), strict=True
            ):
                code.store(code.floats, value, slots, self._slots[node])
            self._record(expressions.compute(phase.outputs), time)
            # A carry is mostly read by those listed after it. Once they are done, it can be
            # updated where it lies.
            for carry in reversed(phase.carries):
                code.bind(updated[carry.current], *expressions.compute([carry.updated]))
        return updated

    def _read(self, node: Node, time: str) -> str:
        code, row = self._code, self._loop.row
        index = code.element(time, len(row), row.index(node))
        return code.pack([code.load("double", source, index) for source in self._sources])

    def _record(self, values: list[str], time: str) -> None:
        code = self._code
        for column, value in enumerate(values):
            index = code.element(time, len(values), column)
            # The longest series is stored last, over whatever idle lanes wrote in its place.
            for scalar, target in zip(code.unpack(value), self._targets, strict=True):
                code.store("double", scalar, target, index)

    def _merge(self, sources: dict[str, list[str]]) -> list[str]:
        return [
            self._code.phi(self._code.floats, dict(zip(sources, values, strict=True)))
            for values in zip(*sources.values(), strict=True)
        ]

    def _of_lane(self, array: str, lane: str) -> str:
        return self._code.load("i64", array, series_in(self._code, lane))

    def _length(self, lane: str) -> str:
        length, limit = self._of_lane("%lengths", lane), self._loop.limit
        return length if limit is None else self._code.smaller(length, limit)

    def _lane_addresses(self, base: str, offsets: str, width: int, first_live: str) -> list[str]:
        code, addresses = self._code, []
        for lane in range(code.lanes if width else 0):
            idle = code.emit(f"icmp slt i64 {lane}, {first_live}")
            followed = code.emit(f"select i1 {idle}, i64 {code.lanes - 1}, i64 {lane}")
            start = code.emit(f"mul i64 {self._of_lane(offsets, followed)}, {width}")
            addresses.append(code.address(base, start))
        return addresses

    def _only(self, lane: str) -> str:
        """Return flags that are set in one lane alone."""
        code = self._code
        numbers = ", ".join(f"double {number}.0" for number in range(code.lanes))
        wanted = code.pack([code.emit(f"sitofp i64 {lane} to double")] * code.lanes)
        return code.compare("oeq", f"<{numbers}>", wanted)
