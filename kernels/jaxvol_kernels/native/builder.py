"""Writing LLVM IR on vectors of doubles."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count


class Builder:
    """Collects the instructions of one function. Values are their names or literals in the IR."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.floats = f"<{lanes} x double>"
        self.integers = f"<{lanes} x i64>"
        self.flags = f"<{lanes} x i1>"
        self.block = "entry"
        self.lines = ["entry:"]
        self.declarations: set[str] = set()
        self._serials = count()
        self._ways_in = "", ""

    def name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._serials)}"

    def emit(self, instruction: str, name: str | None = None) -> str:
        name = name or self.name()
        self.do(f"{name} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self.lines.append(f"  {instruction}")

    def begin(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def phi(self, kind: str, sources: dict[str, str], name: str | None = None) -> str:
        """Merge values, given by the block that each comes from."""
        pairs = ", ".join(f"[{value}, %{block}]" for block, value in sources.items())
        return self.emit(f"phi {kind} {pairs}", name)

    @contextmanager
    def counting(self, end: str | int, first: str = "0", *, likely: bool = False) -> Iterator[str]:
        """Repeat what is written inside for each number from `first` up to `end`, at least once.

        `likely` tells the register allocator that this loop is where the time goes.
        """
        before, body, last, after = self.block, *(self.name("block") for _ in range(3))
        following = self.name()
        self.do(f"br label %{body}")
        self.begin(body)
        number = self.phi("i64", {before: first, last: following})
        self._ways_in = before, last
        yield number
        self.do(f"br label %{last}")
        self.begin(last)
        self.emit(f"add i64 {number}, 1", following)
        more = self.emit(f"icmp slt i64 {following}, {end}")
        weights = ', !prof !{!"branch_weights", i32 1000, i32 1}' if likely else ""
        self.do(f"br i1 {more}, label %{body}, label %{after}{weights}")
        self.begin(after)

    def carried(self, first: str, following: str) -> str:
        """At the top of `counting`, return a vector that is `first`, and then `following`."""
        return self.phi(self.floats, dict(zip(self._ways_in, (first, following), strict=True)))

    def reserve(self, vectors: int) -> str:
        """Return the address of room on the stack, which is set aside once for the whole call."""
        name = self.name()
        self.lines.insert(1, f"  {name} = alloca {self.floats}, i64 {vectors}, align 64")
        return name

    def element(self, row: str, width: int, column: str | int) -> str:
        """Return the index of an element of a table that is stored row after row."""
        return self.emit(f"add i64 {self.emit(f'mul i64 {row}, {width}')}, {column}")

    def smaller(self, a: str, b: str | int, name: str | None = None) -> str:
        less = self.emit(f"icmp slt i64 {a}, {b}")
        return self.emit(f"select i1 {less}, i64 {a}, i64 {b}", name)

    def literal(self, value: float | str) -> str:
        if isinstance(value, str):
            return value
        return f"splat (double 0x{float_bits(value):016X})"

    def arithmetic(self, op: str, a: str | float, b: str | float) -> str:
        # Contraction into fused multiply-adds is the only liberty taken with IEEE arithmetic.
        return self.emit(f"{op} contract {self.floats} {self.literal(a)}, {self.literal(b)}")

    def add(self, a: str | float, b: str | float) -> str:
        return self.arithmetic("fadd", a, b)

    def subtract(self, a: str | float, b: str | float) -> str:
        return self.arithmetic("fsub", a, b)

    def multiply(self, a: str | float, b: str | float) -> str:
        return self.arithmetic("fmul", a, b)

    def divide(self, a: str | float, b: str | float) -> str:
        return self.arithmetic("fdiv", a, b)

    def compare(self, predicate: str, a: str | float, b: str | float) -> str:
        return self.emit(f"fcmp {predicate} {self.floats} {self.literal(a)}, {self.literal(b)}")

    def select(self, flags: str, a: str | float, b: str | float) -> str:
        choices = f"{self.floats} {self.literal(a)}, {self.floats} {self.literal(b)}"
        return self.emit(f"select {self.flags} {flags}, {choices}")

    def intrinsic(self, name: str, *args: str) -> str:
        function = f"{self.floats} @llvm.{name}.v{self.lanes}f64"
        self.declarations.add(f"declare {function}({', '.join([self.floats] * len(args))})")
        return self.emit(f"call {function}({', '.join(f'{self.floats} {x}' for x in args)})")

    def bitwise(self, op: str, a: str, b: str | int) -> str:
        operand = b if isinstance(b, str) else f"splat (i64 {b})"
        return self.emit(f"{op} {self.integers} {a}, {operand}")

    def to_bits(self, x: str) -> str:
        return self.emit(f"bitcast {self.floats} {x} to {self.integers}")

    def from_bits(self, bits: str) -> str:
        return self.emit(f"bitcast {self.integers} {bits} to {self.floats}")

    def pack(self, scalars: list[str]) -> str:
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.emit(f"insertelement {self.floats} {vector}, double {scalar}, i32 {lane}")
        return vector

    def unpack(self, vector: str) -> list[str]:
        return [
            self.emit(f"extractelement {self.floats} {vector}, i32 {lane}")
            for lane in range(self.lanes)
        ]

    def table(self, entries: tuple[float, ...]) -> str:
        """Return the address of an array of constants."""
        name = self.name("@table")
        values = ", ".join(f"double 0x{float_bits(entry):016X}" for entry in entries)
        self.declarations.add(f"{name} = private constant [{len(entries)} x double] [{values}]")
        return name

    def address(self, base: str, index: str | int) -> str:
        """Return the address of an eight-byte element."""
        return self.emit(f"getelementptr double, ptr {base}, i64 {index}")

    def bind(self, name: str, value: str) -> None:
        """Give a vector the name by which an earlier phi refers to it."""
        self.emit(f"bitcast {self.floats} {value} to {self.floats}", name)

    def load(self, kind: str, base: str, index: str | int) -> str:
        return self.emit(f"load {kind}, ptr {self.address(base, index)}, align 8")

    def store(self, kind: str, value: str, base: str, index: str | int) -> None:
        self.do(f"store {kind} {value}, ptr {self.address(base, index)}, align 8")


def float_bits(value: float) -> int:
    return struct.unpack("<Q", struct.pack("<d", value))[0]
