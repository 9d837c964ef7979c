"""Named parameters, lists of lags, and what the parts of a model have in common."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxvol._util.validation import require_choice, require_count

# A JAX scalar, or a number.
Scalar = Any
Params = Mapping[str, Scalar]
Start = dict[str, float]
Role = Literal[
    "", "intercept", "news", "asymmetry", "rotation", "shift", "power", "memory", "trend"
]

# An override under one of these names would never be called, and the results would be wrong.
_RENAMED = {
    "calibrated": "first_step_parameters",
    "draw_range": "draw_inputs",
    "erratic_hessian": "needs_secant_hessian",
    "fewest_returns": "min_nobs",
    "may_be_chaotic": "may_be_noninvertible",
    "reads_range": "inputs",
    "resting_variance": "initial_simulation_variance",
    "shifted": "add_to_intercept",
    "stability": "invertibility_constraints",
    "surveyed": "presample_moments",
    "surveys": "needs_presample_moments",
    "with_range": "observe",
}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model.

    Attributes:
        name: Its key in `params`, and its column in `fit.params`.
        lower, upper: The optimiser's bounds, for data scaled to residuals of unit variance.
        domain: The open interval outside which the model is undefined.
        relaxable: The bounds only impose a sign or stationarity: `constraints="none"` lifts them.
        reciprocal: The likelihood is nearer a quadratic in 1 / value, so optimise over that.
        start: The starting value, unless the part lists starting values of its own.
        units: The power of the data's units that it carries: 2 for a variance, 1 for a mean.
        derived: It follows from the others, so it is reported but not estimated.
        near_one: It is a probability that may come very near 1, so optimise over -ln(1 - value).
        logarithmic: It may be of any order of magnitude, so optimise over its logarithm.
        role: What it does in a variance, which tells tests and intervals where it is not
            identified: "intercept", "news" (GARCH's alpha), "memory" (its beta), "asymmetry"
            (GJR's gamma), "trend" (a slow component's decay), or the "rotation", "shift" or
            "power" of the news impact curve.

    Examples:
        >>> Parameter("alpha", lower=0.0, start=0.1, role="news").upper
        inf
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
    role: Role = ""

    def __post_init__(self) -> None:
        if self.role:
            require_choice("role", self.role, get_args(Role)[1:])

    @staticmethod
    def vector(
        name: str, size: int | tuple[int, ...], *, start: ArrayLike = 0.0, **fields: Any
    ) -> "tuple[Parameter, ...]":
        """Return the elements of a vector or a matrix, which a model reads whole as `params[name]`.

        Args:
            name: Its name. The elements are `name[1]`, `name[2]` or `name[1,1]`, and so on.
            size: Its length, or its shape.
            start: One starting value, or one for each element.
            fields: The other fields of `Parameter`, which the elements share.

        Returns:
            A `Parameter` for each element, row by row.

        Examples:
            >>> [(p.name, p.start) for p in Parameter.vector("w", 2, start=[0.3, 0.1], lower=0.0)]
            [('w[1]', 0.3), ('w[2]', 0.1)]
        """
        shape = tuple(require_count("size", n) for n in np.atleast_1d(size).tolist())
        places = product(*(map(str, range(1, n + 1)) for n in shape))
        starts = np.broadcast_to(np.asarray(start, float), shape).ravel().tolist()
        return tuple(
            _Element(f"{name}[{','.join(place)}]", start=value, array=name, shape=shape, **fields)
            for place, value in zip(places, starts, strict=True)
        )


@dataclass(frozen=True)
class _Element(Parameter):
    """An element of the array of this name and shape."""

    array: str = ""
    shape: tuple[int, ...] = ()


def _arrays(parameters: Iterable[Parameter]) -> dict[str, list[_Element]]:
    arrays: dict[str, list[_Element]] = {}
    for parameter in parameters:
        if isinstance(parameter, _Element):
            arrays.setdefault(parameter.array, []).append(parameter)
    return arrays


def array_names(parameters: Iterable[Parameter]) -> list[str]:
    """Return the names of the arrays that some of these parameters are elements of."""
    return list(_arrays(parameters))


def with_arrays(parameters: Iterable[Parameter], params: Params) -> Params:
    """Return `params` with each vector parameter's elements also stacked under its name."""
    stacked = {
        name: jnp.stack([params[p.name] for p in elements]).reshape(elements[0].shape)
        for name, elements in _arrays(parameters).items()
    }
    return {**params, **stacked}


def as_elements(parameters: Iterable[Parameter], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` with any whole vector parameter split into its elements."""
    split = dict(values)
    for name, elements in _arrays(parameters).items():
        if name not in split:
            continue
        array = split.pop(name)
        array = array if hasattr(array, "ravel") else np.asarray(array)
        if array.shape != elements[0].shape:
            raise ValueError(f"{name} must have the shape {elements[0].shape}, not {array.shape}.")
        split |= zip((p.name for p in elements), array.ravel(), strict=True)
    return split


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
                    f"{cls.__name__} defines {old}, which jaxvol now calls {new}. "
                    "CHANGELOG.md gives the change."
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

    def log_prior(self, params: Params) -> Scalar:
        """Return the log prior density of the model's parameters, in the units of the data.

        A fit maximises the log-likelihood plus this. `loglik` leaves it out.
        """
        return 0.0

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


# Orders and lists of lags.

Lags = tuple[int, ...]
LagOrder = int | Iterable[int]

MAX_LAG = 400


def as_lags(name: str, order: LagOrder, minimum: int = 0) -> Lags:
    """Return lags 1 to `order`, or the listed ones in rising order."""
    lags: range | list[int]
    if isinstance(order, Iterable) and not isinstance(order, str):
        lags = sorted(require_count(f"each lag in {name}", lag) for lag in order)
        if len(set(lags)) < len(lags):
            raise ValueError(f"{name} repeats a lag in {lags}: list each once.")
        if len(lags) < minimum:
            raise ValueError(f"{name} must list at least {minimum} lag.")
    else:
        lags = range(1, require_count(name, order, minimum) + 1)
    if lags and lags[-1] > MAX_LAG:
        raise ValueError(f"{name} reaches lag {lags[-1]}: keep to {MAX_LAG} or less.")
    return tuple(lags)


def lags_text(lags: Lags) -> str:
    if lags == tuple(range(1, len(lags) + 1)):
        return str(len(lags))
    return f"[{','.join(map(str, lags))}]"
