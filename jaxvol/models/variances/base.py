"""What a variance recursion provides."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Params, Part, Scalar, Start


class Presample(NamedTuple):
    """What a start-up rule says of the days before the sample.

    `surveyed` holds the sample means of `Variance.surveyed`, under the rule "sample" only.
    """

    variance: Scalar
    rule: str
    surveyed: tuple[Scalar, ...] = ()


class Variance(Part, ABC):
    """A recursion for the conditional variance.

    Only `parameters` and `update` must be written. The state is then the coming day's variance;
    for any other pytree of scalars, write `initial` and `variance` too.
    """

    # Whether `surveyed` is used.
    surveys: ClassVar[bool] = False
    # Whether `with_range` and `draw_range` are used.
    reads_range: ClassVar[bool] = False

    @property
    def convolves(self) -> bool:
        """Whether `convolve` replaces the steps, whose state is too large for vector registers."""
        return False

    @property
    def calibrated(self) -> tuple[str, ...]:
        """The parameters that a rule of their own finds from the residuals of the mean alone."""
        return ()

    @property
    def optional(self) -> tuple[str, ...]:
        """Those of them that the rule may leave out of a series' model, as exactly zero."""
        return ()

    @property
    def fewest_returns(self) -> int:
        """How many returns a fit needs, whatever the number of parameters."""
        return 0

    @abstractmethod
    def update(self, params: Params, state: Any, residual: Scalar) -> Any:
        """Return the next day's state."""

    def initial(self, params: Params, law: Distribution, presample: Presample) -> Any:
        """Return the first day's state."""
        return presample.variance

    def variance(self, params: Params, state: Any) -> Scalar:
        """Return the coming day's variance, from the state."""
        return state

    def shifted(self, params: Params, state: Any, amount: Scalar) -> Any:
        """Return the state as it would be if the coming day's `omega` were larger by `amount`."""
        return state + amount

    def with_range(self, params: Params, state: Any, log_range: Scalar) -> Any:
        """Return the state after a day with this `ln(high / low)`, which is zero if unknown."""
        return state

    def draw_range(self, params: Params, state: Any, noise: Scalar) -> Scalar:
        """Return the coming day's `ln(high / low)`, from a standard normal draw."""
        raise NotImplementedError

    def prepare(self, params: Params) -> Params:
        """Return what to compute once, ahead of the steps, and keep among the parameters."""
        return {}

    def surveyed(self, params: Params, presample: Scalar, residual: Scalar) -> tuple[Scalar, ...]:
        """Return the terms whose sample means the start-up needs, beyond the squared residual."""
        return ()

    def convolve(self, params: Params, state: Any, residuals: Scalar, amounts: Scalar) -> Scalar:
        """Return every day's variance at once. `amounts` are each day's additions to `omega`."""
        raise NotImplementedError

    def search_weights(self, params: Params) -> Params:
        """Return positive factors for some parameters, whose products are better to search over.

        No factor may depend on a parameter that has one.
        """
        return {}

    def starts(self) -> list[list[Start]]:
        """Return starting values for residuals of unit variance.

        Each group lies in a region where the likelihood may have a maximum of its own. The first
        group is the most usual one.
        """
        return [[self.default_start]]

    def persistence(self, params: Params, law: Distribution) -> Scalar:
        """Return the rate at which a shock to the variance decays."""
        return math.nan

    def long_run_variance(self, params: Params, law: Distribution) -> Scalar:
        """Return the variance that the recursion reverts to."""
        return math.nan

    def resting_variance(self, params: Params, law: Distribution) -> Scalar:
        """Return where a simulation starts: the long-run variance, if there is one."""
        long_run = self.long_run_variance(params, law)
        return jnp.where(jnp.isfinite(long_run), long_run, self._min_variance(params))

    def _min_variance(self, params: Params) -> Scalar:
        return params.get("omega", 1.0)

    def omega_for(self, params: Params, law: Distribution, long_run_variance: Scalar) -> Scalar:
        """Return the `omega` that gives this long-run variance."""
        return long_run_variance * (1 - self.persistence(params, law))

    def forecasts_exactly(self, law: Distribution) -> bool:
        """Return whether `expected_update` and `forecast_factors` give the mean of the variance."""
        return type(self).expected_update is not Variance.expected_update

    def expected_update(self, params: Params, law: Distribution, state: Any) -> Any:
        """Return the mean of the next day's state, over the coming day's residual."""
        raise NotImplementedError

    def forecast_factors(self, params: Params, horizon: int, power: int = 1) -> Scalar:
        """Return, for each day ahead, the mean of `h^power` over its value at the mean state."""
        return 1.0

    def rounding_error(self, params: Params, variance: Scalar) -> Scalar:
        """Return the relative error with which the parameters can express such a variance."""
        return 0.0

    def positivity(self, params: Params) -> dict[str, Scalar]:
        """Name the quantities, beyond single parameters, that must not be negative."""
        return {}

    def stationarity(self, params: Params, law: Distribution) -> dict[str, Scalar]:
        """Name what stationarity needs not to be negative, by what it means that it is zero."""
        persistence = self.persistence(params, law)
        return {} if isinstance(persistence, float) else {"persistence = 1": 1 - persistence}

    @property
    def may_be_chaotic(self) -> bool:
        return type(self).stability is not Variance.stability

    def stability(self, params: Params) -> dict[str, Scalar]:
        """Name the quantities that, if negative, may let an error in the variance grow daily.

        The likelihood is then chaotic: a search can climb for ever and not reach a maximum.
        """
        return {}


def settled(intercept: Scalar, persistence: Scalar) -> Scalar:
    """Return where `x = intercept + persistence x` settles, which may be at infinity."""
    decays = persistence < 1
    return jnp.where(decays, intercept / jnp.where(decays, 1 - persistence, 1.0), math.inf)
