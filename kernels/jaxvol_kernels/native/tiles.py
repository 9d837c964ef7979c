"""Gather and scatter between a tile's lanes and matrices with one row per series."""

from jaxvol_kernels.native.builder import Builder


def series_in(code: Builder, lane: str) -> str:
    """Return the series that a lane runs. The longest pads the last tile."""
    position = code.smin(code.emit(f"add i64 %first_lane, {lane}"), "%last_position")
    return code.load("i64", "%sort_order", position)


def check_bounds(code: Builder) -> None:
    """Return 1 from the function unless each of the tile's series lies within the rows."""
    with code.for_range(code.lanes) as lane:
        series, outside, within = series_in(code, lane), code.name("block"), code.name("block")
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


def gather(code: Builder, array: str, width: int) -> list[str]:
    """Return a vector for each column of the array."""
    if not width:
        return []
    staged = code.alloca(width)
    with code.for_range(code.lanes) as lane, code.for_range(width) as column:
        value = code.load("double", array, code.flat_index(series_in(code, lane), width, column))
        code.store("double", value, staged, code.flat_index(column, code.lanes, lane))
    return [code.load(code.floats, staged, column * code.lanes) for column in range(width)]


def scatter(code: Builder, array: str, vectors: list[str]) -> None:
    """Store a vector in each column of the array. A repeated vector adds no code."""
    if not vectors:
        return
    slots = {vector: slot for slot, vector in enumerate(dict.fromkeys(vectors))}
    staged = code.alloca(len(slots))
    sources = code.constant_array(tuple(slots[vector] for vector in vectors))
    for vector, slot in slots.items():
        code.store(code.floats, vector, staged, slot * code.lanes)
    with code.for_range(code.lanes) as lane:
        series = series_in(code, lane)
        with code.for_range(len(vectors)) as column:
            source = code.emit(f"fptosi double {code.load('double', sources, column)} to i64")
            value = code.load("double", staged, code.flat_index(source, code.lanes, lane))
            code.store("double", value, array, code.flat_index(series, len(vectors), column))
