"""What estimation and forecasts ask of a variance beyond its step, and the usual answers.

Few variances have an answer of their own, so these are no members of `Variance`. Any variance,
built in or a user's, gives one by defining a member of the same name and arguments.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxvol._util.typing import Floats, Mask, Scalars
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Variance, VarianceState, defines

_TARGETING_STEPS = 5
_TARGETING_TOLERANCE = 1e-6


class FirstStepData(NamedTuple):
    """What the first step of two-step estimation works from.

    Attributes:
        residuals: Series x time, of the mean alone, with NaN for gaps.
        inputs: Series x time x input. The variance's own inputs come last.
        squared_errors: For each series, the sum of `(proxy(residual) - state)^2` over the
            variance's recursion, given that function and each parameter's values by name.
    """

    residuals: Floats
    inputs: Floats
    squared_errors: Callable[[Callable[[Scalar], Scalar], Mapping[str, Floats]], Floats]


class Extras:
    """A variance's own answers where it has them, and otherwise the defaults below."""

    def __init__(self, variance: Variance) -> None:
        self._variance = variance
        self.own = frozenset(name for name in _NAMES if hasattr(variance, name))
        vars(self).update({name: getattr(variance, name) for name in self.own})

    # The recursion.

    # Whether the initialisation needs the means of `presample_moments`.
    needs_presample_moments: bool = False
    # Whether `convolve` replaces the steps, whose state is too large for vector registers.
    convolves: bool = False
    # An equivalent with a small state, as `CompactFIGARCH` is.
    compact_form: Any = None
    # The same variance for series that lack no input, if that has a cheaper Hessian.
    without_gaps: Variance | None = None
    # Whether the step must allow for a missing input.
    may_lack_inputs: bool = True
    # Whether no return moves the variance, though regressors may.
    ignores_returns: bool = False

    def prepare(self, params: Params) -> Params:
        """Return values to precompute, ahead of the recursion, and keep among the parameters."""
        return {}

    def presample_moments(self, params: Params, presample: Scalar, residual: Scalar) -> Scalars:
        """Return the terms, besides e^2, whose sample means are the presample moments."""
        return ()

    def add_to_intercept(
        self, params: Params, state: VarianceState, amount: Scalar
    ) -> VarianceState:
        """Return the state with `amount` added to the variance intercept `omega` for one period."""
        if not jax.tree_util.all_leaves([state]):
            raise ValueError(
                f"variance_x adds to omega, but the state of {self._variance} has several entries. "
                "Give it a method `add_to_intercept(params, state, amount)` that returns the state "
                "with the amount added, or name the regressors in `known_inputs`."
            )
        return state + amount

    def convolve(
        self, params: Params, state: VarianceState, residuals: Scalar, amounts: Scalar
    ) -> Scalar:
        """Return the whole variance path at once. `amounts` add to each period's `omega`."""
        raise NotImplementedError

    # Estimation.

    # The minimum sample size of a fit, whatever the number of parameters.
    min_nobs: int = 0
    # The parameters that `first_step` estimates, and those of them that it may set to exactly zero.
    first_step_parameters: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    # Whether persistence is 1 whatever the parameters, so that it deserves no warning.
    always_integrated: bool = False
    # For an asymmetry's name, the constraints that hold one side of the news at zero.
    one_sided_bounds: Mapping[str, tuple[str, ...]] = {}

    def first_step(self, data: FirstStepData) -> dict[str, Floats]:
        """Return each series' `first_step_parameters`, found by moments or least squares."""
        raise TypeError(f"{self._variance} has first_step_parameters, so it needs `first_step`.")

    def centre_inputs(self, params: Params, log_means: Params) -> Params:
        """Return what is added to parameters when these are taken from the inputs' logarithms."""
        return {}

    def search_weights(self, params: Params) -> Params:
        """Return positive factors for some parameters, to precondition the optimiser.

        No factor may depend on a parameter that has one.
        """
        return {}

    def omega_for(self, params: Params, dist: Distribution, long_run_variance: Scalar) -> Scalar:
        """Return the `omega` that gives this long-run variance, for variance targeting."""
        variance = self._variance
        omega = long_run_variance * (1 - variance.persistence(params, dist))

        def log_error(omega: Scalar) -> Scalar:
            implied = variance.long_run_variance({**params, "omega": omega}, dist)
            return jnp.log(implied / long_run_variance)

        if not defines(variance, "long_run_variance"):
            return omega
        # Newton's method, from the solution for a GARCH. A variance in logarithms takes one step.
        for _ in range(_TARGETING_STEPS):
            error, slope = jax.jvp(log_error, (omega,), (jnp.ones_like(omega),))
            omega = omega - error / slope
        return jnp.where(abs(log_error(omega)) < _TARGETING_TOLERANCE, omega, jnp.nan)

    def stationarity(self, params: Params, dist: Distribution) -> dict[str, Scalar]:
        """Return the stationarity constraints `c(params) >= 0`, named for when they are active."""
        persistence = self._variance.persistence(params, dist)
        return {} if isinstance(persistence, float) else {"persistence = 1": 1 - persistence}

    def needs_secant_hessian(self, params: Params) -> Mask | bool:
        """Return whether the news impact has a cusp, so that no average of Hessians settles."""
        return False

    def rounding_error(self, params: Params, variance: Scalar) -> Scalar:
        """Return the relative error with which the parameters can express such a variance."""
        return 0.0

    # Filters that can explode.

    # Whether the variance can be exponential in the innovation, as when the state is a logarithm.
    exponential: bool = False

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        """Return the state's first entry for this variance. With it, a filter can be bounded."""
        raise NotImplementedError

    @cached_property
    def may_be_noninvertible(self) -> bool:
        """Whether some parameters make the filter non-invertible."""
        return "invertibility_constraints" in self.own

    def invertibility_constraints(self, params: Params) -> dict[str, Scalar]:
        """Return the quantities that, if negative, may make the filter non-invertible.

        An error in the variance then grows (Wintenberger, 2013), and optimisers may not converge.
        """
        return {}

    # Simulation and forecasts.

    def initial_simulation_variance(self, params: Params, dist: Distribution) -> Scalar:
        """Return a simulation's initial variance: the long-run variance, if there is one."""
        long_run = self._variance.long_run_variance(params, dist)
        return jnp.where(jnp.isfinite(long_run), long_run, self.min_variance(params))

    def min_variance(self, params: Params) -> Scalar:
        """Return the variance without any news or memory."""
        return params.get("omega", 1.0)

    def forecasts_exactly(self, dist: Distribution) -> bool | None:
        """Return whether `expected_update` and `forecast_factors` give the mean of the variance.

        None leaves it to `Model.forecasts_exactly` to find out.
        """
        return None

    def forecast_factors(self, params: Params, horizon: int, power: int = 1) -> Scalar:
        """Return, per horizon, the Jensen correction `E[h^power] / h(E[state])^power`, in NumPy."""
        return 1.0

    def long_run_factor(self, params: Params, dist: Distribution, horizon: int) -> Scalar:
        """Return the Jensen correction of `long_run_variance`, given when shocks have faded.

        `params` has a vector for each parameter, and for each of the innovations' moments
        "absolute_mean" and "downside_variance".
        """
        return self.forecast_factors(params, horizon)[-1]


_NAMES = [name for name in vars(Extras) if not name.startswith("_")]
