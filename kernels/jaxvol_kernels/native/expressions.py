"""Lowering expression nodes to vector instructions.

`log` and `exp` are our own, since the C library's take one lane at a time. Each is a range
reduction (for `exp`, that of Cody and Waite, 1980), then a near-minimax polynomial.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

from numpy.polynomial import Chebyshev, Polynomial

from jaxvol_kernels.native.builder import DOUBLE, Builder, Format
from jaxvol_kernels.symbolic.graph import COMPARISONS, LIBM, Node, ancestors, innermost_sums

_NAN_IF_NEGATIVE = 0b1000

_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


class _Constants(NamedTuple):
    """For one format.

    Attributes:
        shifter: Adding this rounds to an integer, and leaves that integer in the sum's low bits.
        ln2_high: A part of ln 2 that is short enough for its product with any exponent to be exact.
        exp_range: Past these limits exp is 0 or infinite.
        log_series: (log((1 + s) / (1 - s)) - 2s) / s^3 in powers of s^2.
        exp_series: (exp(r) - 1 - r) / r^2 in powers of r.
    """

    shifter: float
    least_normal: float
    ln2_high: float
    ln2_low: float
    exp_range: tuple[float, float]
    log_series: list[float]
    exp_series: list[float]


def _economised(taylor: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Chebyshev economisation: shorten a Taylor series to a near-minimax one on an interval."""
    series = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high])
    return [float(c) for c in series.truncate(terms).convert(kind=Polynomial).coef]


@cache
def _constants(precision: Format) -> _Constants:
    is_double = precision is DOUBLE
    return _Constants(
        1.5 * 2.0**precision.fraction_bits,
        2.0 ** (1 - precision.bias),
        0.693145751953125,
        1.4286068203094173e-06,
        (-746.0, 710.0) if is_double else (-104.0, 89.0),
        _economised([2 / (2 * n + 3) for n in range(14)], 0.0, 0.0295, 7 if is_double else 3),
        _economised(
            [1 / math.factorial(n + 2) for n in range(16)], -0.347, 0.347, 11 if is_double else 4
        ),
    )


def _exponent(code: Builder, x: str) -> str:
    """Return the unbiased exponent of a positive, normal x."""
    if code.avx512:
        return code.avx512_intrinsic("getexp", x)
    return _exponent_field(code, x)


def _exponent_field(code: Builder, x: str) -> str:
    """Unlike the instruction, this gives the exponent after the largest for an infinity."""
    constants = _constants(code.format)
    biased = code.bitwise("lshr", code.to_bits(x), code.format.fraction_bits)
    shifted = code.from_bits(code.bitwise("or", biased, code.format.bits(constants.shifter)))
    return code.subtract(shifted, constants.shifter + code.format.bias)


def _significand(code: Builder, x: str) -> str:
    """Return the significand, in [1, 2), of a positive, normal x.

    For any other x it is NaN, unless the exponent says the truth: infinite, or that of a subnormal.
    """
    if code.avx512:
        return code.avx512_intrinsic("getmant", x, _NAN_IF_NEGATIVE)
    constants = _constants(code.format)
    fraction = code.bitwise("and", code.to_bits(x), 2**code.format.fraction_bits - 1)
    bits = code.bitwise("or", fraction, code.format.bits(1.0))
    for outside in (
        code.compare("ult", x, constants.least_normal),
        code.compare("oeq", x, math.inf),
    ):
        # A word of ones is a NaN.
        ones = code.emit(f"sext {code.booleans} {outside} to {code.integers}")
        bits = code.bitwise("or", bits, ones)
    return code.from_bits(bits)


def _log(code: Builder, x: str) -> str:
    """Reduce x to m 2^k, with m between sqrt(1/2) and sqrt(2), and approximate log m."""
    constants = _constants(code.format)
    subnormal = code.compare("olt", x, constants.least_normal)
    normal = code.select(subnormal, code.multiply(x, 2.0**code.format.fraction_bits), x)
    lowest = code.format.bits(math.sqrt(0.5))
    bits = code.bitwise("add", code.to_bits(normal), code.format.bits(1.0) - lowest)
    fraction = code.bitwise("and", bits, 2**code.format.fraction_bits - 1)
    m = code.from_bits(code.bitwise("add", fraction, lowest))
    scaled_k = _exponent_field(code, code.from_bits(bits))
    k = code.subtract(scaled_k, code.select(subnormal, code.format.fraction_bits, 0.0))

    s = code.divide(code.subtract(m, 1.0), code.add(m, 1.0))
    square = code.multiply(s, s)
    series = code.add(code.multiply(square, _estrin(code, constants.log_series, square)), 2.0)
    result = code.add(code.multiply(s, series), code.multiply(k, math.log(2)))

    not_positive = code.select(code.compare("oeq", x, 0.0), -math.inf, math.nan)
    result = code.select(code.compare("olt", x, math.inf), result, x)
    return code.select(code.compare("ogt", x, 0.0), result, not_positive)


def _log1p(code: Builder, x: str) -> str:
    """Return log(1 + x), with a first-order correction for the rounding error of the sum."""
    total = code.add(1.0, x)
    correction = code.multiply(code.subtract(x, code.subtract(total, 1.0)), code.divide(1.0, total))
    defined = code.compare("ord", correction, correction)
    return code.add(_log(code, total), code.select(defined, correction, 0.0))


