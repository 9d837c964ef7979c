"""A conditional mean, a conditional variance and an innovation distribution, as one recursion."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, singledispatch
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import rsqrt

from jaxvol._util.typing import Floats
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.distributions.quadrature import from_normal_draw
from jaxvol.models.identity import is_built_in, model_identity
from jaxvol.models.inputs import drawn_inputs, observed, require_drawn, with_dist
from jaxvol.models.mean import ARMA, History
from jaxvol.models.parameterisation import Inputs as Inputs
from jaxvol.models.parameterisation import Parameterisation
from jaxvol.models.parameters import (
    Params,
    Scalar,
    array_names,
)
from jaxvol.models.registry import parse_parts
from jaxvol.models.variances.base import Presample, Variance, VarianceState, defines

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
class Model(Parameterisation):
    """A model of one series of returns. `str(model)` is text that `Model.parse` reads back.

    Args:
        variance: The recursion of the conditional variance, built in or a `Variance` of your own.
        mean: The conditional mean.
        dist: The distribution of the standardised residuals.
        variance_regressors: The names of the columns of `variance_x`, which a fit fills in.

    Examples:
        >>> from jaxvol import ARMA, GJR, StudentT
        >>> model = Model(GJR(1, 1), mean=ARMA(1, 0), dist=StudentT())
        >>> str(model)
        'ar(1)+gjr(1,1)+t'
        >>> model == Model.parse("T + GJR + AR(1)")
        True
    """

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
        for name in ("inputs", "known_inputs"):
            if isinstance(given := getattr(self.variance, name), str):
                raise TypeError(f"The {name} of {self.variance} must be a tuple: ({given!r},).")
        if not self.variance_regressors:
            vars(self)["variance_regressors"] = tuple(self.variance.known_inputs)
        if self.omega_slopes and "omega" not in self.variance.default_start:
            raise ValueError("variance_x needs a variance with a parameter named 'omega'.")
        names = [*self.param_names, *array_names(self.parameters), *self.shape_names]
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
        """Read model text, such as "ar(1)+gjr(1,1)+t".

        Args:
            text: Terms joined by "+", in any order and any case: at most one each for the mean, the
                variance and the distribution. The defaults are "const", "garch(1,1)" and "normal".

        Returns:
            The model.

        Examples:
            >>> Model.parse("gjr+t").param_names
            ('mu', 'omega', 'alpha[1]', 'gamma[1]', 'beta[1]', 'nu')
        """
        return cls(**parse_parts(text))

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

    @property
    def shock_distribution(self) -> Distribution:
        """What a simulation draws from: the normal, if `generate` must give draws their shape."""
        return Normal() if self.shape_names else self.dist

    @property
    def n_regressors(self) -> int:
        """The number of regressors in the mean and the variance together."""
        return len(self.mean.regressors) + len(self.variance_regressors)

    @property
    def n_inputs(self) -> int:
        """How many numbers a step reads, besides the return."""
        return self.n_regressors + len(self.input_names)

    @property
    def n_auxiliary_draws(self) -> int:
        """How many auxiliary innovations `generate` takes, after the regressors."""
        return len(self.input_names)

    @property
    def auxiliary_draws_are_uniform(self) -> bool:
        """Whether those innovations are uniform, as for regimes, or else standard normal."""
        return False

    @property
    def kinked(self) -> bool:
        """Whether the likelihood is non-smooth: its gradient jumps at some points."""
        return self.variance.kinked or self.dist.kinked

    @property
    def has_long_run_variance(self) -> bool:
        """Whether the unconditional variance is known and finite for some parameters."""
        # A persistence that is a plain number, whatever the parameters, is one, unknown or zero.
        traced = []
        self.trace(lambda params: traced.append(self.variance.persistence(params, self.dist)))
        return not isinstance(traced[0], float) or traced[0] == 0

    @property
    def has_plain_step(self) -> bool:
        """Whether a period's term needs only the mean and the variance that the state implies."""
        hooks = "anticipate", "shape", "quasi_log_density"
        return not any(defines(self.variance, hook) for hook in hooks)

    @cached_property
    def forecasts_exactly(self) -> bool:
        """Whether `expected_update` and `forecast_factors` give the mean of future variances."""
        variance, declared = self.variance, self.extras.forecasts_exactly(self.dist)
        if self.shape_names or declared is False:
            return False
        if not (declared or defines(variance, "expected_update")):
            return False
        is_corrected = declared or "forecast_factors" in self.extras.own

        # By Jensen's inequality, the expected state gives the mean of a linear function only.
        def require_linear(params: Params) -> None:
            known = dict.fromkeys(variance.known_inputs, 1.0)
            state = self.state_shape.variance
            if known:
                _require_affine(lambda at: variance.anticipate(params, at, known), state)
            if not is_corrected:
                _require_affine(partial(variance.variance, params), state)

        try:
            self.trace(require_linear)
        except ValueError:
            return False
        return True

    @cached_property
    def state_shape(self) -> State:
        """The shape of each entry of the state."""

        def initial(params: Params) -> State:
            one = jnp.ones(())
            return self.initial(params, (one,) * self.mean.hold_back, Presample(one, "backcast"))

        shapes: State = self.trace(initial)
        return shapes

    def require_identified(self) -> None:
        """Check, once the regressors are known, that something in the data moves the model."""
        is_driven = self.variance_regressors or not self.extras.ignores_returns
        if self.names_in_role("memory") and not is_driven:
            raise ValueError(
                f"Nothing drives the variance of {self.variance}: p must be at least 1, unless you "
                "give variance_x."
            )

    def auxiliary_draws(self, rng: np.random.Generator, *shape: int) -> Floats:
        """Draw the auxiliary innovations, for inputs or regimes: `shape` x `n_auxiliary_draws`."""
        require_drawn(self.variance)
        draw = rng.random if self.auxiliary_draws_are_uniform else rng.standard_normal
        return draw((*shape, self.n_auxiliary_draws))

    def with_regressors(self, mean: tuple[str, ...], variance: tuple[str, ...]) -> Self:
        """Return this model with coefficients for these regressors, and for no others."""
        if (known := self.variance.known_inputs) and sorted(variance) != sorted(known):
            raise ValueError(
                f"{self.variance} reads the known inputs {list(known)}, and variance_x has "
                f"{list(variance)}. Pass variance_x as a table with just those columns."
            )
        if (mean, variance) == (self.mean.regressors, self.variance_regressors):
            return self
        return replace(self, mean=self.mean.changed(regressors=mean), variance_regressors=variance)

    def without_regressors(self) -> Self:
        """Return the model as it was written, before any data gave it regressors."""
        return self.with_regressors((), tuple(self.variance.known_inputs))

    def named(self, values: Iterable[Scalar]) -> Params:
        """Name values given in the order of `param_names`."""
        self._require_unchanged()  # Every trace of the model passes through here.
        return self.completed(dict(zip(self.param_names, values, strict=True)))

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
        variance_state, values = state.variance, regressors[len(self.mean.regressors) :]
        if self.variance.known_inputs:
            known = dict(zip(self.variance_regressors, values, strict=False))
            variance_state = self.variance.anticipate(params, variance_state, known)
        elif self.variance_regressors:
            shift = self.omega_shift(params, regressors[: self.n_regressors])
            variance_state = self.extras.add_to_intercept(params, variance_state, shift)
        variance = self.variance.variance(params, variance_state)
        mean = self.mean.predict(params, state.mean, regressors)
        return Prediction(mean + self.mean.premium(params, variance), variance, variance_state)

    def step(
        self, params: Params, state: State, y: Scalar, *regressors: Scalar
    ) -> tuple[State, StepOutput]:
        """Filter one observation, and return the next state and the observation's output."""
        mean, variance, variance_state = self.predict(params, state, regressors)
        params, residual = self.with_shape(params, variance_state), y - mean
        output = self.log_likelihood_term(params, y, mean, variance)
        if defines(self.variance, "quasi_log_density"):
            quasi_log_density = with_dist(self.variance.quasi_log_density, self.dist)
            output = output._replace(loglik=quasi_log_density(params, variance_state, residual))
        variance_state, measured = observed(
            self.variance,
            self.dist,
            (params, variance_state, residual),
            regressors[self.n_regressors :],
            may_lack_inputs=self.extras.may_lack_inputs,
        )
        if measured is not None:
            output = output._replace(loglik=output.loglik + measured)
        return State(self.mean.update(state.mean, y, residual), variance_state), output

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

        `shock` is a draw from `shock_distribution` if `from_distribution`, or else a standardised
        residual.
        """
        regressors, auxiliary = inputs[: self.n_regressors], inputs[self.n_regressors :]
        mean, variance, variance_state = self.predict(params, state, regressors)
        shaped, volatility = self.with_shape(params, variance_state), jnp.sqrt(variance)
        if from_distribution and self.shape_names:
            shock = from_normal_draw(partial(self.dist.log_density, shaped), shock)
        y = mean + volatility * shock
        drawn = drawn_inputs(self.variance, shaped, variance_state, y - mean, auxiliary)
        return self.step(params, state, y, *regressors, *drawn)[0], (y, volatility, mean, *drawn)

    def special_cases(self) -> list[tuple["Model", Callable[[Params], Params]]]:
        """Return the nested models that restrict one part, and how their parameters embed."""
        cases = []
        for slot in ("dist", "variance"):
            for part, embed in getattr(self, slot).special_cases():
                # A user's own part may read or set a parameter that the smaller one lacks.
                with suppress(KeyError, ValueError):
                    smaller = replace(self, **{slot: part})
                    if smaller._identity:
                        smaller.trace(smaller._first_term)
                    cases.append((smaller, embed))
        return cases

    def _first_term(self, params: Params) -> Scalar:
        state = jax.tree.map(lambda leaf: jnp.ones(leaf.shape), self.state_shape)
        row = jnp.ones(1 + self.n_inputs)
        return self.step(params, state, *row)[1].loglik + self.log_prior(params)


def _require_affine(function: Callable[[Any], Any], example: Any) -> None:
    """Raise `ValueError` if the derivative of a function reads its argument."""
    directions = jax.tree.map(lambda leaf: jnp.ones(leaf.shape), example)
    points = jax.tree.map(lambda leaf: jnp.ones((2, *leaf.shape)), example)
    jax.vmap(lambda point: jax.jvp(function, (point,), (directions,))[1], out_axes=None)(points)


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
