"""Moments of skewed distributions with power-law tails."""

import math
from abc import abstractmethod
from collections.abc import Callable

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.quadrature import FAR_TAIL, GRADED_UNIT, HALF_LINE, LAST_NODE
from jaxvol.models.parameters import Params, Scalar

# A mode this near the edge of an integral does its accuracy no harm.
_HARMLESS_GAP = 1e-3


class PowerTailedDistribution(Distribution):
    """Its power-law tails often decay too slowly for plain quadrature of a moment."""

    @abstractmethod
    def tail_indices(self, params: Params) -> tuple[Scalar, Scalar]:
        """Return the powers from which the left and the right tail's moments are infinite."""

    @abstractmethod
    def mode(self, params: Params) -> Scalar:
        """Return where the density peaks, or roughly where if it is smooth there."""

    def expect_beyond(
        self, params: Params, function: Callable[[Scalar], Scalar], edge: Scalar, side: int
    ) -> Scalar:
        def integrand(distance: Scalar) -> Scalar:
            return jnp.exp(self.log_density(params, edge + side * distance)) * function(distance)

        # The peak may be narrow, or have a jump in curvature, so two rules meet there.
        gap = side * (self.mode(params) - edge)
        split = jnp.where(gap > _HARMLESS_GAP, gap, 0.25)
        near = split * GRADED_UNIT.integrate(lambda t: integrand(split * t))
        return near + HALF_LINE.integrate(lambda t: integrand(split + t))

    def half_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        def with_far_tail(near: Scalar, index: Scalar, side: int) -> Scalar:
            log_density = self.log_density(params, side * LAST_NODE)
            last = jnp.exp(log_density + (power + 1) * math.log(LAST_NODE))
            decay = jnp.where(power < index, index - power, 1.0)
            far = last * FAR_TAIL.integrate(lambda log_ratio: jnp.exp(-decay * log_ratio))
            return jnp.where(power < index, near + far, math.inf)

        near = super().half_moments(params, power)
        below, above = map(with_far_tail, near, self.tail_indices(params), (-1, 1))
        return below, above
