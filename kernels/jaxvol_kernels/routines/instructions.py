"""The typed values and the instructions to which routines are lowered."""

from collections.abc import Iterator
from typing import Any, NamedTuple

FLOAT, INTEGER, BOOLEAN, POINTER, VOID = "double", "i64", "i1", "ptr", "void"
# The members of a `Subroutine` that make the call.
FUNCTION, CONTEXT = "_function", "_context"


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


# A named tuple of arrays is a dict of them.
Value = ScalarValue | Array | dict[str, Any]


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
    """Yield the machine words that pass a value: itself, or an address and a shape."""
    if isinstance(value, dict):
        for member in value.values():
            yield from abi_words(member)
    elif isinstance(value, Array):
        yield value.pointer
        yield from (ScalarValue(INTEGER, size) for size in value.shape)
    else:
        yield value


def renamed(value: Value, names: Iterator[str]) -> Value:
    if isinstance(value, dict):
        return {field: renamed(member, names) for field, member in value.items()}
    if isinstance(value, Array):
        return Array(value.dtype, next(names), tuple(next(names) for _ in value.shape))
    return ScalarValue(value.dtype, next(names))
