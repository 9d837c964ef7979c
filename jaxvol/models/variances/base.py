"""The interface of a conditional variance recursion."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Component, Params, Scalar, Start

# Any pytree of scalars: each variance, a user's own included, chooses its state.
VarianceState = Any


class Presample(NamedTuple):
    """The variance initialisation: the presample variance, and the `init` rule that gave it.

    `moments` holds the means of `Extras.presample_moments`, under the rule "sample" only.
    """

    variance: Scalar
    rule: str
    moments: tuple[Scalar, ...] = ()


class Variance(Component, ABC):
    """A recursion for the conditional variance: subclass it to write a model of your own.

    Only `parameters` and `update` must be written. The state is then the next period's variance;
    for any other pytree of scalars, write `initial` and `variance` too. Every method is a pure JAX
    function of one series and one period, and `params` maps all the model's parameters by name.

    A period calls `anticipate`, then `variance` and `shape`, and once its return is known `observe`
    or `update`.

    Attributes:
        inputs: The names of what `observe` reads of each series, beside its return.
        known_inputs: The names of what `anticipate` reads, which is known before the return.
        measurement_parameters: Those of `measurement_density` on which the returns' likelihood
            does not depend.

    Examples:
        >>> import jaxvol as jv
        >>> class Arch(jv.Variance):
        ...     parameters = (
        ...         jv.Parameter("omega", lower=1e-8, start=0.5, units=2),
        ...         jv.Parameter("alpha", lower=0.0, start=0.3),
        ...     )
        ...
        ...     def update(self, params, variance, residual):
        ...         return params["omega"] + params["alpha"] * residual**2
        >>> jv.Model(Arch()).param_names
        ('mu', 'omega', 'alpha')
    """

    inputs: ClassVar[tuple[str, ...]] = ()
    known_inputs: ClassVar[tuple[str, ...]] = ()
    measurement_parameters: ClassVar[tuple[str, ...]] = ()

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> VarianceState:
        """Return the first period's state.

        Args:
            params: The model's parameters by name, as JAX scalars.
            dist: The innovation distribution.
            presample: Its `variance` is the one that the fit's `init` rule gives.
        """
        return presample.variance

    def anticipate(self, params: Params, state: VarianceState, inputs: Params) -> VarianceState:
        """Return the state, given the period's `known_inputs` by name."""
        raise TypeError(f"{self} declares known_inputs, so it needs a method `anticipate`.")

    def variance(self, params: Params, state: VarianceState) -> Scalar:
        """Return the one-step-ahead conditional variance, from the state."""
        if isinstance(state, tuple | list | dict):
            raise TypeError(
                f"The state of {self} has several entries, so it needs a method `variance`."
            )
        return state

    def shape(self, params: Params, state: VarianceState) -> Params:
        """Return the period's values of any of the distribution's parameters, by name.

        These are then no parameters of the model.
        """
        return {}

    @abstractmethod
    def update(self, params: Params, state: VarianceState, residual: Scalar) -> VarianceState:
        """Return the next period's state. With `inputs`, this serves when one is missing.

        Add an argument named `dist` to get the innovation distribution, for its `score`.

        Args:
            params: The model's parameters by name, as JAX scalars.
            state: This period's state, which by default is its variance.
            residual: This period's return, less its conditional mean.
        """

    def observe(
        self, params: Params, state: VarianceState, residual: Scalar, inputs: Params
    ) -> VarianceState:
        """Return the next period's state, from the period's `inputs` by name. See `update`."""
        raise TypeError(f"{self} declares inputs, so it needs a method `observe` that reads them.")

    def quasi_log_density(self, params: Params, state: VarianceState, residual: Scalar) -> Scalar:
        """Return the residual's log density for estimation, in place of the distribution's.

        The distribution still gives forecasts, simulations and the value at risk.
        """
        raise NotImplementedError

    def measurement_density(
        self, params: Params, state: VarianceState, residual: Scalar, inputs: Params
    ) -> Scalar:
        """Return the log density of the inputs given the residual, to add to the likelihood."""
        return 0.0

    def draw_inputs(
        self, params: Params, state: VarianceState, residual: Scalar, noises: Params
    ) -> Params:
        """Simulate the period's inputs, from a standard normal draw under each one's name."""
        raise NotImplementedError

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        """Return the rate at which a shock to the variance decays."""
        return math.nan

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        """Return the unconditional variance, to which the recursion reverts."""
        return math.nan

    def expected_update(
        self, params: Params, dist: Distribution, state: VarianceState
    ) -> VarianceState:
        """Return the conditional expectation of the next state: the forecast recursion."""
        raise NotImplementedError

    def positivity(self, params: Params) -> dict[str, Scalar]:
        """Return the positivity constraints `c(params) >= 0`, beyond the parameters' bounds."""
        return {}

    def starts(self) -> list[list[Start]]:
        """Return starting values for residuals of unit variance.

        Each start group may lead to a local maximum of its own. The most usual group is first.
        """
        return [[self.default_start]]


def defines(variance: Variance, method: str) -> bool:
    """Return whether a variance has its own version of one of `Variance`'s methods."""
    return getattr(type(variance), method) is not getattr(Variance, method)


def steady_state(intercept: Scalar, persistence: Scalar) -> Scalar:
    """Return the limit of `x = intercept + persistence x`, which is infinite if it diverges."""
    decays = persistence < 1
    return jnp.where(decays, intercept / jnp.where(decays, 1 - persistence, 1.0), math.inf)
