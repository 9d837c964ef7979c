"""Named parameters, and what the parts of a model have in common."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

# A JAX scalar, or a number.
Scalar = Any
Params = Mapping[str, Scalar]
Start = dict[str, float]


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model.

    Attributes:
        lower, upper: The range searched, for data scaled to residuals of unit variance.
        domain: The open interval outside which the model is undefined.
        relaxable: The range only keeps a sign or stationarity: `constraints="none"` lifts it.
        reciprocal: The likelihood is nearer a quadratic in 1 / value, so search over that.
    """

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    domain: tuple[float, float] = (-math.inf, math.inf)
    relaxable: bool = False
    reciprocal: bool = False


class Part:
    """A mean, a variance or a law. Parts are frozen dataclasses, and `str` gives their text."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def rescale(self, params: Params, scale: Scalar) -> Params:
        """Return the parameters that change when the data are multiplied by `scale`."""
        return {}
