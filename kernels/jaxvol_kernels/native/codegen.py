"""A program as one LLVM function that runs tiles of series, one series a vector lane.

Each lane reads its series where it lies, so nothing is copied into tiles. No step is masked
either. Within a tile the lengths ascend, and a loop runs in segments, each up to the end of the
next series, whose results are then put aside. A finished lane idles on the longest series.
"""

from jaxvol_kernels.native.builder import Builder
from jaxvol_kernels.native.expressions import Expressions
from jaxvol_kernels.symbolic.program import Loop, Program

# `seats` lists the series by length. The others, but for `rows` and `paths`, have a row a series.
POINTERS = (
    *("seats", "params", "constants", "results"),
    *("rows", "offsets", "lengths", "paths", "path_offsets"),
)
NUMBERS = ("last_seat", "first_tile", "end_tile")
# Tells the register allocator that the steps are where the time goes.
_LIKELY = '!"branch_weights", i32 1000, i32 1'


def generate(program: Program, lanes: int) -> str:
    """Return the IR of `kernel(*POINTERS, *NUMBERS)`, which runs at least one tile."""
    code = Builder(lanes)
    expressions = Expressions(code)
    distinct = list(dict.fromkeys(program.results))
    room = max(len(program.params), len(program.constants), len(distinct), 1)
    code.emit(f"alloca {code.floats}, i64 {room}, align 64", "%staged")
    code.do("br label %tile")
    code.begin("tile")
    code.phi("i64", {"entry": "%first_tile", "tile_done": "%next_tile"}, "%tile_index")
    code.emit(f"mul i64 %tile_index, {lanes}", "%first_lane")

    for table, nodes in (("%params", program.params), ("%constants", program.constants)):
        expressions.values.update(zip(nodes, _gather(code, table, len(nodes)), strict=True))
    for loop in program.loops:
        if loop.carries or loop.recorded:
            _LoopWriter(code, expressions, loop).write()
    places = {node: place for place, node in enumerate(distinct)}
    _scatter(code, expressions.compute(distinct), [places[node] for node in program.results])

    code.do("br label %tile_done")
    code.begin("tile_done")
    code.emit("add i64 %tile_index, 1", "%next_tile")
    more = code.emit("icmp slt i64 %next_tile, %end_tile")
    code.do(f"br i1 {more}, label %tile, label %done")
    code.begin("done")
    code.do("ret void")

    arguments = [f"ptr noalias %{name}" for name in POINTERS] + [f"i64 %{n}" for n in NUMBERS]
    # Without the width, LLVM splits 512-bit vectors on processors that it tunes for 256. Without
    # the alignment, spilled vectors straddle cache lines.
    attributes = f'nounwind alignstack(64) "stackrealign" "min-legal-vector-width"="{64 * lanes}"'
    header = f"define void @kernel({', '.join(arguments)}) {attributes} {{"
    return "\n".join([*sorted(code.declarations), header, *code.lines, "}"])


def _series_in(code: Builder, lane: str) -> str:
    """Return the series that a lane runs. The longest fills the last tile's spare lanes."""
    seat = code.smaller(code.emit(f"add i64 %first_lane, {lane}"), "%last_seat")
    return code.load("i64", "%seats", seat)


def _gather(code: Builder, table: str, width: int) -> list[str]:
    """Return a vector for each column of a table that has a row a series."""
    if width:
        with code.counting(code.lanes) as lane, code.counting(width) as column:
            value = code.load("double", table, code.element(_series_in(code, lane), width, column))
            code.store("double", value, "%staged", code.element(column, code.lanes, lane))
    return [code.load(code.floats, "%staged", column * code.lanes) for column in range(width)]


def _scatter(code: Builder, vectors: list[str], places: list[int]) -> None:
    """Fill each series' row of the results, every column from the vector at its place."""
    if not places:
        return
    for place, vector in enumerate(vectors):
        code.store(code.floats, vector, "%staged", place * code.lanes)
    with code.counting(code.lanes) as lane:
        series = _series_in(code, lane)
        with code.counting(len(places)) as column:
            entry = code.load("double", code.table(tuple(places)), column)
            place = code.emit(f"fptosi double {entry} to i64")
            value = code.load("double", "%staged", code.element(place, code.lanes, lane))
            code.store("double", value, "%results", code.element(series, len(places), column))


class _LoopWriter:
    def __init__(self, code: Builder, expressions: Expressions, loop: Loop) -> None:
        self._code, self._expressions, self._loop = code, expressions, loop

    def write(self) -> None:
        code, loop, expressions = self._code, self._loop, self._expressions
        segment, test, step, aside, after = (code.name("block") for _ in range(5))
        initial = expressions.compute([carry.initial for carry in loop.carries])
        expressions.hoist([carry.updated for carry in loop.carries] + loop.recorded)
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
        sources = self._lane_addresses("%rows", "%offsets", len(loop.row), lane)
        targets = self._lane_addresses("%paths", "%path_offsets", len(loop.recorded), lane)
        code.do(f"br label %{test}")

        code.begin(test)
        code.phi("i64", {segment: resumed_time, step: next_time}, time)
        for name, first, later in zip(current, resumed, updated, strict=True):
            code.phi(code.floats, {segment: first, step: later}, name)
        running = code.emit(f"icmp slt i64 {time}, {end}")
        code.do(f"br i1 {running}, label %{step}, label %{aside}, !prof !{{{_LIKELY}}}")

        code.begin(step)
        expressions.values.update(zip((c.current for c in loop.carries), current, strict=True))
        self._step(time, sources, targets, updated)
        code.emit(f"add i64 {time}, 1", next_time)
        code.do(f"br label %{test}")

        code.begin(aside)
        finished = self._only(lane)
        for name, new, old in zip(final, current, kept, strict=True):
            code.bind(name, code.select(finished, new, old))
        code.emit(f"add i64 {lane}, 1", next_lane)
        more = code.emit(f"icmp slt i64 {next_lane}, {code.lanes}")
        code.do(f"br i1 {more}, label %{segment}, label %{after}")

        code.begin(after)
        expressions.values.update(zip((c.final for c in loop.carries), final, strict=True))

    def _step(self, time: str, sources: list[str], targets: list[str], updated: list[str]) -> None:
        code, loop, expressions = self._code, self._loop, self._expressions
        for column, node in enumerate(loop.row):
            index = code.element(time, len(loop.row), column)
            expressions.values[node] = code.pack([code.load("double", s, index) for s in sources])
        values = expressions.compute([carry.updated for carry in loop.carries])
        for name, value in zip(updated, values, strict=True):
            code.bind(name, value)
        for column, value in enumerate(expressions.compute(loop.recorded)):
            index = code.element(time, len(loop.recorded), column)
            # The longest series is stored last, over whatever idle lanes wrote in its place.
            for scalar, target in zip(code.unpack(value), targets, strict=True):
                code.store("double", scalar, target, index)

    def _merge(self, sources: dict[str, list[str]]) -> list[str]:
        return [
            self._code.phi(self._code.floats, dict(zip(sources, values, strict=True)))
            for values in zip(*sources.values(), strict=True)
        ]

    def _of_lane(self, array: str, lane: str) -> str:
        return self._code.load("i64", array, _series_in(self._code, lane))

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
