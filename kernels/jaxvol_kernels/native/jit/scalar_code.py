"""Plain Python loops over arrays, as LLVM IR.

It takes `for` over a range, `if`, arithmetic and comparisons of numbers, indexing,
`np.zeros`, named tuples of arrays, and calls of other such functions. A number's variable keeps
the type of its first value, and an array's variable is set once.
"""

import ast
import inspect
import math
from collections.abc import Callable, Iterator
from itertools import count
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jaxvol_kernels.native.builder import float_bits

FLOAT, INTEGER, FLAG = "double", "i64", "i1"

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Mod: "srem"}
_PREDICATES = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq"}
_PRELUDE = [
    "declare double @llvm.sqrt.f64(double)",
    "declare double @llvm.fabs.f64(double)",
    "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
    "declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)",
]


class Number(NamedTuple):
    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Array(NamedTuple):
    """A C-contiguous array of eight-byte elements. With no dimensions, it is a variable."""

    kind: str
    address: str
    shape: tuple[str, ...] = ()


# A named tuple of arrays is a dict of them.
Value = Number | Array | dict[str, Any]


def words_of(value: Value) -> Iterator[Number]:
    """Yield what must be passed for a value: itself, or an address and a shape."""
    if isinstance(value, dict):
        for member in value.values():
            yield from words_of(member)
    elif isinstance(value, Array):
        yield Number("ptr", value.address)
        yield from (Number(INTEGER, size) for size in value.shape)
    else:
        yield value


def renamed(value: Value, names: Iterator[str]) -> Value:
    if isinstance(value, dict):
        return {field: renamed(member, names) for field, member in value.items()}
    if isinstance(value, Array):
        return Array(value.kind, next(names), tuple(next(names) for _ in value.shape))
    return Number(value.kind, next(names))


class Module:
    """Holds each function once for each combination of its arguments' types."""

    def __init__(self) -> None:
        self.lines = list(_PRELUDE)
        self._defined: dict[object, tuple[str, str]] = {}

    def function(self, function: Callable[..., Any], arguments: list[Value]) -> tuple[str, str]:
        """Return the type of the function's result, and its name."""
        names = (f"%argument{number}" for number in count())
        own = [renamed(argument, names) for argument in arguments]
        if (key := (function, repr(own))) not in self._defined:
            writer = _Writer(self, function)
            body = writer.body(own)
            name = f"@{function.__name__}.{len(self._defined)}"
            words = ", ".join(str(word) for argument in own for word in words_of(argument))
            self.lines += [
                f"define internal {writer.result} {name}({words}) nounwind {{",
                *body,
                "}",
            ]
            self._defined[key] = writer.result, name
        return self._defined[key]


