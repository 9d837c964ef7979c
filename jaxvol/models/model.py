"""A conditional mean, a conditional variance and an innovation distribution, as one recursion."""

from collections.abc import Callable, Iterable
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, singledispatch
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import rsqrt

from jaxvol._util.typing import Floats
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.identity import is_built_in, model_identity
from jaxvol.models.means.arma import ARMA, History
from jaxvol.models.observation import drawn_inputs, input_names, observed, require_drawn
from jaxvol.models.parameters import Component, Parameter, Params, Scalar
from jaxvol.models.text import parse_parts
from jaxvol.models.variances.base import Presample, Variance, VarianceState
from jaxvol.models.variances.garch import GARCH

# One period's inputs: the mean's regressors, then the variance's, then the variance's own inputs.
Inputs = tuple[Scalar, ...]

_SLOTS = ("variance", "mean", "dist")


class State(NamedTuple):
    """The state of the recursion, which determines the one-step-ahead distribution."""

    mean: History
    variance: VarianceState


class Prediction(NamedTuple):
    """The conditional moments, and the variance's state with the period's regressors applied."""

    mean: Scalar
    variance: Scalar
    variance_state: VarianceState


class StepOutput(NamedTuple):
    """One observation's log-likelihood contribution and conditional moments."""

    loglik: Scalar
    mean: Scalar
    variance: Scalar


@singledispatch
def model_class(variance: object) -> "type[Model] | None":
    """Return the subclass of `Model` that a kind of variance needs, as regimes do."""
    return None


