"""A program as one LLVM function that runs tiles of series, one series per vector lane."""

from jaxvol_kernels.native.builder import DOUBLE, SINGLE, Builder
from jaxvol_kernels.native.expressions import ExpressionEmitter
from jaxvol_kernels.native.loops import LoopEmitter
from jaxvol_kernels.native.tiles import check_bounds, gather, scatter
from jaxvol_kernels.symbolic.program import Program

# `sort_order` sorts the series by length. The rest, but `rows` and `paths`, are indexed by series.
POINTERS = (
    *("sort_order", "params", "constants", "results"),
    *("rows", "offsets", "lengths", "paths", "path_offsets"),
)
INTEGERS = ("n_rows", "last_position", "first_tile", "end_tile")
CONTEXT = ("params", "constants", "results", "rows", "offsets", "lengths", "n_rows")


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
            check_bounds(code)
        for array, nodes in (("%params", program.params), ("%constants", program.constants)):
            expressions.assign(nodes, gather(code, array, len(nodes)))
        for loop in program.loops:
            if loop.carries or loop.outputs:
                LoopEmitter(
                    code, expressions, loop, SINGLE if single and loop.suits_float32 else DOUBLE
                ).emit()
        scatter(code, "%results", expressions.compute(program.results))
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