class _Writer:
    def __init__(self, module: Module, function: Callable[..., Any]) -> None:
        self._module, self._function, self._serials = module, function, count()
        self._variables: list[str] = []
        self._lines: list[str] = []
        self._names: dict[str, Value] = {}
        self._loops: list[tuple[str, str]] = []
        self.result = "void"

    def body(self, arguments: list[Value]) -> list[str]:
        tree: Any = ast.parse(inspect.getsource(self._function)).body[0]
        for parameter, value in zip(tree.args.args, arguments, strict=True):
            self._assign(ast.Name(parameter.arg), value)
        self._statements(tree.body[bool(ast.get_docstring(tree)) :])
        last = "ret void" if self.result == "void" else "unreachable"
        return [*self._variables, *self._lines, last]

    def _emit(self, kind: str, instruction: str) -> Number:
        self._lines.append(f"{(name := f'%v{next(self._serials)}')} = {instruction}")
        return Number(kind, name)

    def _blocks(self, number: int) -> list[str]:
        return [f"block{next(self._serials)}" for _ in range(number)]

    def _jump(self, target: str, following: str | None = None) -> None:
        self._lines += [f"br label %{target}", f"{following or target}:"]

    def _branch(self, flag: Number, taken: str, other: str) -> None:
        self._lines += [f"br {flag}, label %{taken}, label %{other}", f"{taken}:"]

    def _statements(self, nodes: list[ast.stmt]) -> None:
        for node in nodes:
            self._statement(node)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, value in zip(targets, list(map(self._value, values)), strict=True):
                    self._assign(target, value)
            case ast.Assign([target], source):
                self._assign(target, self._value(source))
            case ast.AugAssign(target, operator, source):
                self._assign(target, self._value(ast.BinOp(target, operator, source)))
            case ast.If(test, body, otherwise):
                taken, other, after = self._blocks(3)
                self._branch(self._number(test), taken, other)
                self._statements(body)
                self._jump(after, other)
                self._statements(otherwise)
                self._jump(after)
            case ast.For(
                ast.Name() as counter, ast.Call(ast.Name("range"), [*start, end]), body, []
            ):
                self._loop(counter, start[0] if start else ast.Constant(0), end, body)
            case ast.Continue() | ast.Break():
                self._jump(self._loops[-1][isinstance(node, ast.Break)], *self._blocks(1))
            case ast.Return(returned):
                number = self._number(returned) if returned else None
                self.result = number.kind if number else "void"
                self._lines += [f"ret {number or 'void'}", f"{self._blocks(1)[0]}:"]
            case ast.Expr(ast.Call() as call):
                self._value(call)
            case _:
                raise NotImplementedError(f"A routine cannot hold: {ast.unparse(node)}")

    def _loop(
        self, counter: ast.Name, start: ast.expr, end: ast.expr, body: list[ast.stmt]
    ) -> None:
        test, inside, following, after = self._blocks(4)
        last = self._number(end)
        self._assign(counter, self._value(start))
        self._jump(test)
        self._branch(self._compare("lt", self._number(counter), last), inside, after)
        self._loops.append((following, after))
        self._statements(body)
        self._loops.pop()
        self._jump(following)
        self._statement(ast.AugAssign(counter, ast.Add(), ast.Constant(1)))
        self._jump(test, after)

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name) and target.id not in self._names:
            self._names[target.id] = self._variable(value) if isinstance(value, Number) else value
        elif isinstance(value, Number):
            self._store(self._place(target), value)
        elif isinstance(value, Array) and isinstance(target, ast.Subscript):
            place = self._place(target)
            self._fill(f"memmove.p0.p0.i64(ptr {place.address}, ptr {value.address}", place)
        else:
            raise TypeError(
                f"{ast.unparse(target)} is an array's name, so it can be set only once."
            )

    def _variable(self, first: Number) -> Array:
        self._variables.append(f"{(address := f'%v{next(self._serials)}')} = alloca {first.kind}")
        self._store(variable := Array(first.kind, address), first)
        return variable

    def _store(self, place: Array, value: Number) -> None:
        if place.shape:
            raise TypeError("A number cannot fill an array. Write a loop.")
        self._lines.append(f"store {self._as(place.kind, value)}, ptr {place.address}")

    def _as(self, kind: str, value: Number) -> Number:
        if kind == value.kind:
            return value
        conversion = {(FLOAT, INTEGER): "sitofp", (INTEGER, FLAG): "zext"}[kind, value.kind]
        return self._emit(kind, f"{conversion} {value} to {kind}")

    def _product(self, first: str, factors: tuple[str, ...]) -> str:
        for factor in factors:
            first = self._emit(INTEGER, f"mul i64 {first}, {factor}").name
        return first

    def _fill(self, call: str, array: Array) -> None:
        self._lines.append(f"call void @llvm.{call}, i64 {self._product('8', array.shape)}, i1 0)")

    def _place(self, node: ast.expr) -> Any:
        """Return what an expression names, without loading it."""
        match node:
            case ast.Name(name) if name in self._names:
                return self._names[name]
            case ast.Name(name):
                return self._function.__globals__.get(name, _BUILT_IN.get(name))
            case ast.Attribute(owner, name):
                whole = self._place(owner)
                return whole[name] if isinstance(whole, dict) else getattr(whole, name)
            case ast.Subscript(owner, index):
                kind, address, shape = self._place(owner)
                for each in index.elts if isinstance(index, ast.Tuple) else [index]:
                    offset = self._product(self._number(each).name, shape := shape[1:])
                    step = f"getelementptr {kind}, ptr {address}, i64 {offset}"
                    address = self._emit("ptr", step).name
                return Array(kind, address, shape)
        return self._value(node)

    def _number(self, node: ast.expr) -> Number:
        if not isinstance(value := self._value(node), Number):
            raise TypeError(f"{ast.unparse(node)} must be a number.")
        return value

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(constant):
                return _literal(constant)
            case ast.Name() | ast.Attribute() | ast.Subscript():
                found = self._place(node)
                if isinstance(found, Array) and not found.shape:
                    return self._emit(found.kind, f"load {found.kind}, ptr {found.address}")
                return found if isinstance(found, Number | Array | dict) else _literal(found)
            case ast.BinOp(left, operator, right):
                a, b = self._alike(self._number(left), self._number(right), operator)
                name = "f" * (a.kind == FLOAT) + _ARITHMETIC[type(operator)]
                return self._emit(a.kind, f"{name} {a}, {b.name}")
            case ast.UnaryOp(ast.USub(), operand):
                return self._value(ast.BinOp(ast.Constant(-1), ast.Mult(), operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._emit(FLAG, f"xor {self._number(operand)}, true")
            case ast.Compare(left, [ast.NotEq()], rights):
                return self._value(ast.UnaryOp(ast.Not(), ast.Compare(left, [ast.Eq()], rights)))
            case ast.Compare(left, [comparison], [right]):
                predicate = _PREDICATES[type(comparison)]
                return self._compare(predicate, self._number(left), self._number(right))
            case ast.BoolOp(operator, [first, *rest]):
                others = ast.BoolOp(operator, rest) if rest[1:] else rest[0]
                decided = ast.Constant(isinstance(operator, ast.Or))
                choices = (decided, others) if decided.value else (others, decided)
                return self._value(ast.IfExp(first, *choices))
            case ast.IfExp(test, chosen, otherwise):
                taken, other, after = self._blocks(3)
                self._branch(self._number(test), taken, other)
                result = self._variable(self._number(chosen))
                self._jump(after, other)
                self._store(result, self._number(otherwise))
                self._jump(after)
                return self._emit(result.kind, f"load {result.kind}, ptr {result.address}")
            case ast.Call(function, arguments, []):
                return self._call(self._place(function), arguments)
        raise NotImplementedError(f"A routine cannot hold: {ast.unparse(node)}")

    def _alike(self, a: Number, b: Number, operator: object = None) -> tuple[Number, Number]:
        kind = FLOAT if FLOAT in (a.kind, b.kind) or isinstance(operator, ast.Div) else INTEGER
        return self._as(kind, a), self._as(kind, b)

    def _compare(self, predicate: str, a: Number, b: Number) -> Number:
        a, b = self._alike(a, b)
        test = "fcmp o" if a.kind == FLOAT else "icmp " + "s" * (predicate != "eq")
        return self._emit(FLAG, f"{test}{predicate} {a}, {b.name}")

    def _call(self, function: Any, nodes: list[ast.expr]) -> Value:
        if function is np.zeros:
            sizes = nodes[0].elts if isinstance(nodes[0], ast.Tuple) else nodes[:1]
            kind = INTEGER if nodes[1:] else FLOAT
            shape = tuple(self._number(size).name for size in sizes)
            # On the stack, until the function returns.
            space = self._emit("ptr", f"alloca {kind}, i64 {self._product('1', shape)}")
            self._fill(f"memset.p0.i64({space}, i8 0", array := Array(kind, space.name, shape))
            return array
        values: list[Any] = [self._value(node) for node in nodes]
        if function is len:
            return Number(INTEGER, values[0].shape[0])
        if function in (min, max):
            a, b = self._alike(*values)
            second = self._compare("lt" if function is min else "gt", b, a)
            return self._emit(a.kind, f"select {second}, {b}, {a}")
        if function in (abs, np.sqrt, math.isfinite):
            name = "sqrt" if function is np.sqrt else "fabs"
            found = self._emit(FLOAT, f"call double @llvm.{name}.f64({values[0]})")
            finite = function is math.isfinite
            return self._compare("lt", found, _literal(math.inf)) if finite else found
        kind, name = self._module.function(function, values)
        call = f"call {kind} {name}({', '.join(str(w) for x in values for w in words_of(x))})"
        if kind != "void":
            return self._emit(kind, call)
        self._lines.append(call)
        return {}


_BUILT_IN = {function.__name__: function for function in (abs, len, max, min)}


def _literal(value: object) -> Number:
    if isinstance(value, bool):
        return Number(FLAG, str(value).lower())
    if isinstance(value, Integral):
        return Number(INTEGER, str(int(value)))
    if isinstance(value, Real):
        return Number(FLOAT, f"0x{float_bits(float(value)):016X}")
    raise TypeError(f"A routine has no use for {value!r}.")
