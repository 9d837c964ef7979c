"""A program as one LLVM function that runs tiles of series, one series per vector lane.

Each lane reads its series in place, so nothing is copied into tiles. No step is masked either.
Within a tile the lengths ascend, and a loop runs in segments, each up to the end of the next
series, whose lane then retires: its results are saved, and it idles on the longest series.
"""

from jaxvol_kernels.native.builder import DOUBLE, SINGLE, Builder, Format
from jaxvol_kernels.native.expressions import ExpressionEmitter
from jaxvol_kernels.symbolic.graph import Node, ancestors
from jaxvol_kernels.symbolic.program import Phase, Program, StageLoop, split_loop

# `sort_order` sorts the series by length. The rest, but `rows` and `paths`, are indexed by series.
POINTERS = (
    "sort_order",
    "params",
    "constants",
    "results",
    "rows",
    "offsets",
    "lengths",
    "paths",
    "path_offsets",
)
INTEGERS = ("n_rows", "last_position", "first_tile", "end_tile")
CONTEXT = ("params", "constants", "results", "rows", "offsets", "lengths", "n_rows")

# The strip-mining size: the values passed between phases for this many rows fit in the L1 cache.
_ROWS_PER_BLOCK = 32


def generate(program: Program, lanes: int, avx512: bool = False, single: bool = False) -> str:
    """Return the IR of `kernel(*POINTERS, *INTEGERS)`, which runs at least one tile.

    It returns 1 at the first series that is out of bounds, and otherwise 0. If `single`, the
    loops that can do so run in float32.
    """
    code = Builder(lanes, avx512)
    expressions = ExpressionEmitter(code)
    with code.for_range("%end_tile", "%first_tile") as tile:
        code.emit(f"mul i64 {tile}, {lanes}", "%first_lane")
        if program.loops:
            _check_bounds(code)
        for array, nodes in (("%params", program.params), ("%constants", program.constants)):
            expressions.assign(nodes, _gather(code, array, len(nodes)))
        for loop in program.loops:
            if loop.carries or loop.outputs:
                precision = SINGLE if single and loop.suits_float32 else DOUBLE
                _LoopEmitter(code, expressions, loop, precision).emit()
        _scatter(code, "%results", expressions.compute(program.results))
    code.append("ret i64 0")

    arguments = [f"ptr noalias %{name}" for name in POINTERS] + [f"i64 %{n}" for n in INTEGERS]
    # Without the width, LLVM splits 512-bit vectors on processors that it tunes for 256. Without
    # the alignment, spilled vectors straddle cache lines.
    attributes = (
        f'noinline nounwind alignstack(64) "stackrealign" "min-legal-vector-width"="{64 * lanes}"'
    )
    header = f"define i64 @kernel({', '.join(arguments)}) {attributes} {{"
    return "\n".join([*sorted(code.declarations), header, *code.lines, "}", *_subroutine(lanes)])


def _subroutine(lanes: int) -> list[str]:
    """The entry for routines: `subroutine(context, items, count)`, with `CONTEXT` in a block."""
    lines = ["define i64 @subroutine(ptr %context, ptr %sort_order, i64 %count) nounwind {"]
    for number, name in enumerate(CONTEXT):
        lines.append(f"%at{number} = getelementptr i64, ptr %context, i64 {number}")
        lines.append(f"%{name} = load {'ptr' if name in POINTERS else 'i64'}, ptr %at{number}")
    pointers = (
        f"ptr %{name}" if name in ("sort_order", *CONTEXT) else "ptr null" for name in POINTERS
    )
    integers = "i64 %n_rows, i64 %last, i64 0, i64 %tiles"
    return [
        *lines,
        "%last = sub i64 %count, 1",
        f"%padded = add i64 %last, {lanes}",
        f"%tiles = sdiv i64 %padded, {lanes}",
        f"%failed = call i64 @kernel({', '.join(pointers)}, {integers})",
        "ret i64 %failed",
        "}",
    ]


def _series_in(code: Builder, lane: str) -> str:
    """Return the series that a lane runs. The longest pads the last tile."""
    position = code.smin(code.emit(f"add i64 %first_lane, {lane}"), "%last_position")
    return code.load("i64", "%sort_order", position)


