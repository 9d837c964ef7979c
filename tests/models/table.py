"""The models that the shared suite covers. A new model needs one row here, and its oracle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest

import jaxvol as jv
from tests.compiling import THOROUGH
from tests.models.distribution_table import ROWS
from tests.oracles import Oracle
from tests.oracles.distributions import GeneralisedBetaT, Normal, StudentT
from tests.oracles.means import Autoregression, LogVarianceInMean, VarianceInMean, VolatilityInMean
from tests.oracles.powers import Aparch, Avgarch, Hentschel, Nagarch
from tests.oracles.variances import Component, Egarch, Garch, Gjr, Igarch

INITIALISATIONS = ("sample", "backcast", "unconditional")


@dataclass(frozen=True, eq=False)
class Case:
    """Model text, its oracle, and well-identified true parameters in the model's order."""

    text: str
    oracle: Oracle
    params: dict[str, float]

    def __str__(self):
        return self.text

    @cached_property
    def free(self):
        """The parameters that do not follow from the others."""
        parameters = jv.Model.parse(self.text).parameters
        return {p.name: self.params[p.name] for p in parameters if not p.derived}

    @property
    def held(self):
        """What a fit must be told. Samples of this size cannot tell `c` from `a`."""
        return {name: self.params[name] for name in ["c"] if name in self.params}

    @property
    def inits(self):
        """An integrated variance has no long-run level to start from."""
        return INITIALISATIONS[:2] if isinstance(self.oracle.variance, Igarch) else INITIALISATIONS

    @cached_property
    def series(self):
        """A short series from the oracle. No shock is near a kink, which differences would meet."""
        shocks = self.oracle.dist.at(self.params).rvs(500, np.random.default_rng(11))
        from_kink = np.minimum(np.abs(shocks), np.abs(shocks - self.params.get("shift[1]", 0.0)))
        return self.oracle.returns(self.params, shocks[from_kink > 0.01])

    def simulate(self, n_obs, n_series, seed):
        return jv.simulate(self.text, self.params, n_obs, n_series, seed=seed).returns


def row(text, mean, variance, dist, params):
    pairs = (pair.split("=") for pair in params.split())
    return Case(text, Oracle(mean(), variance(), dist()), {name: float(x) for name, x in pairs})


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
    row("arma(1,1)+aparch(1,1)+t", Autoregression, Aparch, StudentT,
        "mu=0.05 ar[1]=0.5 ma[1]=0.3 omega=0.2 alpha[1]=0.2 gamma[1]=0.4 beta[1]=0.7 delta=1.4 "
        "nu=7"),
    row("const+inmean(vol)+tgarch(1,1)+normal", VolatilityInMean, Avgarch, Normal,
        "mu=-0.1 kappa=0.2 omega=0.2 alpha[1]=0.25 gamma[1]=0.4 beta[1]=0.7"),
    row("zero+arma(0,1)+inmean(var)+nagarch(1,1)+t", VarianceInMean, Nagarch, StudentT,
        "ma[1]=0.3 kappa=0.1 omega=0.2 alpha[1]=0.12 shift[1]=0.6 beta[1]=0.7 nu=7"),
    row("zero+inmean(log)+igarch(1,2)+normal", LogVarianceInMean, Igarch, Normal,
        "kappa=0.2 omega=0.2 alpha[1]=0.3 beta[1]=0.35 beta[2]=0.35"),
    row("zero+avgarch(1,1)+t", Autoregression, Avgarch, StudentT,
        "omega=0.2 alpha[1]=0.25 gamma[1]=-0.2 shift[1]=0.5 beta[1]=0.65 nu=8"),
    row("zero+narch(2,[2])+normal", Autoregression, Aparch, Normal,
        "omega=0.25 alpha[1]=0.2 alpha[2]=0.2 beta[2]=0.5 delta=1.5"),
    row("zero+hentschel+normal", Autoregression, Hentschel, Normal,
        "omega=-0.3 alpha[1]=0.45 gamma[1]=0.2 shift[1]=0.3 beta[1]=0.7 delta=0.5 power=1.3"),
    row("zero+cgarch+normal", Autoregression, Component, Normal,
        "omega=0.03 alpha[1]=0.25 beta[1]=0.45 rho=0.985 phi=0.06"),
    row("zero+arma(2,[2])+constvar+t", Autoregression, Garch, StudentT,
        "ar[1]=0.5 ar[2]=-0.3 ma[2]=0.6 omega=2 nu=6"),
    row("zero+arch(1)+gbt", Autoregression, Garch, GeneralisedBetaT,
        "omega=0.8 alpha[1]=0.3 a=1 b=2.5 c=3"),
    *(row(*arguments) for arguments in ROWS),
]
# fmt: on

every_case = pytest.mark.parametrize("case", CASES, ids=str)
every_case_and_init = pytest.mark.parametrize(
    ("case", "init"), [(case, init) for case in CASES for init in case.inits], ids=str
)


def inits_in_turn(first, in_full=0, only=lambda position, case: True):
    """Give each model one initialisation, for tests in which every pair costs long compiles.

    The leading `in_full` models get every rule, and those that fail `only` none. A thorough run
    takes every pair.
    """
    pairs = [
        (case, init)
        for position, case in enumerate(CASES)
        for turn, init in enumerate(case.inits)
        if THOROUGH
        or position < in_full
        or (only(position, case) and turn == (first + position) % len(case.inits))
    ]
    return pytest.mark.parametrize(("case", "init"), pairs, ids=str)
