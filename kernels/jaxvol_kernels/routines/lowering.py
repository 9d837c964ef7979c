"""Lowering the syntax tree of plain Python loops over arrays to typed instructions.

The subset is `for` over a range of step 1, `if`, scalar arithmetic and comparisons, indexing,
`np.zeros`, named tuples of arrays, and calls of other such functions and of a `Subroutine`.
A scalar variable keeps the type of its first value, and an array variable is assigned once.
Integers have 64 bits, and wrap around. `//` takes no negative operand.
"""

import ast
import linecache
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import count
from numbers import Integral, Real
from types import CodeType
from typing import Any

import numpy as np

from jaxvol_kernels.routines.instructions import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    POINTER,
    VOID,
    Array,
    BoundSubroutine,
    Function,
    Instruction,
    Layout,
    Record,
    ScalarValue,
    Value,
    abi_words,
    float_bits,
    renamed,
)

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Mod: "rem"}
_OF_INTEGERS = {
    ast.FloorDiv: "quotient",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.BitXor: "xor",
    ast.LShift: "shl",
    ast.RShift: "ashr",
}
_OF_ONE_FLOAT = {abs: "fabs", np.sqrt: "sqrt", np.log: "log"}
_PREDICATES = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq"}

# What a name can refer to: a `Value`, or a global such as a module, a function or a constant.
_Referent = Any
# One specialisation of each function for each combination of argument types, callees first.
_Functions = dict[object, Function]

_BUILTINS = {function.__name__: function for function in (abs, int, len, max, min)}


def lower(function: Callable[..., int], layout: Layout) -> list[Function]:
    """Return the functions of a routine. The last takes the block of words, and two integers."""
    functions: _Functions = {}
    integer = ScalarValue(INTEGER, "")
    if _specialised(functions, function, [Record(layout, ""), integer, integer]).result != INTEGER:
        raise TypeError(f"{function.__name__} must return an integer.")
    return list(functions.values())


def _specialised(functions: _Functions, function: Any, arguments: list[Value]) -> Function:
    names = (f"%argument{number}" for number in count())
    formals = [renamed(argument, names) for argument in arguments]
    if (key := (function, repr(formals))) not in functions:
        emitter = _FunctionEmitter(functions, function)
        body, words = emitter.body(formals), [x for each in formals for x in abi_words(each)]
        name = f"{function.__name__.strip('_')}_{len(functions)}"
        functions[key] = Function(name, emitter.result, words, body)
    return functions[key]


