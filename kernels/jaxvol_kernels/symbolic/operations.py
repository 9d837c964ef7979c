"""The elementary operations from which every expression is built."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax


class Operation(NamedTuple):
    """An operation in NumPy, and in JAX for its partial derivatives (None if it has none)."""

    in_numpy: Callable[..., Any]
    in_jax: Callable[..., Any] | None = None


# These have no vector form: the C math library computes them one lane at a time.
LIBM = {
    "sin": Operation(np.sin, lax.sin),
    "cos": Operation(np.cos, lax.cos),
    "atan": Operation(np.arctan, lax.atan),
    "sinh": Operation(np.sinh, lax.sinh),
    "cosh": Operation(np.cosh, lax.cosh),
    "tanh": Operation(np.tanh, lax.tanh),
    "asinh": Operation(np.arcsinh, lax.asinh),
    "expm1": Operation(np.expm1, lax.expm1),
    "erf": Operation(np.vectorize(math.erf, otypes=[float]), lax.erf),
    "erfc": Operation(np.vectorize(math.erfc, otypes=[float]), lax.erfc),
}

# A predicate is a double, 0 or 1, so that expressions have a single type.
COMPARISONS = {
    "lt": Operation(lambda a, b: 1.0 * (a < b)),
    "le": Operation(lambda a, b: 1.0 * (a <= b)),
    "eq": Operation(lambda a, b: 1.0 * (a == b)),
    "ne": Operation(lambda a, b: 1.0 * (a != b)),
}

OPERATIONS = {
    "add": Operation(np.add, lax.add),
    "mul": Operation(np.multiply, lax.mul),
    "neg": Operation(np.negative, lax.neg),
    "square": Operation(np.square, lax.square),
    "reciprocal": Operation(np.reciprocal, lax.reciprocal),
    # Correctly rounded, for where a value jumps. All other divisions multiply by a reciprocal.
    "divide": Operation(np.divide),
    "sqrt": Operation(np.sqrt, lax.sqrt),
    "rsqrt": Operation(lambda x: 1.0 / np.sqrt(x), lax.rsqrt),
    "abs": Operation(np.abs, lax.abs),
    "max": Operation(np.maximum, lax.max),
    "exp": Operation(np.exp, lax.exp),
    "log": Operation(np.log, lax.log),
    "log1p": Operation(np.log1p, lax.log1p),
    "floor": Operation(np.floor),
    # x = significand * 2^exponent, with the significand in [1, 2).
    "significand": Operation(lambda x: 2 * np.frexp(x)[0]),
    "exponent": Operation(lambda x: np.frexp(x)[1] - 1.0),
    "select": Operation(lambda condition, a, b: np.where(condition != 0, a, b)),
    # JAX splits a double for extra precision by viewing its "bits" and keeping some, "masked".
    "bits": Operation(lambda x: x),
    "masked": Operation(lambda x, mask: (x.view(np.int64) & np.int64(mask)).view(np.float64)),
    # The sum over a table's entries, here of a term that is the same for each.
    "table_sum": Operation(lambda term, size: term * size),
    # The identity. Its derivatives are preaccumulated: computed once, for all its users.
    "preaccumulate": Operation(lambda x: x),
    # The first argument's value, with the derivatives of the second.
    "surrogate": Operation(lambda value, _: value, lambda _, surrogate: surrogate),
    **COMPARISONS,
    **LIBM,
}
