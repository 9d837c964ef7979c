"""The fitted distribution of the standardised residual."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.batched_formulas import columns
from jaxvol.estimation.fitted_state import FittedState, OutputReader
from jaxvol.models.distributions.base import Distribution


@dataclass(frozen=True)
class FittedDistribution:
    """Each series' innovation distribution. Arguments broadcast against series x time."""

    dist: Distribution
    params: dict[str, Floats]

    @classmethod
    def of(cls, fitted: FittedState, series: Indices | slice, _: OutputReader) -> Self:
        fitted.model._require_unchanged()
        return cls(fitted.model.dist, columns(fitted.model, fitted.estimates.params[series]))

    def cdf(self, z: Any) -> Floats:
        return self.dist.cdf(self.params, z)

    def quantile(self, p: Any) -> Floats:
        return self.dist.quantile(self.params, p)

    def tail(self, level: float | Floats, shortfall: bool) -> Floats:
        """Return the quantile at `level`, or with `shortfall` the mean below it."""
        values = (self.dist.tail_mean if shortfall else self.dist.quantile)(self.params, level)
        count = len(next(iter(self.params.values())))
        return np.broadcast_to(values, (count, np.atleast_2d(level).shape[1]))
