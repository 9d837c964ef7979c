"""The parameters of a whole model: their names, and their changes of units and of origin."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.mean import ARMA
from jaxvol.models.parameters import (
    Component,
    Parameter,
    Params,
    Scalar,
    as_elements,
    with_arrays,
)
from jaxvol.models.variances.base import Presample, Variance, VarianceState, defines
from jaxvol.models.variances.extras import Extras
from jaxvol.models.variances.garch import GARCH

# One period's inputs: the mean's regressors, then the variance's, then the variance's own inputs.
Inputs = tuple[Scalar, ...]


@dataclass(frozen=True, eq=False)
class Parameterisation:
    """The three parts of a `Model`, and what follows from their parameters without any data."""

    variance: Variance = field(default_factory=GARCH)
    mean: ARMA = field(default_factory=ARMA)
    dist: Distribution = field(default_factory=Normal)
    variance_regressors: tuple[str, ...] = field(default=(), kw_only=True, repr=False)

    @property
    def _parts(self) -> tuple[Component, ...]:
        return self.mean, self.variance, self.dist

    @cached_property
    def extras(self) -> Extras:
        """The variance's answers to what only a few variances need."""
        return Extras(self.variance)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters of the mean, the variance and the distribution."""
        slopes = map(Parameter, self.omega_slopes)
        constant = (p for p in self.dist.parameters if p.name not in self.shape_names)
        return *self.mean.parameters, *self.variance.parameters, *slopes, *constant

    @cached_property
    def shape_names(self) -> tuple[str, ...]:
        """The distribution's parameters that the variance's `shape` sets in each period."""
        variance, names = self.variance, list[str]()
        if not defines(variance, "shape"):
            return ()

        def note_names(starts: Params) -> None:
            params = self.prepared(self._derived(starts))
            state = variance.initial(params, self.dist, Presample(jnp.ones(()), "backcast"))
            names.extend(variance.shape(params, state))

        starts = {name: x for part in self._parts for name, x in part.default_start.items()}
        with jax.enable_x64(True):
            jax.eval_shape(note_names, jax.tree.map(float, starts))
        free = [p.name for p in self.dist.parameters if not p.derived]
        if unknown := [name for name in names if name not in free]:
            raise ValueError(
                f"The shape of {variance} sets {unknown[0]!r}, but the distribution {self.dist} "
                f"has the parameters {free}. Pass the dist that it was written for."
            )
        return tuple(name for name in free if name in names)

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of `fit.params`."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def input_names(self) -> tuple[str, ...]:
        """What the variance reads of each series beside its return, such as "realised"."""
        return tuple(self.variance.inputs)

    @cached_property
    def scalable(self) -> bool:
        """Whether `rescale` knows how the variance's parameters follow the data's units."""
        own_rule = type(self.variance).rescale is not Component.rescale
        return own_rule or any(parameter.units for parameter in self.variance.parameters)

    @property
    def has_prior(self) -> bool:
        """Whether any part has a `log_prior`."""
        return any(type(part).log_prior is not Component.log_prior for part in self._parts)

    @property
    def omega_slopes(self) -> list[str]:
        """The coefficients of the regressors that add to `omega`. Known inputs have none."""
        regressors = () if self.variance.known_inputs else self.variance_regressors
        return [f"omega[{name}]" for name in regressors]

    @property
    def intercepts(self) -> tuple[str | None, str | None]:
        """The names of the mean's and the variance's intercepts, or None for one that it lacks."""
        has_omega = "omega" in self.param_names
        return "mu" if self.mean.intercept else None, "omega" if has_omega else None

    @property
    def n_averages(self) -> int:
        """How many sample means a likelihood needs: of centred inputs' logs, then of regressors."""
        centred = self.input_names if "centre_inputs" in self.extras.own else ()
        return len(centred) + len(self.variance_regressors)

    def names_in_role(self, *roles: str) -> list[str]:
        """Return the names of the parameters with any of these roles."""
        return [parameter.name for parameter in self.parameters if parameter.role in roles]

    def copies(self, name: str) -> list[str]:
        """Return the names of a parameter of the mean: one per regime, if it switches."""
        return [name]

    def pooled(self, params: Params) -> Params:
        """Return the parameters with each switching coefficient of the mean at its ergodic mean."""
        return params

    def trace(self, function: Callable[[Params], Any]) -> Any:
        """Call a function on abstract parameters, and return the shapes of its result."""
        params = dict.fromkeys(self.param_names, np.float64(1))
        with jax.enable_x64(True):
            return jax.eval_shape(lambda at: function(self.prepared(self.completed(at))), params)

    def completed(self, params: Params) -> Params:
        """Fill in the derived parameters and the vectors. A moving shape gets its start."""
        return self._derived({**params, **self._resting_shape})

    @property
    def _resting_shape(self) -> Params:
        return {name: self.dist.default_start[name] for name in self.shape_names}

    def _derived(self, params: Params) -> Params:
        params = self._with_arrays(params)
        return {**params, **self.variance.derive(params), **self.dist.derive(params)}

    def _with_arrays(self, params: Params) -> Params:
        return with_arrays((*self.variance.parameters, *self.dist.parameters), params)

    def prepared(self, params: Params) -> Params:
        """Add the values that `Extras.prepare` precomputes for the recursion."""
        return {**params, **self.extras.prepare(params)}

    def with_shape(self, params: Params, variance_state: VarianceState) -> Params:
        """Return the parameters with the distribution's for the period of this `Prediction`."""
        if not self.shape_names:
            return params
        shaped = self._with_arrays({**params, **self.variance.shape(params, variance_state)})
        return {**shaped, **self.dist.derive(shaped)}

    def rescale(self, params: Params, scale: Scalar) -> Params:
        """Return the parameters of this same process multiplied by `scale`."""
        params = self._with_arrays({**self._resting_shape, **params})

        def omega(value: Scalar) -> Scalar:
            return self.variance.rescale({**params, "omega": value}, scale).get("omega", value)

        changes = {name: omega(params[name]) - omega(0.0) for name in self.omega_slopes}
        for part in self._parts:
            changes |= as_elements(part.parameters, part.rescale(params, scale))
        return self._with_arrays({**params, **changes})

    def log_prior(self, params: Params) -> Scalar:
        """Return the sum of the parts' log priors."""
        return sum(part.log_prior(params) for part in self._parts)

    def omega_shift(self, params: Params, regressors: Inputs) -> Scalar:
        """Return what the variance's regressors, which come last, add to `omega`."""
        pairs = zip(reversed(self.omega_slopes), reversed(regressors), strict=False)
        return sum((params[name] * value for name, value in pairs), 0.0)

    def on_average(self, params: Params, regressors: Inputs) -> Params:
        """Return the parameters with the variance's regressors, at these values, in `omega`."""
        if not self.omega_slopes:
            return params
        return {**params, "omega": params["omega"] + self.omega_shift(params, regressors)}

    def _centring(self, params: Params, averages: Inputs) -> Params:
        log_means = dict(zip(self.input_names, averages, strict=False))
        return self.extras.centre_inputs(params, log_means)

    def centred(self, params: Params, averages: Inputs) -> Params:
        """Return the parameters of this process for inputs and regressors about their means.

        `averages` holds the mean logarithms of centred inputs, then the regressors' means.
        """
        moved = {name: params[name] + x for name, x in self._centring(params, averages).items()}
        return self.on_average({**params, **moved}, averages)

    def uncentred(
        self, params: Params, averages: Inputs, kept: Collection[str], target: Scalar | None
    ) -> Params:
        """Undo `centred` for all but the `kept`. With a `target`, that is the long-run variance."""
        shifts = self._centring(params, averages).items()
        params = {**params, **{name: params[name] - x for name, x in shifts if name not in kept}}
        if target is not None:
            params["omega"] = self.extras.omega_for(params, self.dist, target)
        if self.omega_slopes and "omega" not in kept:
            params["omega"] = params["omega"] - self.omega_shift(params, averages)
        return params
