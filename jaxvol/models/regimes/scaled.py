"""Regimes that share one recursion, and differ in its intercept or by a factor."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import Regimes, SquaredResidual, for_each_regime, in_regime
from jaxvol.models.variances.base import steady_state
from jaxvol.models.variances.lagged import OMEGA

_FACTOR = Parameter("g", 1.0, domain=(0.0, math.inf), start=3.0, logarithmic=True)


@dataclass(frozen=True)
class SharedRecursion(Regimes):
    """With `by_factor`, regime i scales the variance by `g_i`, with `g_1` = 1. Else `omega_i`."""

    by_factor: ClassVar[bool] = True

    def level_parameters(self, start: float = 0.1) -> Iterable[Parameter]:
        omega = replace(OMEGA, start=start)
        if self.by_factor:
            return omega, *for_each_regime([_FACTOR], self.k)[1:]
        return for_each_regime([omega], self.k) if "variance" in self.switching else [omega]

    def factor(self, params: Params, regime: int) -> Scalar:
        return params[in_regime("g", regime)] if self.by_factor and regime else 1.0

    def mean_factor(self, params: Params) -> Scalar:
        if not self.by_factor:
            return 1.0
        return self.ergodic_mean(params, (self.factor(params, i) for i in range(self.k)))

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.factor(params, regime) * self.own(params, "omega", regime)

    def spread(self, singles: list[Params]) -> Params:
        found = dict(singles[0])
        for i, single in enumerate(singles):
            found[in_regime("omega", i)] = single["omega"]
            if self.by_factor:
                found[in_regime("g", i)] = single["omega"] / singles[0]["omega"]
        return found

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        level = self.ergodic_mean(params, (self.level(params, dist, i) for i in range(self.k)))
        return steady_state(level, self.regime_persistence(params, dist, 0))

    def stationarity(self, params: Params, dist: Distribution) -> dict[str, Scalar]:
        within = self.regime_persistence(params, dist, 0)
        return {} if isinstance(within, float) else {"persistence = 1": 1 - within}

    def unscaled(self, params: Params, regime: int, e2: SquaredResidual) -> SquaredResidual:
        factor = self.factor(params, regime)
        return SquaredResidual(e2.square / factor, e2.downside / factor)
