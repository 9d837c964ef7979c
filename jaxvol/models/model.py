"""A mean, a variance and a law, joined into one step."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax.lax import rsqrt

from jaxvol.models.laws.base import Law
from jaxvol.models.laws.normal import Normal
from jaxvol.models.means.arma import ARMA, History
from jaxvol.models.parameters import Parameter, Params, Part, Scalar
from jaxvol.models.text import parse_parts
from jaxvol.models.variances.base import Variance
from jaxvol.models.variances.garch import GARCH


class State(NamedTuple):
    """All that the past says of the coming day."""

    mean: History
    variance: Any


class Day(NamedTuple):
    """What one step finds."""

    loglik: Scalar
    residual: Scalar
    variance: Scalar


@dataclass(frozen=True)
class Model:
    """A model of one series of returns. `str(model)` is text that `Model.parse` reads back.

    >>> from jaxvol import ARMA, GJR, StudentT
    >>> model = Model(GJR(1, 1), mean=ARMA(1, 0), dist=StudentT())
    >>> str(model)
    'ar(1)+gjr(1,1)+t'
    >>> model == Model.parse("T + GJR + AR(1)")
    True
    """

    variance: Variance = field(default_factory=GARCH)
    mean: ARMA = field(default_factory=ARMA)
    dist: Law = field(default_factory=Normal)

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("variance", Variance, "jv.GARCH(1, 1)"),
            ("mean", ARMA, "jv.ARMA(1, 0)"),
            ("dist", Law, "jv.StudentT()"),
        ):
            if not isinstance(part := getattr(self, name), kind):
                raise TypeError(
                    f"{name} must be an object such as {example}, not {part!r}. "
                    "For model text, use jv.Model.parse(text)."
                )

    def __str__(self) -> str:
        return "+".join(map(str, self._parts))

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read model text, such as "ar(1)+gjr(1,1)+t"."""
        return cls(**parse_parts(text))

    @property
    def _parts(self) -> tuple[Part, ...]:
        return self.mean, self.variance, self.dist

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for part in self._parts for parameter in part.parameters)

    @property
    def param_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def rescale(self, params: Params, scale: Scalar) -> Params:
        """Return the parameters of this same process multiplied by `scale`."""
        changes = (part.rescale(params, scale) for part in self._parts)
        return {**params, **{name: value for part in changes for name, value in part.items()}}

    def initial(self, params: Params, head: tuple[Scalar, ...], presample: Scalar) -> State:
        """Return the state after the observations held back, given the variance before them."""
        return State(self.mean.initial(head), self.variance.initial(params, self.dist, presample))

    def predict(self, params: Params, state: State) -> tuple[Scalar, Scalar]:
        """Return the coming day's mean and variance."""
        return self.mean.predict(params, state.mean), self.variance.variance(params, state.variance)

    def step(self, params: Params, state: State, y: Scalar) -> tuple[State, Day]:
        """Take in one return."""
        mean, variance = self.predict(params, state)
        residual = y - mean
        loglik = self.dist.log_density(params, residual * rsqrt(variance)) - 0.5 * jnp.log(variance)
        following = State(
            self.mean.update(state.mean, y, residual),
            self.variance.update(params, state.variance, residual),
        )
        return following, Day(loglik, residual, variance)


def as_model(model: Model | str) -> Model:
    if isinstance(model, str):
        return Model.parse(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be text such as 'garch(1,1)+t', or a jv.Model, not {model!r}. "
            "Wrap a single part as in jv.Model(jv.GARCH(1, 1))."
        )
    return model