def _exp(code: Builder, x: str) -> str:
    """Reduce x to k ln 2 + r, approximate exp r, and scale it by 2^k."""
    constants = _constants(code.format)
    # NaN passes through both limits.
    x = code.select(code.compare("olt", x, constants.exp_range[0]), constants.exp_range[0], x)
    x = code.select(code.compare("ogt", x, constants.exp_range[1]), constants.exp_range[1], x)
    rounded = code.add(code.multiply(x, 1 / math.log(2)), constants.shifter)
    k = code.subtract(rounded, constants.shifter)
    r = code.subtract(
        code.subtract(x, code.multiply(k, constants.ln2_high)), code.multiply(k, constants.ln2_low)
    )
    tail = code.multiply(code.multiply(r, r), _estrin(code, constants.exp_series, r))
    result = code.add(code.add(tail, r), 1.0)

    if code.avx512:
        return code.avx512_intrinsic("scalef", result, k)
    # 2^k itself may be out of range when the result is not, so it is applied in two halves.
    both = code.bitwise(
        "add", code.to_bits(rounded), 2 * code.format.bias - code.format.bits(constants.shifter)
    )
    half = code.bitwise("lshr", both, 1)
    for part in (half, code.bitwise("sub", both, half)):
        power = code.from_bits(code.bitwise("shl", part, code.format.fraction_bits))
        result = code.multiply(result, power)
    return result


def _estrin(code: Builder, coefficients: Sequence[float | str], x: str) -> str:
    """Evaluate a polynomial by the scheme of Estrin (1960), whose critical path is short."""
    terms = [code.literal(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [code.add(low, code.multiply(high, x)) for low, high in pairs] + unpaired
        x = code.multiply(x, x)
    return terms[0]


_INSTRUCTIONS: dict[str, Callable[..., str]] = {
    "add": Builder.add,
    "mul": Builder.multiply,
    "neg": lambda code, x: code.emit(f"fneg contract {code.floats} {x}"),
    "square": lambda code, x: code.multiply(x, x),
    "reciprocal": lambda code, x: code.divide(1.0, x),
    "divide": Builder.divide,
    "sqrt": lambda code, x: code.intrinsic("sqrt", x),
    # The derivatives need 1 / x too, so this order shares the division.
    "rsqrt": lambda code, x: code.intrinsic("sqrt", code.divide(1.0, x)),
    "abs": lambda code, x: code.intrinsic("fabs", x),
    "max": lambda code, a, b: code.intrinsic("maximum", a, b),
    "floor": lambda code, x: code.intrinsic("floor", x),
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "significand": _significand,
    "exponent": _exponent,
    "preaccumulate": lambda code, value: value,
    "surrogate": lambda code, value, surrogate: value,
}


class ExpressionEmitter:
    """Emits each node once. The variables must be assigned before they are needed."""

    def __init__(self, code: Builder) -> None:
        self._code = code
        self._masks: dict[Node, str] = {}
        self.values: dict[Node, str] = {}

    def assign(self, nodes: Iterable[Node], values: Iterable[str]) -> None:
        """Give nodes their values from here on, in place of any from an earlier phase."""
        for node, value in zip(nodes, values, strict=True):
            self.values[node] = value
            self._masks.pop(node, None)

    def compute(self, roots: list[Node]) -> list[str]:
        self.emit_table_sums(roots)
        for node in ancestors(roots, stop=self.values):
            self.values[node] = self._emit(node)
        return [self.values[root] for root in roots]

    def hoist(self, roots: Iterable[Node]) -> None:
        """Loop-invariant code motion: emit now the invariant subexpressions of `roots`."""
        pending = ancestors(roots, stop=self.values)
        self.compute([node for node in pending if not (node.varying or node.per_entry)])

    def emit_table_sums(self, roots: list[Node]) -> None:
        """Emit now the table sums that `roots` need, fused into as few loops as possible."""
        while table_sums := innermost_sums(ancestors(roots, stop=self.values)):
            self._emit_sum_loop(table_sums)

    def _emit_sum_loop(self, table_sums: list[Node]) -> None:
        """Emit one loop over table entries that accumulates all these sums."""
        code, terms = self._code, [node.args[0] for node in table_sums]
        self.compute([node for node in ancestors(terms, stop=self.values) if not node.per_entry])
        body = ancestors(terms, stop=self.values)
        sums = [code.name() for _ in table_sums]
        with code.for_range(table_sums[0].n_entries) as entry:
            accumulators = [code.loop_phi("zeroinitializer", name) for name in sums]
            for node in body:
                if node.entries:
                    scalar = code.load("double", code.constant_array(node.entries), entry)
                    self.values[node] = code.broadcast(scalar)
                else:
                    self.values[node] = self._emit(node)
            for name, accumulator, term in zip(sums, accumulators, terms, strict=True):
                code.bind(name, code.add(accumulator, self.values[term]))
        for node in body:
            del self.values[node]
        self.values.update(zip(table_sums, sums, strict=True))

    def _emit(self, node: Node) -> str:
        code = self._code
        if node.value is not None:
            return code.literal(node.value)
        args = [self.values[arg] for arg in node.args]
        if node.op in COMPARISONS:
            self._masks[node] = code.compare(_PREDICATES[node.op], *args)
            return code.select(self._masks[node], 1.0, 0.0)
        if node.op == "select":
            mask = self._masks.get(node.args[0]) or code.compare("une", args[0], 0.0)
            return code.select(mask, *args[1:])
        if node.op == "masked":
            bit_mask = int(node.args[1].value or 0)
            return code.from_bits(code.bitwise("and", code.to_bits(args[0]), bit_mask))
        if node.op in LIBM:
            code.declarations.add(f"declare double @{node.op}(double)")
            calls = [f"call double @{node.op}(double {x})" for x in code.unpack(args[0])]
            return code.pack([code.emit(call) for call in calls])
        return _INSTRUCTIONS[node.op](code, *args)
