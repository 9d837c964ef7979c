"""Each series as a regression on its own past."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.prepare import min_returns, screen
from jaxvol.models.means.arma import ARMA
from jaxvol.qar.regressions import Regression, Solved, regress


@dataclass(frozen=True)
class DesignMatrix:
    """The regressors are a constant, the lags of `mean`, and those of the data."""

    data: Dataset
    mean: ARMA
    threads: int | None = None

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.mean.parameters]

    @cached_property
    def nobs(self) -> Indices:
        return np.maximum(self.data.lengths - self.mean.hold_back, 0)

    @cached_property
    def status(self) -> Statuses:
        """Why each series cannot be used, or else `CONVERGED`."""
        return screen(self.data.values, self.nobs, min_returns(len(self.names)), varying=True)

    def take(self, series: Indices | slice, *, single: bool = False) -> Self:
        return replace(self, data=self.data.take(series, single=single))

    def returns(self, series: int) -> Floats:
        values = self.data.values[series]
        return values[~np.isnan(values)]

    def days(self, series: int) -> Indices:
        """Return the rows of the data that a series' regression explains."""
        return np.flatnonzero(~np.isnan(self.data.values[series]))[self.mean.hold_back :]

    def regression(self, series: int) -> Regression:
        return self.regression_of(self.returns(series), self.data.regressors[self.days(series)])

    def regression_of(self, returns: Floats, regressors: Floats) -> Regression:
        """Lay out returns (... x time) and the regressors of those beyond the first lags."""
        first, count = self.mean.hold_back, len(regressors)
        x = np.ones((*returns.shape[:-1], count, len(self.names)))
        for column, lag in enumerate(self.mean.p, 1):
            x[..., column] = returns[..., first - lag :][..., :count]
        x[..., 1 + len(self.mean.p) :] = regressors
        return Regression(x, returns[..., first:])

    def regressions(self) -> Iterator[Regression | None]:
        usable = self.status == Status.CONVERGED
        return (self.regression(i) if flag else None for i, flag in enumerate(usable))

    def solve(self, taus: Floats) -> Solved:
        """Return series x tau (x coefficient). `taus` may have one row a series."""
        coefficients, status = regress(self.regressions(), taus, len(self.names), self.threads)
        return Solved(coefficients, np.maximum(status, self.status[:, None]))

    def quantiles(self, coefficients: Floats) -> Floats:
        """Return series x tau x time."""
        found = np.full((*coefficients.shape[:2], len(self.data.dates)), np.nan)
        with np.errstate(invalid="ignore"):
            for series in np.flatnonzero(~np.isnan(coefficients).all(axis=(1, 2))).tolist():
                x, days = self.regression(series).x, self.days(series)
                found[series][:, days] = np.einsum("ki,ti->kt", coefficients[series], x)
        return found


def check_loss(residuals: Floats, taus: Floats) -> Floats:
    """Return the loss of each of ... x tau x time."""
    return residuals * (taus[:, None] - (residuals < 0))
