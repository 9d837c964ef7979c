"""The law of the standardised residual, as the fitted model has it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxvol.estimation.batched_formulas import columns
from jaxvol.estimation.fitted_state import Days, Record
from jaxvol.forecasting.regimes.mixtures import MixtureLaw
from jaxvol.models.distributions.base import Law
from jaxvol.models.regimes.model import RegimeModel
from jaxvol_kernels.panel import Floats, Indices


@dataclass(frozen=True)
class StandardLaw:
    """Each series' law. Arguments broadcast against series x time."""

    law: Law
    params: dict[str, Floats]

    def cdf(self, z: Any) -> Floats:
        return self.law.cdf(self.params, z)

    def quantile(self, p: Any) -> Floats:
        return self.law.quantile(self.params, p)

    def tail(self, level: float, shortfall: bool) -> Floats:
        """Return the quantile at `level`, or with `shortfall` the mean below it."""
        values = (self.law.tail_mean if shortfall else self.law.quantile)(self.params, level)
        count = len(next(iter(self.params.values())))
        return np.broadcast_to(values, (count, 1))


def standard_law(
    record: Record, series: Indices | slice = slice(None), days: Days = Record.watch
) -> StandardLaw | MixtureLaw:
    """Return the law of some series. That of a regime model changes from one day to the next."""
    if isinstance(record.model, RegimeModel):
        return MixtureLaw(record.take(series), days)
    return StandardLaw(record.model.dist, columns(record.model, record.estimates.params[series]))
