"""Moving numbers between a tile's lanes and tables that have a row a series."""

from jaxvol_kernels.native.builder import Builder


def series_in(code: Builder, lane: str) -> str:
    """Return the series that a lane runs. The longest fills the last tile's spare lanes."""
    position = code.smaller(code.emit(f"add i64 %first_lane, {lane}"), "%last_position")
    return code.load("i64", "%sort_order", position)


def require_extents(code: Builder) -> None:
    """Return 1 from the function unless each of the tile's series lies within the rows."""
    with code.counting(code.lanes) as lane:
        series, outside, within = series_in(code, lane), code.name("block"), code.name("block")
        offset, length = (code.load("i64", table, series) for table in ("%offsets", "%lengths"))
        end = code.emit(f"add i64 {offset}, {length}")
        signs = code.emit(f"sub i64 %n_rows, {end}")
        for number in (offset, length, end):
            signs = code.emit(f"or i64 {signs}, {number}")
        negative = code.emit(f"icmp slt i64 {signs}, 0")
        code.do(f"br i1 {negative}, label %{outside}, label %{within}")
        code.begin(outside)
        code.do("ret i64 1")
        code.begin(within)


def gather(code: Builder, table: str, width: int) -> list[str]:
    """Return a vector for each column of the table."""
    if not width:
        return []
    staged = code.reserve(width)
    with code.counting(code.lanes) as lane, code.counting(width) as column:
        value = code.load("double", table, code.element(series_in(code, lane), width, column))
        code.store("double", value, staged, code.element(column, code.lanes, lane))
    return [code.load(code.floats, staged, column * code.lanes) for column in range(width)]


def scatter(code: Builder, table: str, vectors: list[str]) -> None:
    """Fill each column of the table from a vector. One that repeats takes no more code."""
    if not vectors:
        return
    places = {vector: place for place, vector in enumerate(dict.fromkeys(vectors))}
    staged, sources = code.reserve(len(places)), code.table(tuple(map(places.__getitem__, vectors)))
    for vector, place in places.items():
        code.store(code.floats, vector, staged, place * code.lanes)
    with code.counting(code.lanes) as lane:
        series = series_in(code, lane)
        with code.counting(len(vectors)) as column:
            source = code.emit(f"fptosi double {code.load('double', sources, column)} to i64")
            value = code.load("double", staged, code.element(source, code.lanes, lane))
            code.store("double", value, table, code.element(series, len(vectors), column))
