"""What a variance recursion provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxvol.models.laws.base import Law
from jaxvol.models.parameters import Params, Part, Scalar, Start


class Variance(Part, ABC):
    """A recursion whose state, a pytree of scalars, holds the coming day's variance."""

    # Whether the recursion has a corner where a residual is zero.
    kinked: ClassVar[bool] = False

    @abstractmethod
    def initial(self, params: Params, law: Law, presample: Scalar) -> Any:
        """Return the first day's state, if the variance before the sample was `presample`."""

    @abstractmethod
    def variance(self, params: Params, state: Any) -> Scalar: ...

    @abstractmethod
    def update(self, params: Params, state: Any, residual: Scalar) -> Any:
        """Return the next day's state."""

    @abstractmethod
    def starts(self) -> list[list[Start]]:
        """Return starting values for residuals of unit variance.

        Each group lies in a region where the likelihood may have a maximum of its own. The first
        group is the most usual one.
        """

    @abstractmethod
    def persistence(self, params: Params, law: Law) -> Scalar: ...

    @abstractmethod
    def long_run_variance(self, params: Params, law: Law) -> Scalar: ...

    def resting_variance(self, params: Params, law: Law) -> Scalar:
        """Return where a simulation starts: the long-run variance, if there is one."""
        long_run = self.long_run_variance(params, law)
        return jnp.where(jnp.isfinite(long_run), long_run, self._least_variance(params))

    def _least_variance(self, params: Params) -> Scalar:
        return 1.0

    def stability(self, params: Params) -> dict[str, Scalar]:
        """Name the quantities that, if negative, may let an error in the variance grow daily.

        The likelihood is then chaotic: a search can climb for ever and not reach a maximum.
        """
        return {}

    def positivity(self, params: Params) -> dict[str, Scalar]:
        """Name the quantities, beyond single parameters, that must not be negative."""
        return {}
