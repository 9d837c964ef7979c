"""Lowering JAX's primitives to the elementary operations.

A division is lowered to a product with a reciprocal, which can be shared and hoisted. But 49 times
the reciprocal of 49 is just below 1, so a floor or a comparison would jump too late. Those read
the true quotient instead: see `with_true_quotients`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.symbolic.graph import COMPARISONS, LIBM, Node

_BERNOULLI = ("1/6", "-1/30", "1/42", "-1/30", "5/66", "-691/2730", "7/6")
_STIRLING = [float(Fraction(b) / (2 * n * (2 * n - 1))) for n, b in enumerate(_BERNOULLI, 1)]
# From this argument up, the truncation error of Stirling's series is below rounding error.
_STIRLING_SHIFT = 10


def _operation(op: str) -> Callable[..., Node]:
    return lambda first, *rest: first.graph.apply(op, first, *rest)


_log, _exp, _abs, _max = map(_operation, ("log", "exp", "abs", "max"))
_reciprocal, _select, _less, _floor = map(_operation, ("reciprocal", "select", "lt", "floor"))


def integer_power(x: Node, exponent: int) -> Node:
    if exponent < 0:
        return integer_power(_reciprocal(x), -exponent)
    if exponent <= 1:
        return x if exponent else x.graph.constant(1.0)
    root = integer_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def truncate(x: Node) -> Node:
    return _select(_less(x, 0.0), -_floor(-x), _floor(x))


def _power(x: Node, exponent: Node) -> Node:
    if exponent.value is not None and exponent.value.is_integer():
        return integer_power(x, int(exponent.value))
    if exponent.value in (0.5, -0.5):
        return x.graph.apply("sqrt" if exponent.value == 0.5 else "rsqrt", x)
    at_zero = _select(_less(exponent, 0.0), math.inf, x.graph.apply("eq", exponent, 0.0))
    return _select(x.graph.apply("eq", x, 0.0), at_zero, _power_of_nonzero(x, exponent))


def _power_of_nonzero(x: Node, exponent: Node) -> Node:
    if _is_never_negative(x):
        return _exp(exponent * _log(x))
    # A negative number has whole powers only, whose signs alternate.
    parity = exponent - 2.0 * _floor(0.5 * exponent)
    is_even, is_odd = (x.graph.apply("eq", parity, remainder) for remainder in (0.0, 1.0))
    sign = _select(is_even, 1.0, _select(is_odd, -1.0, math.nan))
    return _select(_less(x, 0.0), sign, 1.0) * _exp(exponent * _log(_abs(x)))


def _is_never_negative(x: Node) -> bool:
    if x.op == "select":
        return all(map(_is_never_negative, x.args[1:]))
    if x.value is not None:
        return x.value >= 0
    return x.op in ("abs", "square", "sqrt", "rsqrt", "exp")


def _logistic(x: Node) -> Node:
    negative = _less(x, 0.0)
    small = _exp(_select(negative, x, -x))
    return _select(negative, small, 1.0) * _reciprocal(small + 1.0)


def _log_gamma(x: Node) -> Node:
    """Stirling's series at a shifted argument, with the reflection formula for x < 0."""
    reflected = _less(x, 0.0)
    positive = _select(reflected, -x + 1.0, x)
    shifted = positive + _STIRLING_SHIFT
    series = x.graph.constant(0.0)
    for coefficient in reversed(_STIRLING):
        series = series * integer_power(shifted, -2) + coefficient
    stirling = (shifted - 0.5) * _log(shifted) - shifted + series * _reciprocal(shifted)
    rising = math.prod((positive + k for k in range(1, _STIRLING_SHIFT)), start=positive)
    direct = stirling + 0.5 * math.log(2 * math.pi) - _log(rising)
    sine = x.graph.apply("sin", math.pi * _select(reflected, x - _floor(x), 0.5))
    return _select(reflected, -direct - _log(sine) + math.log(math.pi), direct)


def _digamma(x: Node) -> Node:
    """The derivative of `_log_gamma`, term by term, since JAX differentiates `lgamma` to this."""
    reflected = _less(x, 0.0)
    positive = _select(reflected, -x + 1.0, x)
    inverse, series = _reciprocal(positive + _STIRLING_SHIFT), x.graph.constant(0.0)
    for n, coefficient in reversed(list(enumerate(_STIRLING, 1))):
        series = (series + coefficient * (2 * n - 1)) * inverse * inverse
    direct = _log(positive + _STIRLING_SHIFT) - 0.5 * inverse - series
    for k in range(_STIRLING_SHIFT):
        direct = direct - _reciprocal(positive + k)
    angle = math.pi * _select(reflected, x - _floor(x), 0.5)
    cotangent = x.graph.apply("cos", angle) * _reciprocal(x.graph.apply("sin", angle))
    return _select(reflected, direct - math.pi * cotangent, direct)


def _select_n(which: Node, *cases: Node) -> Node:
    if len(cases) == 2:
        return _select(which, cases[1], cases[0])
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = _select(which.graph.apply("eq", which, index), case, chosen)
    return chosen


