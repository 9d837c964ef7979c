"""The models that the shared suite covers. A new model needs one row here, and its oracle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest

import jaxvol as jv
from tests.compiling import THOROUGH
from tests.oracles import Oracle
from tests.oracles.laws import Normal, StudentT
from tests.oracles.means import Autoregression
from tests.oracles.variances import Egarch, Garch, Gjr

START_UP_RULES = ("sample", "backcast", "unconditional")


@dataclass(frozen=True, eq=False)
class Case:
    """Model text, its oracle, and well-identified true parameters in the model's order."""

    text: str
    oracle: Oracle
    params: dict[str, float]

    def __str__(self):
        return self.text

    @cached_property
    def series(self):
        """A short series from the oracle. No residual is near 0, where differences meet a kink."""
        shocks = self.oracle.law.at(self.params).rvs(500, np.random.default_rng(11))
        return self.oracle.returns(self.params, shocks[np.abs(shocks) > 0.01])

    def simulate(self, n_obs, n_series, seed):
        return jv.simulate(self.text, self.params, n_obs, n_series, seed=seed).returns


def row(text, mean, variance, law, params):
    pairs = (pair.split("=") for pair in params.split())
    return Case(text, Oracle(mean(), variance(), law()), {name: float(x) for name, x in pairs})


# fmt: off
CASES = [
    row("const+garch(1,1)+normal", Autoregression, Garch, Normal,
        "mu=0.05 omega=0.2 alpha[1]=0.15 beta[1]=0.75"),
    row("ar(1)+gjr(1,1)+t", Autoregression, Gjr, StudentT,
        "mu=0.05 ar[1]=0.3 omega=0.2 alpha[1]=0.08 gamma[1]=0.2 beta[1]=0.7 nu=6"),
    row("const+egarch(1,1)+t", Autoregression, Egarch, StudentT,
        "mu=-0.05 omega=0.08 alpha[1]=0.3 gamma[1]=-0.12 beta[1]=0.9 nu=6"),
    row("zero+arch(2)+t", Autoregression, Garch, StudentT,
        "omega=0.8 alpha[1]=0.3 alpha[2]=0.2 nu=7"),
    row("zero+ar([1,3])+garch(2,[2])+normal", Autoregression, Garch, Normal,
        "ar[1]=0.3 ar[3]=-0.2 omega=0.3 alpha[1]=0.15 alpha[2]=0.15 beta[2]=0.55"),
    row("zero+gjr([2],2)+normal", Autoregression, Gjr, Normal,
        "omega=0.2 alpha[2]=0.15 gamma[2]=0.25 beta[1]=0.25 beta[2]=0.35"),
    row("zero+egarch(2,[2])+normal", Autoregression, Egarch, Normal,
        "omega=-0.1 alpha[1]=0.3 alpha[2]=0.2 gamma[1]=-0.15 gamma[2]=0.1 beta[2]=0.8"),
]
# fmt: on

every_case = pytest.mark.parametrize("case", CASES, ids=str)
every_start_up = pytest.mark.parametrize("init", START_UP_RULES)


def start_ups_in_turn(first):
    """Give each model one start-up rule, for tests in which every pair costs an XLA compile."""
    pairs = [
        (case, init)
        for position, case in enumerate(CASES, first)
        for turn, init in enumerate(START_UP_RULES)
        if THOROUGH or turn == position % len(START_UP_RULES)
    ]
    return pytest.mark.parametrize(("case", "init"), pairs, ids=str)
