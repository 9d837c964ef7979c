"""True division, for the few quotients whose last bit matters.

A division is lowered to a product with a reciprocal, which can be shared and hoisted. But 49 times
the reciprocal of 49 is just below 1, so a floor or a comparison would jump too late.
"""

from collections.abc import Callable
from functools import partial

from jaxvol_kernels.symbolic.graph import Node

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
