"""The typed values and the instructions to which routines are lowered."""

from collections.abc import Iterator
from typing import Any, NamedTuple

FLOAT, INTEGER, BOOLEAN, POINTER, VOID = "double", "i64", "i1", "ptr", "void"

# A named tuple's class, and then for each member its own layout, or its type and dimensions.
Layout = tuple[Any, ...]


class ScalarValue(NamedTuple):
    """`name` is a variable's, which starts with %, or a literal: a float is its bits in hex."""

    dtype: str
    name: str


class Array(NamedTuple):
    """A C-contiguous array of eight-byte elements. With no dimensions, it is a variable."""

    dtype: str
    address: str
    shape: tuple[str, ...] = ()

    @property
    def pointer(self) -> ScalarValue:
        return ScalarValue(POINTER, self.address)


class Record(NamedTuple):
    """A named tuple, whose words lie in a constant block from `offset` words after `address`.

    An array takes a word for its address and one for each dimension.
    """

    layout: Layout
    address: str
    offset: int = 0

    def member(self, name: str) -> tuple[Layout, int]:
        """Return a member's layout and offset."""
        kind, *members = self.layout
        position = kind._fields.index(name)
        return members[position], self.offset + sum(map(_count_words, members[:position]))


def _count_words(layout: Layout) -> int:
    kind, *members = layout
    return sum(map(_count_words, members)) if isinstance(kind, type) else 1 + members[0]


Value = ScalarValue | Array | Record


class Instruction(NamedTuple):
    """`detail` is a type of element, a predicate, a function's name, or labels between spaces."""

    result: ScalarValue | None
    op: str
    operands: tuple[ScalarValue, ...] = ()
    detail: str = ""


class Function(NamedTuple):
    name: str
    result: str
    formals: list[ScalarValue]
    body: list[Instruction]


def abi_words(value: Value) -> Iterator[ScalarValue]:
    """Yield the machine words that pass a value: itself, or an address and any shape."""
    if isinstance(value, Record):
        yield ScalarValue(POINTER, value.address)
    elif isinstance(value, Array):
        yield value.pointer
        yield from (ScalarValue(INTEGER, size) for size in value.shape)
    else:
        yield value


def renamed(value: Value, names: Iterator[str]) -> Value:
    if isinstance(value, Record):
        return Record(value.layout, next(names))
    if isinstance(value, Array):
        return Array(value.dtype, next(names), tuple(next(names) for _ in value.shape))
    return ScalarValue(value.dtype, next(names))
