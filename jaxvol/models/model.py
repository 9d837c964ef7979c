"""A mean, a variance and a law, joined into one step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, singledispatch
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import rsqrt

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.means.arma import ARMA, History
from jaxvol.models.parameters import Parameter, Params, Part, Scalar
from jaxvol.models.text import parse_parts
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.garch import GARCH

# One day's inputs: the mean's regressors, then the variance's regressors or the day's range.
Inputs = tuple[Scalar, ...]


class State(NamedTuple):
    """All that the past says of the coming day."""

    mean: History
    variance: Any


class Prediction(NamedTuple):
    """A day's mean and variance, and the variance's state with that day's regressors in it."""

    mean: Scalar
    variance: Scalar
    carried: Any


class StepOutput(NamedTuple):
    """What one step finds."""

    loglik: Scalar
    mean: Scalar
    variance: Scalar


@singledispatch
def model_class(variance: object) -> "type[Model] | None":
    """Return the subclass of `Model` that a kind of variance needs, as regimes do."""
    return None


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
    dist: Distribution = field(default_factory=Normal)
    variance_regressors: tuple[str, ...] = field(default=(), kw_only=True, repr=False)

    def __new__(cls, variance: Any = None, *others: Any, **fields: Any) -> Self:
        kind: Any = model_class(variance) or cls
        return object.__new__(kind)

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("variance", Variance, "jv.GARCH(1, 1)"),
            ("mean", ARMA, "jv.ARMA(1, 0)"),
            ("dist", Distribution, "jv.StudentT()"),
        ):
            if not isinstance(part := getattr(self, name), kind):
                raise TypeError(
                    f"{name} must be an object such as {example}, not {part!r}. "
                    "For model text, use jv.Model.parse(text)."
                )
        if self.variance_regressors and "omega" not in self.variance.default_start:
            raise ValueError("variance_x needs a variance with a parameter named 'omega'.")
        names = self.param_names
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(
                f"Two of the model's parameters are named {repeated[0]!r}. "
                "Rename the regressor, or the parameter of your own part."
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

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters of the mean, the variance and the law."""
        slopes = map(Parameter, self._slope_names)
        return *self.mean.parameters, *self.variance.parameters, *slopes, *self.dist.parameters

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of `fit.params`."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def n_regressors(self) -> int:
        """The number of regressors in the mean and the variance together."""
        return len(self.mean.regressors) + len(self.variance_regressors)

    @property
    def n_inputs(self) -> int:
        """How many numbers a step reads, besides the return."""
        return self.n_regressors + self.variance.reads_range

    @property
    def n_noises(self) -> int:
        """How many draws `generate` takes, after the regressors."""
        return int(self.variance.reads_range)

    @property
    def kinked(self) -> bool:
        """Whether the likelihood has corners."""
        return self.variance.kinked or self.dist.kinked

    @property
    def has_long_run_variance(self) -> bool:
        """Whether some parameters give the variance a known level at which it settles."""
        # A persistence that is a plain number, whatever the parameters, is one, unknown or zero.
        params = dict.fromkeys(self.param_names, 0.5)
        found = []
        jax.eval_shape(lambda p: found.append(self.variance.persistence(p, self.dist)), params)
        return not isinstance(found[0], float) or found[0] == 0

    @cached_property
    def scalable(self) -> bool:
        """Whether `rescale` knows how the variance's parameters follow the data's units."""
        own_rule = type(self.variance).rescale is not Part.rescale
        return own_rule or any(parameter.units for parameter in self.variance.parameters)

    @property
    def _slope_names(self) -> list[str]:
        return [f"omega[{name}]" for name in self.variance_regressors]

    def draw_noises(self, rng: np.random.Generator, *shape: int) -> Any:
        """Return an array of this shape x noise."""
        return rng.standard_normal((*shape, self.n_noises))

    def copies(self, name: str) -> list[str]:
        """Return the names that a parameter of the mean has in this model."""
        return [name]

    def pooled(self, params: Params) -> Params:
        """Return the parameters with one value for each of the mean's, however many copies."""
        return params

    def with_regressors(self, mean: tuple[str, ...], variance: tuple[str, ...]) -> Self:
        """Return this model with coefficients for these regressors, and for no others."""
        if (mean, variance) == (self.mean.regressors, self.variance_regressors):
            return self
        return replace(self, mean=self.mean.changed(regressors=mean), variance_regressors=variance)

    def named(self, values: Iterable[Scalar]) -> Params:
        """Name values given in the order of `param_names`."""
        return self.completed(dict(zip(self.param_names, values, strict=True)))

    def completed(self, params: Params) -> Params:
        """Fill in the derived parameters."""
        return {**params, **self.variance.derive(params), **self.dist.derive(params)}

    def prepared(self, params: Params) -> Params:
        """Return the parameters as the steps take them."""
        return {**params, **self.variance.prepare(params)}

    def rescale(self, params: Params, scale: Scalar) -> Params:
        """Return the parameters of this same process multiplied by `scale`."""

        def omega(value: Scalar) -> Scalar:
            return self.variance.rescale({**params, "omega": value}, scale).get("omega", value)

        slopes = {name: omega(params[name]) - omega(0.0) for name in self._slope_names}
        changes = (part.rescale(params, scale) for part in self._parts)
        return {**params, **slopes, **{name: x for part in changes for name, x in part.items()}}

    def omega_shift(self, params: Params, regressors: Inputs) -> Scalar:
        """Return what the variance's regressors, which come last, add to `omega`."""
        pairs = zip(reversed(self._slope_names), reversed(regressors), strict=False)
        return sum((params[name] * value for name, value in pairs), 0.0)

    def on_average(self, params: Params, regressors: Inputs) -> Params:
        """Return the parameters with the variance's regressors, at these values, in `omega`."""
        if not self.variance_regressors:
            return params
        return {**params, "omega": params["omega"] + self.omega_shift(params, regressors)}

    def initial(self, params: Params, head: tuple[Scalar, ...], presample: Presample) -> State:
        """Return the state after the observations held back."""
        return State(self.mean.initial(head), self.variance.initial(params, self.dist, presample))

    def predict(self, params: Params, state: State, regressors: Inputs) -> Prediction:
        """Return the coming day's mean and variance."""
        carried = state.variance
        if self.variance_regressors:
            carried = self.variance.shifted(params, carried, self.omega_shift(params, regressors))
        variance = self.variance.variance(params, carried)
        mean = self.mean.predict(params, state.mean, regressors)
        return Prediction(mean + self.mean.premium(params, variance), variance, carried)

    def step(
        self, params: Params, state: State, y: Scalar, *regressors: Scalar
    ) -> tuple[State, StepOutput]:
        """Take in one return."""
        mean, variance, carried = self.predict(params, state, regressors)
        residual = y - mean
        carried = self.variance.update(params, carried, residual)
        if self.variance.reads_range:
            carried = self.variance.with_range(params, carried, regressors[-1])
        following = State(self.mean.update(state.mean, y, residual), carried)
        return following, self.day(params, y, mean, variance)

    def day(self, params: Params, y: Scalar, mean: Scalar, variance: Scalar) -> StepOutput:
        """Return a return's log density, with the mean and the variance that it was given."""
        log_density = self.dist.log_density(params, (y - mean) * rsqrt(variance))
        return StepOutput(log_density - 0.5 * jnp.log(variance), mean, variance)

    def generate(
        self, params: Params, state: State, shock: Scalar, *inputs: Scalar, of_law: bool = True
    ) -> tuple[State, tuple[Scalar, ...]]:
        """Make a day from a shock. Return its return, volatility and mean, and any range.

        The shock is a draw from the law, or else a standardised residual. Only regimes tell the
        two apart.
        """
        regressors, noises = inputs[: self.n_regressors], inputs[self.n_regressors :]
        mean, variance, carried = self.predict(params, state, regressors)
        volatility = jnp.sqrt(variance)
        y = mean + volatility * shock
        drawn = [self.variance.draw_range(params, carried, noise) for noise in noises]
        return self.step(params, state, y, *regressors, *drawn)[0], (y, volatility, mean, *drawn)

    def special_cases(self) -> list[tuple["Model", Callable[[Params], Params]]]:
        """Return each model with one part smaller, and how its parameters embed in this one."""
        return [
            (replace(self, **{slot: case.part}), case.embed)
            for slot in ("dist", "variance")
            for case in getattr(self, slot).special_cases()
        ]


# One object for each text, so that what it has worked out serves the next fit.
_parsed = lru_cache(maxsize=256)(Model.parse)


def as_model(model: Model | str) -> Model:
    if isinstance(model, str):
        return _parsed(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be text such as 'garch(1,1)+t', or a jv.Model, not {model!r}. "
            "Wrap a single part as in jv.Model(jv.GARCH(1, 1))."
        )
    return model
