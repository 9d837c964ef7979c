"""Moments of laws that are skewed and whose tails fall like powers."""

import math
from abc import abstractmethod
from collections.abc import Callable

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.quadrature import (
    FARTHEST,
    beyond_half_line,
    over_half_line,
    over_unit_interval_from_corner,
)
from jaxvol.models.parameters import Params, Scalar

# A mode this near the edge of an integral does its accuracy no harm.
_HARMLESS_GAP = 1e-3


class PowerTailedDistribution(Distribution):
    """A law whose tails fall like powers, often too slowly for plain quadrature of a moment."""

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
        joint = jnp.where(gap > _HARMLESS_GAP, gap, 0.25)
        near = joint * over_unit_interval_from_corner(lambda t: integrand(joint * t))
        return near + over_half_line(lambda t: integrand(joint + t))

    def half_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        def whole(near: Scalar, index: Scalar, side: int) -> Scalar:
            log_last = self.log_density(params, side * FARTHEST) + (power + 1) * math.log(FARTHEST)
            far = jnp.exp(log_last) * beyond_half_line(jnp.where(power < index, index - power, 1.0))
            return jnp.where(power < index, near + far, math.inf)

        near = super().half_moments(params, power)
        below, above = map(whole, near, self.tail_indices(params), (-1, 1))
        return below, above
