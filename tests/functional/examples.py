"""Series and models that the tests of `jv.functional` share."""

from dataclasses import dataclass

import numpy as np
import pytest
from jax.scipy.special import i0e

import jaxvol as jv
from tests.models.regimes.table import ELABORATE, PLAIN
from tests.models.table import CASES

GARCH = {"mu": 0.05, "omega": 0.2, "alpha[1]": 0.15, "beta[1]": 0.75}
X, VARIANCE_X = np.random.default_rng(5).normal(size=(2, 600, 1))
VARIANCE_X = VARIANCE_X**2
QUICK = ("ar(1)+gjr(1,1)+t", "zero+inmean(log)+igarch(1,2)+normal", "gray")

every_model = pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=() if case.text in QUICK else pytest.mark.slow)
        for case in (*CASES, *PLAIN, *ELABORATE)
    ],
    ids=str,
)


def series(model="garch", params=GARCH, n_series=1, seed=0, **regressors):
    """Return series x time."""
    returns = jv.simulate(model, params, 600, n_series, seed=seed, **regressors).returns
    return returns.to_numpy().T.copy()


def with_measure():
    """Return returns, and a realised measure of their variance with one value missing."""
    simulated = jv.simulate("garch", GARCH, 600, seed=1)
    noise = np.random.default_rng(1).lognormal(0, 0.4, 600)
    measure = simulated.volatility[0].to_numpy() ** 2 * noise
    measure[50] = np.nan
    return simulated.returns[0].to_numpy(), measure


@dataclass(frozen=True)
class Own(jv.Variance):
    """A user's model. Only XLA has the Bessel function."""

    bessel: bool = False

    parameters = (
        jv.Parameter("omega", lower=1e-8, start=0.05),
        jv.Parameter("alpha", lower=0.0, start=0.08),
        jv.Parameter("beta", lower=0.0, upper=1.0, start=0.87),
    )

    def update(self, params, variance, residual):
        weight = 0.5 + i0e(variance) if self.bessel else 1.0
        return params["omega"] + params["alpha"] * weight * residual**2 + params["beta"] * variance
