"""The inputs that a variance reads beside the return, and how a missing one is marked."""

import math

# `ln(high / low)`, and a realised measure of the period's variance.
RANGE, REALISED = "range", "realised"


def missing_value(name: str) -> float:
    """Return what stands for a missing input. Every usable value lies above it."""
    return 0.0 if name in (RANGE, REALISED) else -math.inf