_SAME_NAME = ("add", "mul", "neg", "square", "sqrt", "rsqrt", "abs", "max", "exp", "log", "log1p")

ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: _operation(op) for op in (*_SAME_NAME, "floor", *COMPARISONS, *LIBM)},
    "add_any": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "div": lambda a, b: a * _reciprocal(b),
    "min": lambda a, b: -_max(-a, -b),
    "clamp": lambda low, x, high: -_max(-_max(x, low), -high),
    "ceil": lambda x: -_floor(-x),
    "sign": lambda x: _less(-x, 0.0) - _less(x, 0.0),
    "gt": lambda a, b: _less(b, a),
    "ge": lambda a, b: b.graph.apply("le", b, a),
    "is_finite": lambda x: _less(_abs(x), math.inf),
    "pow": _power,
    "one_minus_square": lambda x: (-x + 1.0) * (x + 1.0),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms: reduce(lambda value, term: value * x + term, terms[::-1]),
    "log2": lambda x: _log(x) * (1 / math.log(2)),
    "exp2": lambda x: _exp(x * math.log(2)),
    "logistic": _logistic,
    "lgamma": _log_gamma,
    "digamma": _digamma,
    "select_n": _select_n,
    "stop_gradient": lambda x: x.graph.apply("surrogate", x, 0.0),
    "name": _operation("preaccumulate"),
    "copy": lambda x: x,
}

LOGICAL: dict[str, Callable[..., Node]] = {
    "and": lambda a, b: a * b,
    "or": _max,
    "xor": _operation("ne"),
    "not": lambda a: -a + 1.0,
}

REDUCTIONS = {
    "reduce_sum": ELEMENTWISE["add"],
    "reduce_prod": ELEMENTWISE["mul"],
    "reduce_max": ELEMENTWISE["max"],
    "reduce_min": ELEMENTWISE["min"],
}


Rule = Callable[..., Node]

_JUMPS = ("floor", "ceil", "sign", "lt", "le", "eq", "ne", "gt", "ge")
# These keep round numbers round, so that what they make of a quotient may lie right on a jump.
_EXACT = (
    *("add", "sub", "mul", "neg", "abs", "square", "integer_pow", "max", "min", "clamp"),
    *("select_n", "convert_element_type", "copy", "name", "stop_gradient"),
)


def with_true_quotients(primitive: str, rule: Rule, *, truncates: bool) -> Rule:
    """Return a rule that reads true quotients if the primitive jumps, or else passes them on."""
    if primitive in _JUMPS or truncates:
        return partial(_jump, rule)
    if primitive == "div":
        return _quotient
    return partial(_passed_on, rule) if primitive in _EXACT else rule


def _true(node: Node) -> Node:
    return node.graph.with_true_division.get(node, node)


def _quotient(a: Node, b: Node) -> Node:
    fast, true = a * b.graph.apply("reciprocal", b), a.graph.apply("divide", _true(a), _true(b))
    return true if true.value is not None else _remembered(fast, true, (a, b))


def _passed_on(rule: Rule, *args: Node) -> Node:
    fast, true_args = rule(*args), tuple(map(_true, args))
    return fast if true_args == args else _remembered(fast, rule(*true_args), args)


def _remembered(fast: Node, true: Node, args: tuple[Node, ...]) -> Node:
    if fast.args and fast not in args:
        fast.graph.with_true_division.setdefault(fast, true)
    return fast


def _jump(rule: Rule, *args: Node) -> Node:
    # A product has the sign of the true quotient, so the common test of a sign costs no division.
    if len(args) == 2 and any(arg.value == 0 for arg in args) and all(map(_has_true_sign, args)):
        return rule(*args)
    return rule(*map(_true, args))


def _has_true_sign(node: Node) -> bool:
    if node.op in ("mul", "neg", "abs", "square", "select", "preaccumulate"):
        return all(map(_has_true_sign, node.args))
    return node.op == "reciprocal" or _true(node) is node


Arrays = Sequence[NDArray[Any]]


def _slice(args: Arrays, params: Mapping[str, Any]) -> NDArray[Any]:
    strides = params["strides"] or [1] * args[0].ndim
    return args[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _broadcast(args: Arrays, params: Mapping[str, Any]) -> NDArray[Any]:
    sizes = dict(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(len(params["shape"]))]
    return np.broadcast_to(args[0].reshape(shape), params["shape"])


def _reshape(args: Arrays, params: Mapping[str, Any]) -> NDArray[Any]:
    order = params["dimensions"] or range(args[0].ndim)
    return args[0].transpose(tuple(order)).reshape(params["new_sizes"])


# The commonest primitives that only move elements. JAX could evaluate them too, but compiles for
# each new shape, which would take most of a trace.
MOVEMENT: dict[str, Callable[[Arrays, Mapping[str, Any]], NDArray[Any]]] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda args, params: args[0].squeeze(tuple(params["dimensions"])),
    "transpose": lambda args, params: args[0].transpose(params["permutation"]),
    "concatenate": lambda args, params: np.concatenate(args, params["dimension"]),
    "stack": lambda args, params: np.stack(args, params["axis"]),
}