def _check_bounds(code: Builder) -> None:
    """Return 1 from the function unless each of the tile's series lies within the rows."""
    with code.for_range(code.lanes) as lane:
        series, outside, within = _series_in(code, lane), code.name("block"), code.name("block")
        offset, length = (code.load("i64", array, series) for array in ("%offsets", "%lengths"))
        end = code.emit(f"add i64 {offset}, {length}")
        signs = code.emit(f"sub i64 %n_rows, {end}")
        for number in (offset, length, end):
            signs = code.emit(f"or i64 {signs}, {number}")
        negative = code.emit(f"icmp slt i64 {signs}, 0")
        code.append(f"br i1 {negative}, label %{outside}, label %{within}")
        code.begin_block(outside)
        code.append("ret i64 1")
        code.begin_block(within)


def _gather(code: Builder, array: str, width: int) -> list[str]:
    """Return a vector for each column of the array."""
    if not width:
        return []
    staged = code.alloca(width)
    with code.for_range(code.lanes) as lane, code.for_range(width) as column:
        value = code.load("double", array, code.flat_index(_series_in(code, lane), width, column))
        code.store("double", value, staged, code.flat_index(column, code.lanes, lane))
    return [code.load(code.floats, staged, column * code.lanes) for column in range(width)]


def _scatter(code: Builder, array: str, vectors: list[str]) -> None:
    """Store a vector in each column of the array. A repeated vector adds no code."""
    if not vectors:
        return
    slots = {vector: slot for slot, vector in enumerate(dict.fromkeys(vectors))}
    staged = code.alloca(len(slots))
    sources = code.constant_array(tuple(slots[vector] for vector in vectors))
    for vector, slot in slots.items():
        code.store(code.floats, vector, staged, slot * code.lanes)
    with code.for_range(code.lanes) as lane:
        series = _series_in(code, lane)
        with code.for_range(len(vectors)) as column:
            source = code.emit(f"fptosi double {code.load('double', sources, column)} to i64")
            value = code.load("double", staged, code.flat_index(source, code.lanes, lane))
            code.store("double", value, array, code.flat_index(series, len(vectors), column))


