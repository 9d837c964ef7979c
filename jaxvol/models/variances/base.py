"""The interface of a conditional variance recursion."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxvol._util.typing import Mask
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.identity import overrides
from jaxvol.models.inputs import RANGE
from jaxvol.models.parameters import Component, Params, Scalar, Start

# Any pytree of scalars: each variance, a user's own included, chooses its state.
VarianceState = Any

_TARGETING_STEPS = 5
_TARGETING_TOLERANCE = 1e-6


class Presample(NamedTuple):
    """The variance initialisation: the presample variance, and the `init` rule that gave it.

    `moments` holds the means of `Variance.presample_moments`, under the rule "sample" only.
    """

    variance: Scalar
    rule: str
    moments: tuple[Scalar, ...] = ()


class Variance(Component, ABC):
    """A recursion for the conditional variance.

    Only `parameters` and `update` must be written. The state is then the next period's variance;
    for any other pytree of scalars, write `initial` and `variance` too.
    """

    # Whether the initialisation needs the presample moments of `presample_moments`.
    needs_presample_moments: ClassVar[bool] = False
    # The names of what `observe` reads of each series, beside its return.
    inputs: ClassVar[tuple[str, ...]] = ()
    # The parameters of `measurement_density` on which the returns' likelihood does not depend.
    measurement_parameters: ClassVar[tuple[str, ...]] = ()
    # Whether the one input is the range, for `with_range` and `draw_range`.
    reads_range: ClassVar[bool] = False
    _may_lack_inputs: ClassVar[bool] = True
    # Whether the search centres the inputs' logarithms, by `_centring`.
    _centres_inputs: ClassVar[bool] = False
    # Whether persistence is 1 whatever the parameters, so that it deserves no warning.
    always_integrated: ClassVar[bool] = False

    @property
    def convolves(self) -> bool:
        """Whether `convolve` replaces the steps, whose state is too large for vector registers."""
        return False

    @property
    def _compact(self) -> Any:
        """An equivalent with a small state, as `CompactFIGARCH` is, if there is one."""
        return None

    @property
    def first_step_parameters(self) -> tuple[str, ...]:
        """The parameters estimated in a first step, from the residuals of the mean alone."""
        return ()

    @property
    def optional(self) -> tuple[str, ...]:
        """The calibrated parameters that order selection may set to exactly zero."""
        return ()

    @property
    def min_nobs(self) -> int:
        """The minimum sample size of a fit, whatever the number of parameters."""
        return 0

    @abstractmethod
    def update(self, params: Params, state: VarianceState, residual: Scalar) -> VarianceState:
        """Return the next period's state. With `inputs`, this serves when one is missing."""

    def observe(
        self, params: Params, state: VarianceState, residual: Scalar, inputs: Params
    ) -> VarianceState:
        """Return the next period's state, from the period's `inputs` by name."""
        raise TypeError(f"{self} declares inputs, so it needs a method `observe` that reads them.")

    def measurement_density(
        self, params: Params, state: VarianceState, residual: Scalar, inputs: Params
    ) -> Scalar:
        """Return the log density of the inputs given the residual, to add to the likelihood."""
        return 0.0

    def draw_inputs(
        self, params: Params, state: VarianceState, residual: Scalar, noises: Params
    ) -> Params:
        """Simulate the period's inputs, from a standard normal draw under each one's name."""
        return {RANGE: self.draw_range(params, state, noises[RANGE])}

    def _centring(self, params: Params, log_means: Params) -> Params:
        """Return what is added to parameters when these are taken from the inputs' logarithms."""
        return {}

    @property
    def _without_gaps(self) -> "Variance | None":
        """The same variance for series that lack no input, if that has a cheaper Hessian."""
        return None

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> VarianceState:
        """Return the first period's state. `dist` is the innovation distribution."""
        return presample.variance

    def variance(self, params: Params, state: VarianceState) -> Scalar:
        """Return the one-step-ahead conditional variance, from the state."""
        return state

    def add_to_intercept(
        self, params: Params, state: VarianceState, amount: Scalar
    ) -> VarianceState:
        """Return the state with `amount` added to the variance intercept `omega` for one period."""
        return state + amount

    def with_range(self, params: Params, state: VarianceState, log_range: Scalar) -> VarianceState:
        """Return the state after a period with this `ln(high / low)`, which is zero if unknown."""
        return state

    def draw_range(self, params: Params, state: VarianceState, noise: Scalar) -> Scalar:
        """Simulate `ln(high / low)` from `noise`, a standard normal auxiliary innovation."""
        raise NotImplementedError

    def prepare(self, params: Params) -> Params:
        """Return values to precompute, ahead of the recursion, and keep among the parameters."""
        return {}

    def presample_moments(
        self, params: Params, presample: Scalar, residual: Scalar
    ) -> tuple[Scalar, ...]:
        """Return the terms, besides e^2, whose sample means are the presample moments."""
        return ()

    def convolve(
        self, params: Params, state: VarianceState, residuals: Scalar, amounts: Scalar
    ) -> Scalar:
        """Return the whole variance path at once. `amounts` add to each period's `omega`."""
        raise NotImplementedError

    def search_weights(self, params: Params) -> Params:
        """Return positive factors for some parameters, to precondition the optimiser.

        No factor may depend on a parameter that has one.
        """
        return {}

    def starts(self) -> list[list[Start]]:
        """Return starting values for residuals of unit variance.

        Each start group may lead to a local maximum of its own. The most usual group is first.
        """
        return [[self.default_start]]

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        """Return the rate at which a shock to the variance decays."""
        return math.nan

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        """Return the unconditional variance, to which the recursion reverts."""
        return math.nan

    def initial_simulation_variance(self, params: Params, dist: Distribution) -> Scalar:
        """Return a simulation's initial variance: the long-run variance, if there is one."""
        long_run = self.long_run_variance(params, dist)
        return jnp.where(jnp.isfinite(long_run), long_run, self._min_variance(params))

    def _min_variance(self, params: Params) -> Scalar:
        return params.get("omega", 1.0)

    def omega_for(self, params: Params, dist: Distribution, long_run_variance: Scalar) -> Scalar:
        """Return the `omega` that gives this long-run variance, for variance targeting."""
        omega = long_run_variance * (1 - self.persistence(params, dist))
        if not overrides(self, "long_run_variance"):
            return omega

        def log_error(omega: Scalar) -> Scalar:
            implied = self.long_run_variance({**params, "omega": omega}, dist)
            return jnp.log(implied / long_run_variance)

        # Newton's method, from the solution for a GARCH. A variance in logarithms takes one step.
        for _ in range(_TARGETING_STEPS):
            error, slope = jax.jvp(log_error, (omega,), (jnp.ones_like(omega),))
            omega = omega - error / slope
        return jnp.where(abs(log_error(omega)) < _TARGETING_TOLERANCE, omega, jnp.nan)

    def forecasts_exactly(self, dist: Distribution) -> bool:
        """Return whether `expected_update` and `forecast_factors` give the mean of the variance."""
        if type(self).expected_update is Variance.expected_update:
            return False
        if overrides(self, "forecast_factors") or not overrides(self, "variance"):
            return True
        # By Jensen's inequality, the expected state gives the mean of a linear function only.
        params = {**self.default_start, **dist.default_start}
        with jax.enable_x64(True):

            def prepared() -> Params:
                derived = {**params, **self.derive(params), **dist.derive(params)}
                return {**derived, **self.prepare(derived)}

            state = jax.eval_shape(
                lambda: self.initial(prepared(), dist, Presample(1.0, "backcast"))
            )
            return _is_affine(lambda at: self.variance(prepared(), at), state)

    def expected_update(
        self, params: Params, dist: Distribution, state: VarianceState
    ) -> VarianceState:
        """Return the conditional expectation of the next state: the forecast recursion."""
        raise NotImplementedError

    def forecast_factors(self, params: Params, horizon: int, power: int = 1) -> Scalar:
        """Return, per horizon, the Jensen correction `E[h^power] / h(E[state])^power`."""
        return 1.0

    def rounding_error(self, params: Params, variance: Scalar) -> Scalar:
        """Return the relative error with which the parameters can express such a variance."""
        return 0.0

    def needs_secant_hessian(self, params: Params) -> Mask | bool:
        """Return whether the news impact has a cusp, so that no average of Hessians settles."""
        return False

    def positivity(self, params: Params) -> dict[str, Scalar]:
        """Return the positivity constraints `c(params) >= 0`, beyond the parameters' bounds."""
        return {}

    def stationarity(self, params: Params, dist: Distribution) -> dict[str, Scalar]:
        """Return the stationarity constraints `c(params) >= 0`, named for when they are active."""
        persistence = self.persistence(params, dist)
        return {} if isinstance(persistence, float) else {"persistence = 1": 1 - persistence}

    @property
    def may_be_noninvertible(self) -> bool:
        """Whether some parameters make the filter non-invertible."""
        return type(self).invertibility_constraints is not Variance.invertibility_constraints

    def invertibility_constraints(self, params: Params) -> dict[str, Scalar]:
        """Return the quantities that, if negative, may make the filter non-invertible.

        An error in the variance then grows (Wintenberger, 2013), and optimisers may not converge.
        """
        return {}


def steady_state(intercept: Scalar, persistence: Scalar) -> Scalar:
    """Return the limit of `x = intercept + persistence x`, which is infinite if it diverges."""
    decays = persistence < 1
    return jnp.where(decays, intercept / jnp.where(decays, 1 - persistence, 1.0), math.inf)


def _is_affine(function: Callable[[Any], Scalar], example: Any) -> bool:
    """Return whether the derivative of a function of scalars does not read its argument."""
    directions = jax.tree.map(lambda _: 1.0, example)
    points = jax.tree.map(lambda _: jax.ShapeDtypeStruct((2,), float), example)
    # `out_axes=None` raises if the result depends on the point.
    slope = jax.vmap(lambda point: jax.jvp(function, (point,), (directions,))[1], out_axes=None)
    try:
        jax.eval_shape(slope, points)
    except ValueError:
        return False
    return True
