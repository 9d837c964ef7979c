"""Lowering the syntax tree of plain Python loops over arrays to LLVM IR.

The subset is `for` over a range of step 1, `if`, scalar arithmetic and comparisons, indexing,
`np.zeros`, named tuples of arrays, and calls of other such functions. A scalar variable keeps the
type of its first value, and an array variable is assigned once.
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

FLOAT, INTEGER, BOOLEAN = "double", "i64", "i1"

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Mod: "srem"}
_PREDICATES = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq"}
_PRELUDE = [
    "declare double @llvm.sqrt.f64(double)",
    "declare double @llvm.fabs.f64(double)",
    "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
    "declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)",
]


class ScalarValue(NamedTuple):
    dtype: str
    name: str

    def __str__(self) -> str:
        return f"{self.dtype} {self.name}"


class Array(NamedTuple):
    """A C-contiguous array of eight-byte elements. With no dimensions, it is a variable."""

    dtype: str
    address: str
    shape: tuple[str, ...] = ()


# A named tuple of arrays is a dict of them.
Value = ScalarValue | Array | dict[str, Any]
# What a name can refer to: a `Value`, or a global such as a module, a function or a constant.
_Referent = Any


def abi_words(value: Value) -> Iterator[ScalarValue]:
    """Yield the machine words that pass a value: itself, or an address and a shape."""
    if isinstance(value, dict):
        for member in value.values():
            yield from abi_words(member)
    elif isinstance(value, Array):
        yield ScalarValue("ptr", value.address)
        yield from (ScalarValue(INTEGER, size) for size in value.shape)
    else:
        yield value


def renamed(value: Value, names: Iterator[str]) -> Value:
    if isinstance(value, dict):
        return {field: renamed(member, names) for field, member in value.items()}
    if isinstance(value, Array):
        return Array(value.dtype, next(names), tuple(next(names) for _ in value.shape))
    return ScalarValue(value.dtype, next(names))


class Module:
    """Holds one specialisation of each function for each combination of argument types."""

    def __init__(self) -> None:
        self.lines = list(_PRELUDE)
        self._specialisations: dict[object, tuple[str, str]] = {}

    def specialise(self, function: Callable[..., Any], arguments: list[Value]) -> tuple[str, str]:
        """Return the result type and the symbol of the function for these argument types."""
        names = (f"%argument{number}" for number in count())
        formals = [renamed(argument, names) for argument in arguments]
        if (key := (function, repr(formals))) not in self._specialisations:
            emitter = _FunctionEmitter(self, function)
            body = emitter.body(formals)
            name = f"@{function.__name__}.{len(self._specialisations)}"
            words = ", ".join(str(word) for argument in formals for word in abi_words(argument))
            header = f"define internal {emitter.result} {name}({words}) nounwind {{"
            self.lines += [header, *body, "}"]
            self._specialisations[key] = emitter.result, name
        return self._specialisations[key]


class _FunctionEmitter:
    def __init__(self, module: Module, function: Callable[..., Any]) -> None:
        self._module, self._function, self._ids = module, function, count()
        self._allocas: list[str] = []
        self._lines: list[str] = []
        self._symbols: dict[str, Value] = {}
        self._loops: list[tuple[str, str]] = []
        self.result = "void"

    def body(self, arguments: list[Value]) -> list[str]:
        tree: Any = ast.parse(inspect.getsource(self._function)).body[0]
        for parameter, value in zip(tree.args.args, arguments, strict=True):
            self._assign(ast.Name(parameter.arg), value)
        self._statements(tree.body[bool(ast.get_docstring(tree)) :])
        last = "ret void" if self.result == "void" else "unreachable"
        return [*self._allocas, *self._lines, last]

    def _emit(self, dtype: str, instruction: str) -> ScalarValue:
        self._lines.append(f"{(name := f'%v{next(self._ids)}')} = {instruction}")
        return ScalarValue(dtype, name)

    def _blocks(self, number: int) -> list[str]:
        return [f"block{next(self._ids)}" for _ in range(number)]

    def _jump(self, target: str, following: str | None = None) -> None:
        self._lines += [f"br label %{target}", f"{following or target}:"]

    def _branch(self, condition: ScalarValue, taken: str, other: str) -> None:
        self._lines += [f"br {condition}, label %{taken}, label %{other}", f"{taken}:"]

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
                self._jump(self._loops[-1][isinstance(node, ast.Break)], *self._blocks(1))
            case ast.Return(returned):
                number = self._scalar(returned) if returned else None
                self.result = number.dtype if number else "void"
                self._lines += [f"ret {number or 'void'}", f"{self._blocks(1)[0]}:"]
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
            self._mem_call(f"memmove.p0.p0.i64(ptr {place.address}, ptr {value.address}", place)
        else:
            raise TypeError(f"{ast.unparse(target)} names an array, so it cannot be reassigned.")

    def _alloca(self, first: ScalarValue) -> Array:
        self._allocas.append(f"{(address := f'%v{next(self._ids)}')} = alloca {first.dtype}")
        self._store(variable := Array(first.dtype, address), first)
        return variable

    def _store(self, place: Array, value: ScalarValue) -> None:
        if place.shape:
            raise TypeError("A scalar cannot be broadcast to an array. Write a loop.")
        self._lines.append(f"store {self._cast(place.dtype, value)}, ptr {place.address}")

    def _cast(self, dtype: str, value: ScalarValue) -> ScalarValue:
        if dtype == value.dtype:
            return value
        conversion = {(FLOAT, INTEGER): "sitofp", (INTEGER, BOOLEAN): "zext"}[dtype, value.dtype]
        return self._emit(dtype, f"{conversion} {value} to {dtype}")

    def _product(self, first: str, factors: tuple[str, ...]) -> str:
        for factor in factors:
            first = self._emit(INTEGER, f"mul i64 {first}, {factor}").name
        return first

    def _mem_call(self, call: str, array: Array) -> None:
        self._lines.append(f"call void @llvm.{call}, i64 {self._product('8', array.shape)}, i1 0)")

    def _lvalue(self, node: ast.expr) -> _Referent:
        """Return what an expression names, without loading it."""
        match node:
            case ast.Name(name) if name in self._symbols:
                return self._symbols[name]
            case ast.Name(name):
                return self._function.__globals__.get(name, _BUILTINS.get(name))
            case ast.Attribute(owner, name):
                whole = self._lvalue(owner)
                return whole[name] if isinstance(whole, dict) else getattr(whole, name)
            case ast.Subscript(owner, index):
                dtype, address, shape = self._lvalue(owner)
                for each in index.elts if isinstance(index, ast.Tuple) else [index]:
                    offset = self._product(self._scalar(each).name, shape := shape[1:])
                    step = f"getelementptr {dtype}, ptr {address}, i64 {offset}"
                    address = self._emit("ptr", step).name
                return Array(dtype, address, shape)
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
                found = self._lvalue(node)
                if isinstance(found, Array) and not found.shape:
                    return self._emit(found.dtype, f"load {found.dtype}, ptr {found.address}")
                return found if isinstance(found, ScalarValue | Array | dict) else _literal(found)
            case ast.BinOp(left, operator, right):
                a, b = self._promote(self._scalar(left), self._scalar(right), operator)
                name = "f" * (a.dtype == FLOAT) + _ARITHMETIC[type(operator)]
                value = self._emit(a.dtype, f"{name} {a}, {b.name}")
                if isinstance(operator, ast.Mod):  # Python's remainder has the divisor's sign.
                    shifted = self._emit(a.dtype, f"add {value}, {b.name}")
                    return self._emit(a.dtype, f"srem {shifted}, {b.name}")
                return value
            case ast.UnaryOp(ast.USub(), operand):
                return self._rvalue(ast.BinOp(ast.Constant(-1), ast.Mult(), operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._emit(BOOLEAN, f"xor {self._scalar(operand)}, true")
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
                return self._emit(result.dtype, f"load {result.dtype}, ptr {result.address}")
            case ast.Call(function, arguments, []):
                return self._call(self._lvalue(function), arguments)
        raise NotImplementedError(f"Cannot compile this syntax: {ast.unparse(node)}")

    def _promote(
        self, a: ScalarValue, b: ScalarValue, operator: object = None
    ) -> tuple[ScalarValue, ScalarValue]:
        dtype = FLOAT if FLOAT in (a.dtype, b.dtype) or isinstance(operator, ast.Div) else INTEGER
        return self._cast(dtype, a), self._cast(dtype, b)

    def _compare(self, predicate: str, a: ScalarValue, b: ScalarValue) -> ScalarValue:
        a, b = self._promote(a, b)
        test = "fcmp o" if a.dtype == FLOAT else "icmp " + "s" * (predicate != "eq")
        return self._emit(BOOLEAN, f"{test}{predicate} {a}, {b.name}")

    def _call(self, function: _Referent, nodes: list[ast.expr]) -> Value:
        if function is np.zeros:
            sizes = nodes[0].elts if isinstance(nodes[0], ast.Tuple) else nodes[:1]
            dtype = INTEGER if nodes[1:] else FLOAT
            shape = tuple(self._scalar(size).name for size in sizes)
            # On the stack, until the function returns.
            space = self._emit("ptr", f"alloca {dtype}, i64 {self._product('1', shape)}")
            array = Array(dtype, space.name, shape)
            self._mem_call(f"memset.p0.i64({space}, i8 0", array)
            return array
        values: list[Any] = [self._rvalue(node) for node in nodes]
        if function is len:
            return ScalarValue(INTEGER, values[0].shape[0])
        if function in (min, max):
            a, b = self._promote(*values)
            second = self._compare("lt" if function is min else "gt", b, a)
            return self._emit(a.dtype, f"select {second}, {b}, {a}")
        if function in (abs, np.sqrt, math.isfinite):
            name = "sqrt" if function is np.sqrt else "fabs"
            found = self._emit(FLOAT, f"call double @llvm.{name}.f64({values[0]})")
            finite = function is math.isfinite
            return self._compare("lt", found, _literal(math.inf)) if finite else found
        dtype, name = self._module.specialise(function, values)
        call = f"call {dtype} {name}({', '.join(str(w) for x in values for w in abi_words(x))})"
        if dtype != "void":
            return self._emit(dtype, call)
        self._lines.append(call)
        return {}


_BUILTINS = {function.__name__: function for function in (abs, len, max, min)}


def _literal(value: object) -> ScalarValue:
    if isinstance(value, bool):
        return ScalarValue(BOOLEAN, str(value).lower())
    if isinstance(value, Integral):
        return ScalarValue(INTEGER, str(int(value)))
    if isinstance(value, Real):
        return ScalarValue(FLOAT, f"0x{float_bits(float(value)):016X}")
    raise TypeError(f"Cannot compile this constant: {value!r}.")