class _LoopEmitter:
    """With the format `SINGLE` the loop alone runs in float32, and all around it in float64."""

    def __init__(
        self, code: Builder, expressions: ExpressionEmitter, loop: StageLoop, precision: Format
    ) -> None:
        self._code, self._outer, self._loop, self._format = code, expressions, loop, precision
        self._expressions = expressions if precision is DOUBLE else ExpressionEmitter(code)
        self._phases = split_loop(loop)
        live_out = [node for phase in self._phases for node in phase.live_out]
        # Addresses count eight-byte words.
        self._words = code.lanes if precision is DOUBLE else code.lanes // 2
        self._slots = {node: slot * self._words for slot, node in enumerate(live_out)}
        self._scratch = code.alloca(len(live_out) * _ROWS_PER_BLOCK)
        # So many lanes would need more registers for their addresses than there are.
        self._staged = (
            code.alloca(_ROWS_PER_BLOCK) if precision is SINGLE and len(loop.row) == 1 else ""
        )
        self._sources: list[str] = []
        self._sinks: list[str] = []

    def emit(self) -> None:
        code, loop, outer = self._code, self._loop, self._outer
        roots = [carry.updated for carry in loop.carries] + loop.outputs
        initial = outer.compute([carry.initial for carry in loop.carries])
        outer.hoist(roots)
        with code.in_format(self._format):
            if self._format is SINGLE:
                read = [arg for node in ancestors(roots) if node.varying for arg in node.args]
                invariant = list(
                    dict.fromkeys(x for x in roots + read if not x.varying and x.value is None)
                )
                self._expressions.assign(
                    invariant, [code.converted(outer.values[x], DOUBLE) for x in invariant]
                )
                self._expressions.compute([x for x in roots + read if x.value is not None])
            final = self._emit_segments([code.converted(value, DOUBLE) for value in initial])
        final = [code.converted(value, self._format) for value in final]
        outer.assign([carry.final for carry in loop.carries], final)

    def _emit_segments(self, initial: list[str]) -> list[str]:
        """Return the carries as each lane left them."""
        code, loop = self._code, self._loop
        segment, header, block, latch, retire, done = (code.name("block") for _ in range(6))
        preheader = code.block
        code.append(f"br label %{segment}")

        lane, next_lane, time, next_time = (code.name() for _ in range(4))
        current, updated, final = ([code.name() for _ in loop.carries] for _ in range(3))
        code.begin_block(segment)
        code.phi("i64", {preheader: "0", retire: next_lane}, lane)
        resumed_time = code.phi("i64", {preheader: "0", retire: time})
        resumed = self._phis({preheader: initial, retire: current})
        saved = self._phis({preheader: initial, retire: final})
        end = self._length(lane)
        self._sources = self._lane_addresses("%rows", "%offsets", loop.width, lane)
        self._sinks = self._lane_addresses("%paths", "%path_offsets", len(loop.outputs), lane)
        code.append(f"br label %{header}")

        code.begin_block(header)
        code.phi("i64", {segment: resumed_time, latch: next_time}, time)
        for name, first, later in zip(current, resumed, updated, strict=True):
            code.phi(code.floats, {segment: first, latch: later}, name)
        running = code.emit(f"icmp slt i64 {time}, {end}")
        code.append(f"br i1 {running}, label %{block}, label %{retire}")

        code.begin_block(block)
        in_blocks = self._slots or self._staged
        block_end = code.emit(f"add i64 {time}, {_ROWS_PER_BLOCK}") if in_blocks else end
        code.smin(block_end, end, next_time)
        if self._staged:
            self._stage_rows(time, next_time)
        carried = dict(zip((carry.current for carry in loop.carries), current, strict=True))
        for phase in self._phases:
            carried |= self._emit_phase(phase, time, next_time, carried)
        code.append(f"br label %{latch}")
        code.begin_block(latch)
        for name, value in zip(updated, carried.values(), strict=True):
            code.bind(name, value)
        code.append(f"br label %{header}")

        code.begin_block(retire)
        finished = self._lane_mask(lane)
        for name, new, old in zip(final, current, saved, strict=True):
            code.bind(name, code.select(finished, new, old))
        code.emit(f"add i64 {lane}, 1", next_lane)
        more = code.emit(f"icmp slt i64 {next_lane}, {code.lanes}")
        code.append(f"br i1 {more}, label %{segment}, label %{done}")

        code.begin_block(done)
        return final

    def _stage_rows(self, first: str, end: str) -> None:
        """Copy a block of a single column, so that each row of all lanes is one vector."""
        code, lanes = self._code, self._code.lanes
        doubles, words = f"<{lanes} x double>", f"<{lanes} x i64>"
        load = f"{doubles} @llvm.masked.load.v{lanes}f64.p0"
        code.declarations.add(f"declare {load}(ptr, i32, {code.booleans}, {doubles})")
        rows = code.emit(f"sub i64 {end}, {first}")
        squares = code.emit(f"sdiv i64 {code.emit(f'add i64 {rows}, {lanes - 1}')}, {lanes}")
        with code.for_range(squares) as square:
            start = code.flat_index(square, lanes, first)
            left = code.emit(
                f"insertelement {words} poison, i64 {code.emit(f'sub i64 {end}, {start}')}, i32 0"
            )
            left = code.emit(
                f"shufflevector {words} {left}, {words} poison, <{lanes} x i32> zeroinitializer"
            )
            numbers = ", ".join(f"i64 {number}" for number in range(lanes))
            within = f"{code.booleans} {code.emit(f'icmp slt {words} <{numbers}>, {left}')}"
            addresses = [code.address(source, start) for source in self._sources]
            calls = (
                f"call {load}(ptr {x}, i32 8, {within}, {doubles} zeroinitializer)"
                for x in addresses
            )
            vectors = [code.converted(code.emit(call), DOUBLE) for call in calls]
            staged = code.address(self._staged, code.flat_index(square, lanes * self._words, 0))
            for row, vector in enumerate(code.transposed(vectors)):
                code.store(code.floats, vector, staged, row * self._words)

    def _emit_phase(
        self, phase: Phase, first: str, end: str, initial: dict[Node, str]
    ) -> dict[Node, str]:
        """Emit a phase's loop from `first` up to `end`, and return its carries on exit."""
        code, expressions = self._code, self._expressions
        updated = {carry.current: code.name() for carry in phase.carries}
        with code.for_range(end, first, hot=True) as time:
            expressions.assign(updated, [code.loop_phi(initial[x], updated[x]) for x in updated])
            in_block = code.emit(f"sub i64 {time}, {first}")
            row = code.flat_index(in_block, len(self._slots) * self._words, 0)
            slots = code.address(self._scratch, row)
            live_in = [code.load(code.floats, slots, self._slots[node]) for node in phase.live_in]
            expressions.assign(phase.live_in, live_in)
            expressions.assign(phase.row, [self._read(node, time, in_block) for node in phase.row])
            expressions.emit_table_sums([carry.updated for carry in phase.carries])

            live_out = expressions.compute(phase.live_out)
            for node, value in zip(phase.live_out, live_out, strict=True):
                code.store(code.floats, value, slots, self._slots[node])
            self._store_outputs(expressions.compute(phase.outputs), time)
            # A carry is mostly read by later ones. Updated after them, it can reuse its register.
            for carry in reversed(phase.carries):
                code.bind(updated[carry.current], *expressions.compute([carry.updated]))
        return updated

    def _read(self, node: Node, time: str, in_block: str) -> str:
        code, row = self._code, self._loop.row
        if self._staged:
            return code.load(code.floats, self._staged, code.flat_index(in_block, self._words, 0))
        # Part 0 is the row, 1 the lagged row, and 2 whether there is one: see `Stage.lag`.
        part, column = divmod(row.index(node), self._loop.width)
        if part:
            earlier = code.emit(f"sub i64 {time}, {self._loop.lag}")
            exists = code.emit(f"icmp sge i64 {earlier}, 0")
            if part == 2:
                return code.broadcast(code.emit(f"uitofp i1 {exists} to {code.format.scalar}"))
            time = code.emit(f"select i1 {exists}, i64 {earlier}, i64 0")
        index = code.flat_index(time, self._loop.width, column)
        with code.in_format(DOUBLE):
            vector = code.pack([code.load("double", source, index) for source in self._sources])
        return code.converted(vector, DOUBLE)

    def _store_outputs(self, values: list[str], time: str) -> None:
        code = self._code
        for column, value in enumerate(values):
            index = code.flat_index(time, len(values), column)
            # The longest series is stored last, over whatever idle lanes wrote in its place.
            for scalar, sink in zip(code.unpack(value), self._sinks, strict=True):
                code.store("double", scalar, sink, index)

    def _phis(self, sources: dict[str, list[str]]) -> list[str]:
        return [
            self._code.phi(self._code.floats, dict(zip(sources, values, strict=True)))
            for values in zip(*sources.values(), strict=True)
        ]

    def _load_for_lane(self, array: str, lane: str) -> str:
        return self._code.load("i64", array, _series_in(self._code, lane))

    def _length(self, lane: str) -> str:
        length, limit = self._load_for_lane("%lengths", lane), self._loop.limit
        return length if limit is None else self._code.smin(length, limit)

    def _lane_addresses(self, base: str, offsets: str, width: int, first_active: str) -> list[str]:
        code, addresses = self._code, []
        for lane in range(code.lanes if width else 0):
            idle = code.emit(f"icmp slt i64 {lane}, {first_active}")
            followed = code.emit(f"select i1 {idle}, i64 {code.lanes - 1}, i64 {lane}")
            start = code.emit(f"mul i64 {self._load_for_lane(offsets, followed)}, {width}")
            addresses.append(code.address(base, start))
        return addresses

    def _lane_mask(self, lane: str) -> str:
        """Return a mask that is set in one lane only."""
        code = self._code
        numbers = ", ".join(f"{code.format.scalar} {number}.0" for number in range(code.lanes))
        broadcast = code.broadcast(code.emit(f"sitofp i64 {lane} to {code.format.scalar}"))
        return code.compare("oeq", f"<{numbers}>", broadcast)
