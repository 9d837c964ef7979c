"""Information criteria, of the whole likelihood or of the returns' part of a joint one."""

from typing import NamedTuple, Self

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.data.zeros import without_zeros
from jaxvol.estimation.filtering import return_density
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.models.inputs import has_measurement


class Criteria(NamedTuple):
    """For each series: the log-likelihood, the sample size and the parameters estimated."""

    loglik: Floats
    nobs: Floats
    k: Indices

    @classmethod
    def of(cls, fitted: FittedState) -> Self:
        nobs = np.where(fitted.estimates.nobs > 1, fitted.estimates.nobs, np.nan)
        return cls(fitted.estimates.loglik, nobs, fitted.n_estimated)

    @classmethod
    def of_returns(cls, fitted: FittedState) -> Self:
        """Leave out the measurement equation, so that any two models of the returns compare."""
        whole, variance = cls.of(fitted), fitted.model.variance
        if not has_measurement(variance):
            return whole
        trades = ~np.isnan(without_zeros(fitted.data, fitted.zero_inflated).values)
        loglik = np.nansum(fitted.outputs(return_density)[0], axis=1, where=trades)
        spared = set(variance.measurement_parameters) - set(fitted.estimator.fixed)
        loglik = np.where(np.isnan(whole.loglik), np.nan, loglik)
        return cls(loglik, whole.nobs, whole.k - len(spared))

    @property
    def aic(self) -> Floats:
        return -2 * self.loglik + 2.0 * self.k

    @property
    def bic(self) -> Floats:
        return -2 * self.loglik + np.log(self.nobs) * self.k

    @property
    def hqic(self) -> Floats:
        return -2 * self.loglik + 2 * np.log(np.log(self.nobs)) * self.k

    @property
    def shibata(self) -> Floats:
        return -2 * self.loglik / self.nobs + np.log1p(2 * self.k / self.nobs)