class _FunctionEmitter:
    def __init__(self, functions: _Functions, function: Callable[..., Any]) -> None:
        self._functions, self._function, self._ids = functions, function, count()
        self._entry: list[Instruction] = []
        self._fields: dict[tuple[str, int], ScalarValue] = {}
        self._body: list[Instruction] = []
        self._symbols: dict[str, Value] = {}
        self._loops: list[tuple[str, str]] = []
        self.result = VOID

    def body(self, arguments: list[Value]) -> list[Instruction]:
        tree = _definition_of(self._function)
        for parameter, value in zip(tree.args.args, arguments, strict=True):
            self._assign(ast.Name(parameter.arg), value)
        self._statements(tree.body[1:] if ast.get_docstring(tree) else tree.body)
        self._do("return" if self.result == VOID else "unreachable")
        return [*self._entry, *self._body]

    def _emit(self, dtype: str, op: str, *operands: ScalarValue, detail: str = "") -> ScalarValue:
        result = ScalarValue(dtype, f"%v{next(self._ids)}")
        self._body.append(Instruction(result, op, operands, detail))
        return result

    def _do(self, op: str, *operands: ScalarValue, detail: str = "") -> None:
        self._body.append(Instruction(None, op, operands, detail))

    def _blocks(self, number: int) -> list[str]:
        return [f"block{next(self._ids)}" for _ in range(number)]

    def _jump(self, target: str, following: str | None = None) -> None:
        self._do("jump", detail=target)
        self._do("label", detail=following or target)

    def _branch(self, condition: ScalarValue, taken: str, other: str) -> None:
        if condition.dtype != BOOLEAN:
            raise TypeError("A condition must be a comparison, not a number.")
        self._do("branch", condition, detail=f"{taken} {other}")
        self._do("label", detail=taken)

    def _statements(self, nodes: list[ast.stmt]) -> None:
        for node in nodes:
            self._statement(node)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, value in zip(targets, list(map(self._rvalue, values)), strict=True):
                    self._assign(target, value)
            case ast.Assign([target], source):
                self._assign(target, self._rvalue(source))
            case ast.AugAssign(target, operator, source):
                self._assign(target, self._rvalue(ast.BinOp(target, operator, source)))
            case ast.If(test, body, otherwise):
                taken, other, after = self._blocks(3)
                self._branch(self._scalar(test), taken, other)
                self._statements(body)
                self._jump(after, other)
                self._statements(otherwise)
                self._jump(after)
            case ast.For(
                ast.Name() as counter, ast.Call(ast.Name("range"), [*start, end]), body, []
            ) if len(start) < 2:
                self._loop(counter, start[0] if start else ast.Constant(0), end, body)
            case ast.Continue() | ast.Break():
                latch, after = self._loops[-1]
                self._jump(after if isinstance(node, ast.Break) else latch, self._blocks(1)[0])
            case ast.Return(returned):
                numbers = [self._scalar(returned)] if returned else []
                self.result = numbers[0].dtype if numbers else VOID
                self._do("return", *numbers)
                self._do("label", detail=self._blocks(1)[0])
            case ast.Expr(ast.Call() as call):
                self._rvalue(call)
            case _:
                raise NotImplementedError(f"Cannot compile this syntax: {ast.unparse(node)}")

    def _loop(
        self, counter: ast.Name, start: ast.expr, end: ast.expr, body: list[ast.stmt]
    ) -> None:
        header, first, latch, after = self._blocks(4)
        last = self._scalar(end)
        self._assign(counter, self._rvalue(start))
        self._jump(header)
        self._branch(self._compare("lt", self._scalar(counter), last), first, after)
        self._loops.append((latch, after))
        self._statements(body)
        self._loops.pop()
        self._jump(latch)
        self._statement(ast.AugAssign(counter, ast.Add(), ast.Constant(1)))
        self._jump(header, after)

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name) and target.id not in self._symbols:
            self._symbols[target.id] = (
                self._alloca(value) if isinstance(value, ScalarValue) else value
            )
        elif isinstance(value, ScalarValue):
            self._store(self._lvalue(target), value)
        elif isinstance(value, Array) and isinstance(target, ast.Subscript):
            place = self._lvalue(target)
            self._do("copy", place.pointer, value.pointer, self._size(place.shape))
        else:
            raise TypeError(f"{ast.unparse(target)} names an array, so it cannot be reassigned.")

    def _alloca(self, first: ScalarValue) -> Array:
        variable = Array(first.dtype, f"%v{next(self._ids)}")
        self._entry.append(Instruction(variable.pointer, "variable", (), first.dtype))
        self._store(variable, first)
        return variable

    def _store(self, place: Array, value: ScalarValue) -> None:
        if place.shape:
            raise TypeError("A scalar cannot be broadcast to an array. Write a loop.")
        self._do("store", self._cast(place.dtype, value), place.pointer)

    def _cast(self, dtype: str, value: ScalarValue) -> ScalarValue:
        if dtype == value.dtype:
            return value
        if (dtype, value.dtype) not in ((FLOAT, INTEGER), (INTEGER, BOOLEAN)):
            raise TypeError(f"A {value.dtype} cannot stand for a {dtype}.")
        return self._emit(dtype, "widen", value)

    def _size(self, shape: tuple[str, ...], first: ScalarValue | None = None) -> ScalarValue:
        size = first or _literal(1)
        for factor in shape:
            size = self._emit(INTEGER, "mul", size, ScalarValue(INTEGER, factor))
        return size

    def _load(self, place: Array) -> ScalarValue:
        return self._emit(place.dtype, "load", place.pointer)

    def _member(self, record: Record, name: str) -> Value:
        layout, offset = record.member(name)
        if isinstance(layout[0], type):
            return Record(layout, record.address, offset)
        dtype, dimensions = layout
        if not dimensions:
            return self._field(dtype, record.address, offset)
        address = self._field(POINTER, record.address, offset).name
        shape = (self._field(INTEGER, record.address, offset + 1 + k) for k in range(dimensions))
        return Array(dtype, address, tuple(size.name for size in shape))

    def _field(self, dtype: str, block: str, offset: int) -> ScalarValue:
        """Read a word of a record once, on entry, so that no loop reads it again."""
        if (block, offset) not in self._fields:
            self._fields[block, offset] = word = ScalarValue(dtype, f"%v{next(self._ids)}")
            operands = ScalarValue(POINTER, block), _literal(offset)
            self._entry.append(Instruction(word, "field", operands))
        return self._fields[block, offset]

    def _argument(self, node: ast.expr) -> Value:
        value = self._rvalue(node)
        if not (isinstance(value, Record) and value.offset):
            return value
        operands = ScalarValue(POINTER, value.address), _literal(value.offset)
        return Record(value.layout, self._emit(POINTER, "offset", *operands).name)

    def _lvalue(self, node: ast.expr) -> _Referent:
        """Return what an expression names, without loading it."""
        match node:
            case ast.Name(name) if name in self._symbols:
                return self._symbols[name]
            case ast.Name(name):
                return self._function.__globals__.get(name, _BUILTINS.get(name))
            case ast.Attribute(owner, name):
                whole = self._lvalue(owner)
                if isinstance(whole, Record):
                    return self._member(whole, name)
                return getattr(whole, name)
            case ast.Subscript(owner, index):
                array = self._lvalue(owner)
                for each in index.elts if isinstance(index, ast.Tuple) else [index]:
                    offset = self._size(array.shape[1:], self._scalar(each))
                    address = self._emit(POINTER, "offset", array.pointer, offset).name
                    array = Array(array.dtype, address, array.shape[1:])
                return array
        return self._rvalue(node)

    def _scalar(self, node: ast.expr) -> ScalarValue:
        if not isinstance(value := self._rvalue(node), ScalarValue):
            raise TypeError(f"{ast.unparse(node)} must be a scalar.")
        return value

    def _rvalue(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(constant):
                return _literal(constant)
            case ast.Name() | ast.Attribute() | ast.Subscript():
                referent = self._lvalue(node)
                if isinstance(referent, Array) and not referent.shape:
                    return self._load(referent)
                return referent if isinstance(referent, Value) else _literal(referent)
            case ast.BinOp(left, operator, right) if type(operator) in _OF_INTEGERS:
                a, b = (self._cast(INTEGER, self._scalar(each)) for each in (left, right))
                return self._emit(INTEGER, _OF_INTEGERS[type(operator)], a, b)
            case ast.BinOp(left, operator, right):
                a, b = self._promote(self._scalar(left), self._scalar(right), operator)
                value = self._emit(a.dtype, _ARITHMETIC[type(operator)], a, b)
                if isinstance(operator, ast.Mod):  # Python's remainder has the divisor's sign.
                    return self._emit(a.dtype, "rem", self._emit(a.dtype, "add", value, b), b)
                return value
            case ast.UnaryOp(ast.USub(), operand):
                return self._rvalue(ast.BinOp(ast.Constant(-1), ast.Mult(), operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._emit(BOOLEAN, "not", self._scalar(operand))
            case ast.Compare(left, [ast.NotEq()], rights):
                return self._rvalue(ast.UnaryOp(ast.Not(), ast.Compare(left, [ast.Eq()], rights)))
            case ast.Compare(left, [comparison], [right]):
                predicate = _PREDICATES[type(comparison)]
                return self._compare(predicate, self._scalar(left), self._scalar(right))
            case ast.BoolOp(operator, [first, *rest]):
                others = ast.BoolOp(operator, rest) if rest[1:] else rest[0]
                decided = ast.Constant(isinstance(operator, ast.Or))
                choices = (decided, others) if decided.value else (others, decided)
                return self._rvalue(ast.IfExp(first, *choices))
            case ast.IfExp(test, chosen, otherwise):
                taken, other, after = self._blocks(3)
                self._branch(self._scalar(test), taken, other)
                result = self._alloca(self._scalar(chosen))
                self._jump(after, other)
                self._store(result, self._scalar(otherwise))
                self._jump(after)
                return self._load(result)
            case ast.Call(function, arguments, []):
                return self._call(self._lvalue(function), arguments)
        raise NotImplementedError(f"Cannot compile this syntax: {ast.unparse(node)}")

    def _promote(
        self, a: ScalarValue, b: ScalarValue, operator: object = None
    ) -> tuple[ScalarValue, ScalarValue]:
        dtype = FLOAT if FLOAT in (a.dtype, b.dtype) or isinstance(operator, ast.Div) else INTEGER
        return self._cast(dtype, a), self._cast(dtype, b)

    def _compare(self, predicate: str, a: ScalarValue, b: ScalarValue) -> ScalarValue:
        return self._emit(BOOLEAN, "compare", *self._promote(a, b), detail=predicate)

    def _call(self, function: _Referent, nodes: list[ast.expr]) -> Value:
        if function is np.zeros:
            sizes = nodes[0].elts if isinstance(nodes[0], ast.Tuple) else nodes[:1]
            dtype = INTEGER if nodes[1:] else FLOAT
            shape = tuple(self._scalar(size).name for size in sizes)
            # On the stack, until the function returns.
            return Array(dtype, self._emit(POINTER, "zeros", self._size(shape)).name, shape)
        values: list[Any] = [self._argument(node) for node in nodes]
        if isinstance(function, Record) and function.layout[0] is BoundSubroutine:
            items = self._emit(POINTER, "offset", values[0].pointer, values[1])
            callee: list[Any] = [self._member(function, name) for name in ("function", "context")]
            return self._emit(INTEGER, "subroutine", *callee, items, values[2])
        if function is int:
            return self._emit(INTEGER, "truncate", self._cast(FLOAT, values[0]))
        if function is len:
            return ScalarValue(INTEGER, values[0].shape[0])
        if function in (min, max):
            a, b = self._promote(*values)
            second = self._compare("lt" if function is min else "gt", b, a)
            return self._emit(a.dtype, "select", second, b, a)
        if function in _OF_ONE_FLOAT:
            return self._emit(FLOAT, _OF_ONE_FLOAT[function], self._cast(FLOAT, values[0]))
        if function is math.isfinite:
            return self._compare("lt", self._emit(FLOAT, "fabs", values[0]), _literal(math.inf))
        name, dtype, _, _ = _specialised(self._functions, function, values)
        words = (word for value in values for word in abi_words(value))
        if dtype != VOID:
            return self._emit(dtype, "call", *words, detail=name)
        self._do("call", *words, detail=name)
        return ScalarValue(VOID, "")


def _literal(value: object) -> ScalarValue:
    if isinstance(value, bool):
        return ScalarValue(BOOLEAN, str(value).lower())
    if isinstance(value, Integral):
        return ScalarValue(INTEGER, str(int(value)))
    if isinstance(value, Real):
        return ScalarValue(FLOAT, f"0x{float_bits(float(value)):016X}")
    raise TypeError(f"Cannot compile this constant: {value!r}.")


def _definition_of(function: Any) -> ast.FunctionDef:
    """Return the definition that compiles to the function's code, wherever in its file it is."""
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    for compiled, definition in _definitions(text):
        if compiled.replace(co_firstlineno=code.co_firstlineno) == code:
            return definition
    raise RuntimeError(
        f"{function.__name__} cannot be compiled, because its source in {code.co_filename} is "
        "missing or has changed since it was imported, as in an upgrade. Restart Python."
    )


@lru_cache(maxsize=64)
def _definitions(text: str) -> list[tuple[CodeType, ast.FunctionDef]]:
    try:
        tree = ast.parse(text)
        module = compile(tree, "<source>", "exec", dont_inherit=True)
    except SyntaxError:
        return []
    by_place = {
        (node.name, min([node.lineno, *(each.lineno for each in node.decorator_list)])): node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
    }
    places = ((code, (code.co_name, code.co_firstlineno)) for code in _nested(module))
    return [(code, by_place[place]) for code, place in places if place in by_place]


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)
