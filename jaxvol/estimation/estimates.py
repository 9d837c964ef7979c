"""The numbers that a fit produces."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxvol._util.status import Statuses
from jaxvol._util.stored_names import ESTIMATES, from_stored, to_stored
from jaxvol._util.typing import Floats, Indices, Mask


class Estimates(NamedTuple):
    """One row per series, in the user's units. What could not be computed is NaN.

    Attributes:
        covariances: Series x kind x parameter x parameter.
        at_bound: Series x constraint: which are active, in the order of `FittedState.bound_names`.
        fixed: The values of the fixed parameters, even where no fit was possible.
        iterations: How many times the solver evaluated derivatives.
        looks_like_prices: Whether the series seems to hold levels, not returns.
        second_maximum: The parameters at the next best local maximum found. They are not saved.
        loglik_over_single_regime: What regimes add to the log-likelihood of a single one.
    """

    params: Floats
    covariances: Floats
    loglik: Floats
    nobs: Indices
    status: Statuses
    at_bound: Mask
    fixed: Floats
    iterations: Indices
    looks_like_prices: Mask
    second_maximum: Floats
    loglik_over_single_regime: Floats

    def to_stored(self) -> dict[str, Any]:
        return to_stored(ESTIMATES, **self._asdict())

    @classmethod
    def from_stored(cls, arrays: Mapping[str, Any]) -> "Estimates":
        return cls(**from_stored(ESTIMATES, arrays))

    def put(self, series: Indices | slice, others: "Estimates") -> None:
        fields: list[Any] = list(self)
        for field, values in zip(fields, others, strict=True):
            field[series] = values

    def take(self, series: Indices | slice) -> "Estimates":
        fields: list[Any] = [field[series] for field in self]
        return Estimates(*fields)
