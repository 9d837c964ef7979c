"""Regimes that each have a constant variance."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import SWITCHES, Regimes, for_each_regime, in_regime
from jaxvol.models.regimes.chain import Independent, MarkovChain
from jaxvol.models.regimes.filter import Path
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.constant import ConstantVariance
from jaxvol.models.variances.lagged import OMEGA


@dataclass(frozen=True)
class MarkovSwitching(Regimes):
    """A regression whose coefficients and variance `omega` switch; by default, all of them."""

    term = "markov"
    usual_switching = SWITCHES
    needs_switching_variance = False

    @property
    def variance_parameters(self) -> Iterable[Parameter]:
        omega = [replace(OMEGA, start=1.0)]
        return for_each_regime(omega, self.k) if "variance" in self.switching else omega

    @property
    def single(self) -> Variance:
        return ConstantVariance()

    def memory(self, params: Params, dist: Distribution, presample: Presample, reach: int) -> Any:
        return ()

    def variance_on(self, params: Params, memory: Any, path: Path) -> Scalar:
        return self.own(params, "omega", path[0])

    def update(self, params: Params, state: Any, residual: Scalar) -> Any:
        return ()

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.own(params, "omega", regime)

    def spread(self, singles: list[Params]) -> Params:
        omegas = {in_regime("omega", i): single["omega"] for i, single in enumerate(singles)}
        return {**singles[0], **omegas}

    def long_run_variance(self, params: Params, law: Distribution) -> Scalar:
        return self.averaged(params, (self.level(params, law, i) for i in range(self.k)))

    def stationarity(self, params: Params, law: Distribution) -> dict[str, Scalar]:
        return {}


@dataclass(frozen=True)
class Mixture(MarkovSwitching):
    """The same, with each day's regime independent of the last."""

    term = "mixture"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stay:
            raise ValueError("A mixture has no staying probabilities. Use markov(k) with stay.")

    @property
    def chain(self) -> MarkovChain:
        return Independent(self.k)
