"""An LLVM IR builder for vectors of floating-point numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple

import numpy as np

from jaxvol_kernels.routines.instructions import float_bits


class Format(NamedTuple):
    """An IEEE 754 format, with LLVM's names for it and for an integer of its size."""

    scalar: str
    integer: str
    fraction_bits: int
    bias: int

    def bits(self, value: float) -> int:
        return float_bits(value) if self is DOUBLE else int(np.float32(value).view(np.uint32))


DOUBLE, SINGLE = Format("double", "i64", 52, 1023), Format("float", "i32", 23, 127)


class Builder:
    """Collects the instructions of one function. A value is an SSA name or a literal."""

    def __init__(self, lanes: int, avx512: bool = False) -> None:
        self.lanes, self._has_avx512, self.format = lanes, avx512, DOUBLE
        self.booleans = f"<{lanes} x i1>"
        self.block = "entry"
        self.lines = ["entry:"]
        self.declarations: set[str] = set()
        self._ids = count()
        self._predecessors = "", ""

    @property
    def floats(self) -> str:
        return f"<{self.lanes} x {self.format.scalar}>"

    @property
    def integers(self) -> str:
        return f"<{self.lanes} x {self.format.integer}>"

    @property
    def avx512(self) -> bool:
        """Whether a vector is exactly one of that extension's registers."""
        return self._has_avx512 and self.lanes == (8 if self.format is DOUBLE else 16)

    @contextmanager
    def in_format(self, chosen: Format) -> Iterator[None]:
        outer, self.format = self.format, chosen
        yield
        self.format = outer

    def converted(self, value: str, source: Format) -> str:
        """Return a vector of another format in the current one."""
        if source is self.format:
            return value
        conversion = "fptrunc" if source is DOUBLE else "fpext"
        return self.emit(f"{conversion} <{self.lanes} x {source.scalar}> {value} to {self.floats}")

    def name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._ids)}"

    def emit(self, instruction: str, name: str | None = None) -> str:
        name = name or self.name()
        self.append(f"{name} = {instruction}")
        return name

    def append(self, instruction: str) -> None:
        self.lines.append(f"  {instruction}")

    def begin_block(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def phi(self, dtype: str, incoming: dict[str, str], name: str | None = None) -> str:
        """Emit a phi node, given the value from each predecessor block."""
        pairs = ", ".join(f"[{value}, %{block}]" for block, value in incoming.items())
        return self.emit(f"phi {dtype} {pairs}", name)

    @contextmanager
    def for_range(self, end: str | int, first: str = "0", *, hot: bool = False) -> Iterator[str]:
        """Emit a counted loop from `first` up to `end`, whose body runs at least once.

        `hot` adds branch weights, so that the register allocator favours this loop.
        """
        preheader = self.block
        body, latch, done = (self.name("block") for _ in range(3))
        incremented = self.name()
        self.append(f"br label %{body}")
        self.begin_block(body)
        index = self.phi("i64", {preheader: first, latch: incremented})
        self._predecessors = preheader, latch
        yield index
        self.append(f"br label %{latch}")
        self.begin_block(latch)
        self.emit(f"add i64 {index}, 1", incremented)
        more = self.emit(f"icmp slt i64 {incremented}, {end}")
        weights = ', !prof !{!"branch_weights", i32 1000, i32 1}' if hot else ""
        self.append(f"br i1 {more}, label %{body}, label %{done}{weights}")
        self.begin_block(done)

    def loop_phi(self, initial: str, updated: str) -> str:
        """At the top of `for_range`, return a loop-carried vector: `initial`, then `updated`."""
        return self.phi(self.floats, dict(zip(self._predecessors, (initial, updated), strict=True)))

    def alloca(self, vectors: int) -> str:
        """Return the address of stack space, allocated once in the entry block."""
        name = self.name()
        self.lines.insert(1, f"  {name} = alloca {self.floats}, i64 {vectors}, align 64")
        return name

    def flat_index(self, row: str, width: int, column: str | int) -> str:
        """Return the index of an element of a row-major matrix."""
        return self.emit(f"add i64 {self.emit(f'mul i64 {row}, {width}')}, {column}")

    def smin(self, a: str, b: str | int, name: str | None = None) -> str:
        less = self.emit(f"icmp slt i64 {a}, {b}")
        return self.emit(f"select i1 {less}, i64 {a}, i64 {b}", name)

    def literal(self, value: float | str) -> str:
        if isinstance(value, str):
            return value
        if self.format is SINGLE:  # LLVM writes a float as the double that equals it.
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        return f"splat ({self.format.scalar} 0x{float_bits(value):016X})"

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

    def select(self, mask: str, a: str | float, b: str | float) -> str:
        choices = f"{self.floats} {self.literal(a)}, {self.floats} {self.literal(b)}"
        return self.emit(f"select {self.booleans} {mask}, {choices}")

    def intrinsic(self, name: str, *args: str) -> str:
        function = f"{self.floats} @llvm.{name}.v{self.lanes}f{self.format.integer[1:]}"
        self.declarations.add(f"declare {function}({', '.join([self.floats] * len(args))})")
        return self.emit(f"call {function}({', '.join(f'{self.floats} {x}' for x in args)})")

    def avx512_intrinsic(self, name: str, *args: str | int) -> str:
        """Call an instruction on all lanes, with the current rounding mode."""
        typed = [f"i32 {x}" if isinstance(x, int) else f"{self.floats} {x}" for x in args]
        typed += [f"{self.floats} zeroinitializer", f"i{self.lanes} -1", "i32 4"]
        suffix = "pd" if self.format is DOUBLE else "ps"
        function = f"{self.floats} @llvm.x86.avx512.mask.{name}.{suffix}.512"
        types = (x.split()[0] if x.startswith("i") else self.floats for x in typed)
        self.declarations.add(f"declare {function}({', '.join(types)})")
        return self.emit(f"call {function}({', '.join(typed)})")

    def bitwise(self, op: str, a: str, b: str | int) -> str:
        operand = b if isinstance(b, str) else f"splat ({self.format.integer} {b})"
        return self.emit(f"{op} {self.integers} {a}, {operand}")

    def to_bits(self, x: str) -> str:
        return self.emit(f"bitcast {self.floats} {x} to {self.integers}")

    def from_bits(self, bits: str) -> str:
        return self.emit(f"bitcast {self.integers} {bits} to {self.floats}")

    def pack(self, scalars: list[str]) -> str:
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.emit(
                f"insertelement {self.floats} {vector}, {self.format.scalar} {scalar}, i32 {lane}"
            )
        return vector

    def broadcast(self, scalar: str) -> str:
        return self.pack([scalar] * self.lanes)

    def transposed(self, vectors: list[str]) -> list[str]:
        """Transpose a square of vectors, by swapping ever smaller blocks across the diagonal."""
        vectors, lanes = list(vectors), range(self.lanes)
        for size in (self.lanes >> shift for shift in range(1, self.lanes.bit_length())):
            low = [self.lanes + lane - size if lane & size else lane for lane in lanes]
            high = [self.lanes + lane if lane & size else lane + size for lane in lanes]
            for row in (row for row in lanes if not row & size):
                pair = f"{self.floats} {vectors[row]}, {self.floats} {vectors[row + size]}"
                for target, picks in ((row, low), (row + size, high)):
                    mask = ", ".join(f"i32 {pick}" for pick in picks)
                    vectors[target] = self.emit(
                        f"shufflevector {pair}, <{self.lanes} x i32> <{mask}>"
                    )
        return vectors

    def unpack(self, vector: str) -> list[str]:
        return [
            self.emit(f"extractelement {self.floats} {vector}, i32 {lane}")
            for lane in range(self.lanes)
        ]

    def constant_array(self, entries: tuple[float, ...]) -> str:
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

    def load(self, dtype: str, base: str, index: str | int) -> str:
        return self.emit(f"load {dtype}, ptr {self.address(base, index)}, align 8")

    def store(self, dtype: str, value: str, base: str, index: str | int) -> None:
        self.append(f"store {dtype} {value}, ptr {self.address(base, index)}, align 8")
