"""The typed values and instructions of a routine, and the words that pass its first argument."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxvol_kernels.panel import Floats, OnDevice, Panel

FLOAT, INTEGER, BOOLEAN, POINTER, VOID = "double", "i64", "i1", "ptr", "void"

# A named tuple's class, and then for each member its own layout, or its type and dimensions.
Layout = tuple[Any, ...]

_TYPES = {np.dtype(np.float64): FLOAT, np.dtype(np.int64): INTEGER}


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


@dataclass(frozen=True)
class Subroutine:
    """A kernel that a routine calls as `subroutine(items, first, count)`.

    For each i among `items[first : first + count]`, whose series must rise in length, that fills
    `results[i]` from `params[i]` and series i of the panel. It returns 0 unless it failed. The
    routine may use `params` and `results`, and read `width`: how many items the engine takes at
    once to best effect.

    Attributes:
        source: A `Pointwise`, a recursion with its `Order`, or a Python function of the items.
        in_float32: Whether the engine may compute a recursion's totals in single precision.
    """

    source: Any
    params: Floats
    panel: Panel
    results: Floats
    in_float32: bool = False

    if TYPE_CHECKING:  # These exist only inside a compiled routine.

        @property
        def width(self) -> int: ...
        def __call__(self, items: Any, first: int, count: int) -> int: ...


class BoundSubroutine(NamedTuple):
    """A `Subroutine` as compiled code sees it. `context` is the address of its arrays' list."""

    function: int
    context: int
    width: int
    params: Floats
    results: Floats


def float_bits(value: float) -> int:
    return struct.unpack("<Q", struct.pack("<d", value))[0]


class Argument:
    """A named tuple's `layout`, and the `words` that pass it.

    `address` says where an array lies, and `bind` gives a subroutine's function, context and width.
    """

    def __init__(
        self,
        work: tuple[Any, ...],
        address: Callable[[Any], int],
        bind: Callable[[Subroutine], tuple[int, int, int]] | None = None,
    ) -> None:
        self._address, self._bind = address, bind
        # A fit passes hundreds of arrays, many of them more than once.
        self._known: dict[int, tuple[Layout, list[int], object]] = {}
        self.words: list[int] = []
        self.layout = self._add_members(work)

    def _add_members(self, record: tuple[Any, ...]) -> Layout:
        layout: list[Any] = [type(record)]
        words, known = self.words, self._known
        for value in record:
            if (earlier := known.get(id(value))) is not None:
                words += earlier[1]
            else:
                start = len(words)
                earlier = known[id(value)] = self._add(value), words[start:], value
            layout.append(earlier[0])
        return tuple(layout)

    def _add(self, value: Any) -> Layout:
        if isinstance(value, (np.ndarray, OnDevice)):
            dtype, shape = _TYPES.get(value.dtype), value.shape
            if not (dtype and shape and (isinstance(value, OnDevice) or _is_plain(value))):
                raise TypeError("Compiled code takes C-contiguous arrays of float64 or int64.")
            self.words += self._address(value), *shape
            return dtype, len(shape)
        if isinstance(value, tuple):
            return self._add_members(value)
        if isinstance(value, float):
            self.words += struct.unpack("<q", struct.pack("<d", value))
            return FLOAT, 0
        if self._bind and isinstance(value, Subroutine):
            bound = BoundSubroutine(*self._bind(value), value.params, value.results)
            return self._add_members(bound)
        self.words.append(int(value))
        return INTEGER, 0


def _is_plain(array: Any) -> bool:
    flags = array.flags
    return flags.c_contiguous and flags.aligned


def members_of(work: tuple[Any, ...]) -> Iterator[Any]:
    for value in work:
        if isinstance(value, tuple):
            yield from members_of(value)
        else:
            yield value
