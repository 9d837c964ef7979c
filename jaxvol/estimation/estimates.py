"""The numbers that a fit produces."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.status import Statuses
from jaxvol._util.stored_names import ESTIMATES, from_stored, to_stored
from jaxvol._util.typing import Floats, Indices, Mask


class Finding(IntEnum):
    """The bits of `Estimates.findings`, which files store."""

    ZEROS_SKIPPED = 1
    NO_ARCH = 2
    CUSP = 4


class Estimates(NamedTuple):
    """One row per series, in the user's units. What could not be computed is NaN.

    Attributes:
        covariances: Series x kind x parameter x parameter.
        at_bound: Series x constraint: which are active, in the order of `FittedState.bound_names`.
        fixed: The values of the fixed parameters, even where no fit was possible.
        iterations: How many times the solver evaluated derivatives.
        second_maximum: The parameters at the next best local maximum found. They are not saved.
        loglik_over_single_regime: What regimes add to the log-likelihood of a single one.
        findings: What estimation learnt that the parameters do not tell, as bits of `Finding`.
    """

    params: Floats
    covariances: Floats
    loglik: Floats
    nobs: Indices
    status: Statuses
    at_bound: Mask
    fixed: Floats
    iterations: Indices
    second_maximum: Floats
    loglik_over_single_regime: Floats
    findings: Indices

    def found(self, finding: Finding) -> Mask:
        return self.findings & finding > 0

    def record(self, finding: Finding, series: Mask | Indices) -> None:
        self.findings[series] |= finding

    def to_stored(self) -> dict[str, Any]:
        # Version 1 of both formats has this array, though the flag now comes from the data.
        unread = {"levels": np.zeros(len(self.status), dtype=bool)}
        return to_stored(ESTIMATES, **self._asdict()) | unread

    @classmethod
    def from_stored(cls, arrays: Mapping[str, Any]) -> "Estimates":
        optional = {"findings": np.zeros(len(arrays["status"]), dtype=np.int64)}
        return cls(**from_stored(ESTIMATES, {**optional, **arrays}))

    def put(self, series: Indices | slice, others: "Estimates") -> None:
        fields: list[Any] = list(self)
        for field, values in zip(fields, others, strict=True):
            field[series] = values

    def take(self, series: Indices | slice) -> "Estimates":
        fields: list[Any] = [field[series] for field in self]
        return Estimates(*fields)
