"""What a law provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax.numpy as jnp

from jaxvol.models.laws.quadrature import over_half_line
from jaxvol.models.parameters import Params, Part, Scalar, Start

# Below this a density is zero to double precision.
_NEGLIGIBLE_LOG_DENSITY = -700.0


class Law(Part, ABC):
    """The law of the standardised residual z, with mean 0 and variance 1.

    Only `log_density` must be written. The moments that follow it are JAX functions too, since
    constraints are differentiated through them.
    """

    @abstractmethod
    def log_density(self, params: Params, z: Scalar) -> Scalar:
        """Return the log density, elementwise in z."""

    def starts(self) -> list[Start]:
        """Return starting values to choose from, the most usual first."""
        return [self.default_start]

    def expect_beyond(
        self, params: Params, function: Callable[[Scalar], Scalar], edge: Scalar, side: int
    ) -> Scalar:
        """Return the mean of `function(|z - edge|)` where z is on one side (-1 or 1) of `edge`."""

        def integrand(distance: Scalar) -> Scalar:
            log_density = self.log_density(params, edge + side * distance)
            term = jnp.exp(log_density) * function(distance)
            return jnp.where(log_density > _NEGLIGIBLE_LOG_DENSITY, term, 0.0)

        return over_half_line(integrand)

    def half_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        """Return the means of `|z|^power 1[z < 0]` and of `|z|^power 1[z > 0]`."""

        def raised(distance: Scalar) -> Scalar:
            return jnp.exp(power * jnp.log(distance))

        below, above = (self.expect_beyond(params, raised, 0.0, side) for side in (-1, 1))
        return below, above

    def absolute_mean(self, params: Params) -> Scalar:
        """Return the mean of |z|."""
        return sum(self.half_moments(params, 1.0))

    def downside_variance(self, params: Params) -> Scalar:
        """Return the mean of z^2 1[z < 0]."""
        return self.half_moments(params, 2.0)[0]

    def kurtosis(self, params: Params) -> Scalar:
        """Return the mean of z^4, which may be infinite."""
        return sum(self.half_moments(params, 4.0))


class SymmetricLaw(Law):
    """A law that is symmetric about 0, and whose absolute moments have a closed form."""

    @abstractmethod
    def absolute_moment(self, params: Params, power: Scalar) -> Scalar:
        """Return the mean of |z|^power, which may be infinite."""

    def half_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        half = 0.5 * self.absolute_moment(params, power)
        return half, half

    def downside_variance(self, params: Params) -> Scalar:
        return 0.5