@dataclass(frozen=True, eq=False)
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

    def __init_subclass__(cls) -> None:
        # Compiled code is cached by the components, so it would be shared with a plain model.
        if not cls.__module__.startswith("jaxvol."):
            raise TypeError(
                f"{cls.__name__} cannot subclass jv.Model. Subclass jv.Variance or "
                "jv.Distribution, and pass that to jv.Model."
            )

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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __str__(self) -> str:
        return "+".join(map(str, self._parts))

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read model text, such as "ar(1)+gjr(1,1)+t"."""
        return cls(**parse_parts(text))

    @property
    def _parts(self) -> tuple[Component, ...]:
        return self.mean, self.variance, self.dist

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """What every cache of compiled code knows the model by."""
        parts = (part if is_built_in(part) else type(part) for part in self._parts)
        return *parts, self.variance_regressors, self._identity

    @cached_property
    def _identity(self) -> str:
        """What a user's parts computed when first asked. Built-in parts are known by value."""
        return "" if all(map(is_built_in, self._parts)) else model_identity(replace(self))

    @cached_property
    def _suits_float32(self) -> bool:
        """Whether single precision is known to bring a search near the same maximum."""
        return not self._identity and self.variance._suits_float32 and self.dist._suits_float32

    def _require_unchanged(self) -> None:
        """Refuse to mix new code with the estimates and kernels of the model as it was."""
        if vars(self).get("_identity") and self._identity != replace(self)._identity:
            raise ValueError(
                f"The model {self} computes something else than when it was fitted: a value that "
                "it reads has changed, or differs on a worker. Restore that value, or fit again."
            )

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters of the mean, the variance and the distribution."""
        slopes = map(Parameter, self._omega_names)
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
    def input_names(self) -> tuple[str, ...]:
        """What the variance reads of each series beside its return, such as "realised"."""
        return input_names(self.variance)

    @property
    def _n_averages(self) -> int:
        return len(self.variance_regressors) + self.variance._centres_inputs * len(self.input_names)

    @property
    def n_inputs(self) -> int:
        """How many numbers a step reads, besides the return."""
        return self.n_regressors + len(self.input_names)

    @property
    def n_auxiliary_draws(self) -> int:
        """How many auxiliary innovations `generate` takes, after the regressors."""
        return len(self.input_names)

    @property
    def kinked(self) -> bool:
        """Whether the likelihood is non-smooth: its gradient jumps at some points."""
        return self.variance.kinked or self.dist.kinked

    @property
    def has_long_run_variance(self) -> bool:
        """Whether the unconditional variance is known and finite for some parameters."""
        # A persistence that is a plain number, whatever the parameters, is one, unknown or zero.
        params = dict.fromkeys(self.param_names, 0.5)
        found = []
        jax.eval_shape(lambda p: found.append(self.variance.persistence(p, self.dist)), params)
        return not isinstance(found[0], float) or found[0] == 0

    @cached_property
    def scalable(self) -> bool:
        """Whether `rescale` knows how the variance's parameters follow the data's units."""
        own_rule = type(self.variance).rescale is not Component.rescale
        return own_rule or any(parameter.units for parameter in self.variance.parameters)

    @property
    def _omega_names(self) -> list[str]:
        return [f"omega[{name}]" for name in self.variance_regressors]

    def auxiliary_draws(self, rng: np.random.Generator, *shape: int) -> Floats:
        """Draw the auxiliary innovations, for inputs or regimes: `shape` x `n_auxiliary_draws`."""
        require_drawn(self.variance)
        return rng.standard_normal((*shape, self.n_auxiliary_draws))

    def copies(self, name: str) -> list[str]:
        """Return the names of a parameter of the mean: one per regime, if it switches."""
        return [name]

    def pooled(self, params: Params) -> Params:
        """Return the parameters with each switching coefficient of the mean at its ergodic mean."""
        return params

    def with_regressors(self, mean: tuple[str, ...], variance: tuple[str, ...]) -> Self:
        """Return this model with coefficients for these regressors, and for no others."""
        if (mean, variance) == (self.mean.regressors, self.variance_regressors):
            return self
        return replace(self, mean=self.mean.changed(regressors=mean), variance_regressors=variance)

    def named(self, values: Iterable[Scalar]) -> Params:
        """Name values given in the order of `param_names`."""
        self._require_unchanged()  # Every trace of the model passes through here.
        return self.completed(dict(zip(self.param_names, values, strict=True)))

    def completed(self, params: Params) -> Params:
        """Fill in the derived parameters."""
        return {**params, **self.variance.derive(params), **self.dist.derive(params)}

    def prepared(self, params: Params) -> Params:
        """Add the values that `Variance.prepare` precomputes for the recursion."""
        return {**params, **self.variance.prepare(params)}

    def rescale(self, params: Params, scale: Scalar) -> Params:
        """Return the parameters of this same process multiplied by `scale`."""

        def omega(value: Scalar) -> Scalar:
            return self.variance.rescale({**params, "omega": value}, scale).get("omega", value)

        slopes = {name: omega(params[name]) - omega(0.0) for name in self._omega_names}
        changes = (part.rescale(params, scale) for part in self._parts)
        return {**params, **slopes, **{name: x for part in changes for name, x in part.items()}}

    def omega_shift(self, params: Params, regressors: Inputs) -> Scalar:
        """Return what the variance's regressors, which come last, add to `omega`."""
        pairs = zip(reversed(self._omega_names), reversed(regressors), strict=False)
        return sum((params[name] * value for name, value in pairs), 0.0)

    def on_average(self, params: Params, regressors: Inputs) -> Params:
        """Return the parameters with the variance's regressors, at these values, in `omega`."""
        if not self.variance_regressors:
            return params
        return {**params, "omega": params["omega"] + self.omega_shift(params, regressors)}

    def _centring(self, params: Params, averages: Inputs) -> Params:
        """`averages` holds the mean logarithms of centred inputs, then the regressors' means."""
        if not self.variance._centres_inputs:
            return {}
        return self.variance._centring(params, dict(zip(self.input_names, averages, strict=False)))

    def _centred(self, params: Params, averages: Inputs) -> Params:
        """Return the parameters of this process for inputs and regressors about their means."""
        moved = {name: params[name] + x for name, x in self._centring(params, averages).items()}
        return self.on_average({**params, **moved}, averages)

    def initial(
        self, params: Params, presample_returns: tuple[Scalar, ...], presample: Presample
    ) -> State:
        """Return the initial state. The presample returns are given oldest first."""
        return State(
            self.mean.initial(presample_returns),
            self.variance.initial(params, self.dist, presample),
        )

    def predict(self, params: Params, state: State, regressors: Inputs) -> Prediction:
        """Return the one-step-ahead conditional mean and variance."""
        variance_state = state.variance
        if self.variance_regressors:
            shift = self.omega_shift(params, regressors[: self.n_regressors])
            variance_state = self.variance.add_to_intercept(params, variance_state, shift)
        variance = self.variance.variance(params, variance_state)
        mean = self.mean.predict(params, state.mean, regressors)
        return Prediction(mean + self.mean.premium(params, variance), variance, variance_state)

    def step(
        self, params: Params, state: State, y: Scalar, *regressors: Scalar
    ) -> tuple[State, StepOutput]:
        """Filter one observation, and return the next state and the observation's output."""
        mean, variance, variance_state = self.predict(params, state, regressors)
        residual, own = y - mean, regressors[self.n_regressors :]
        variance_state, measured = observed(self.variance, params, variance_state, residual, own)
        next_state = State(self.mean.update(state.mean, y, residual), variance_state)
        day = self.log_likelihood_term(params, y, mean, variance)
        return next_state, day if measured is None else day._replace(loglik=day.loglik + measured)

    def log_likelihood_term(
        self, params: Params, y: Scalar, mean: Scalar, variance: Scalar
    ) -> StepOutput:
        """Return one return's log-likelihood contribution, with its conditional moments."""
        log_density = self.dist.log_density(params, (y - mean) * rsqrt(variance))
        return StepOutput(log_density - 0.5 * jnp.log(variance), mean, variance)

    def generate(
        self,
        params: Params,
        state: State,
        shock: Scalar,
        *inputs: Scalar,
        from_distribution: bool = True,
    ) -> tuple[State, tuple[Scalar, ...]]:
        """Simulate one observation. Return the state, and its return, volatility, mean and inputs.

        `shock` is the innovation: a draw if `from_distribution`, or else a standardised residual.
        Only regime models tell the two apart.
        """
        regressors, auxiliary = inputs[: self.n_regressors], inputs[self.n_regressors :]
        mean, variance, variance_state = self.predict(params, state, regressors)
        volatility = jnp.sqrt(variance)
        y = mean + volatility * shock
        drawn = drawn_inputs(self.variance, params, variance_state, y - mean, auxiliary)
        return self.step(params, state, y, *regressors, *drawn)[0], (y, volatility, mean, *drawn)

    def special_cases(self) -> list[tuple["Model", Callable[[Params], Params]]]:
        """Return the nested models that restrict one part, and how their parameters embed."""
        return [
            (replace(self, **{slot: case.part}), case.embed)
            for slot in ("dist", "variance")
            for case in getattr(self, slot).special_cases()
        ]


# One object for each text, so that its cached properties serve the next fit.
_parsed = lru_cache(maxsize=256)(Model.parse)


def as_model(model: Model | str) -> Model:
    if isinstance(model, str):
        return _parsed(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be text such as 'garch(1,1)+t', or a jv.Model, not {model!r}. "
            "Wrap a single part as in jv.Model(jv.GARCH(1, 1))."
        )
    own = {slot: part for slot in _SLOTS if not is_built_in(part := getattr(model, slot))}
    if not own:
        return model
    # A snapshot, since the user may change a part between calls, or after this one.
    snapshot = replace(model, **{slot: _copy(part) for slot, part in own.items()})
    hash(snapshot)
    return snapshot


def _copy(part: Any) -> Any:
    try:
        return deepcopy(part)
    except Exception:  # It may hold anything, such as a lock or a module.
        return copy(part)
