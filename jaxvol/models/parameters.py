"""Named parameters, and what the parts of a model have in common."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

# A JAX scalar, or a number.
Scalar = Any
Params = Mapping[str, Scalar]
Start = dict[str, float]

# An override under one of these names would never be called, and the results would be wrong.
_RENAMED = {
    "calibrated": "first_step_parameters",
    "erratic_hessian": "needs_secant_hessian",
    "fewest_returns": "min_nobs",
    "may_be_chaotic": "may_be_noninvertible",
    "resting_variance": "initial_simulation_variance",
    "shifted": "add_to_intercept",
    "stability": "invertibility_constraints",
    "surveyed": "presample_moments",
    "surveys": "needs_presample_moments",
}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model.

    Attributes:
        lower, upper: The optimiser's bounds, for data scaled to residuals of unit variance.
        domain: The open interval outside which the model is undefined.
        relaxable: The bounds only impose a sign or stationarity: `constraints="none"` lifts them.
        reciprocal: The likelihood is nearer a quadratic in 1 / value, so optimise over that.
        start: The starting value, unless the part lists starting values of its own.
        units: The power of the data's units that it carries: 2 for a variance, 1 for a mean.
        derived: It follows from the others, so it is reported but not estimated.
        near_one: It is a probability that may come very near 1, so optimise over -ln(1 - value).
        logarithmic: It may be of any order of magnitude, so optimise over its logarithm.
    """

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    domain: tuple[float, float] = (-math.inf, math.inf)
    relaxable: bool = False
    reciprocal: bool = False
    start: float = 0.0
    units: float = 0.0
    derived: bool = False
    near_one: bool = False
    logarithmic: bool = False


class Component:
    """A mean, a variance or a distribution: a frozen dataclass, whose `str` is its model text."""

    # Whether it is non-smooth, as |z| is at 0, so that the likelihood's gradient jumps.
    kinked: ClassVar[bool] = False
    _suits_float32: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for old, new in _RENAMED.items():
            if old in vars(cls):
                raise TypeError(
                    f"{cls.__name__} defines {old}, which jaxvol now calls {new}. Rename it."
                )

    def __str__(self) -> str:
        return type(self).__name__.lower()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The part's parameters, in the order in which they are reported."""
        return ()

    @property
    def n_components(self) -> int:
        """The number of mixture components or regimes."""
        return 1

    @property
    def default_start(self) -> Start:
        """Each parameter's starting value, by name."""
        return {parameter.name: parameter.start for parameter in self.parameters}

    def special_cases(self) -> "list[SpecialCase]":
        """Return the nested parts to fit first and start from, so as never to end below them."""
        return []

    def rescale(self, params: Params, scale: Scalar) -> Params:
        """Return the parameters that change when the data are multiplied by `scale`."""
        return {p.name: params[p.name] * scale**p.units for p in self.parameters if p.units}

    def derive(self, params: Params) -> Params:
        """Return the derived parameters, from the others."""
        return {}

    def conditions(self, params: Params) -> dict[str, Scalar]:
        """Return the inequality constraints `c(params) >= 0`, named for when they are active."""
        return {}


class SpecialCase(NamedTuple):
    """A nested part, and a JAX function from its parameters to the larger part's that differ.

    The two should then have the same likelihood. A rough match still serves as a start.
    """

    part: Component
    embed: Callable[[Params], Params]
