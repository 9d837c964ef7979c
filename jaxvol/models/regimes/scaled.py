"""Regimes that share one recursion, and differ in its intercept or by a factor."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import Regimes, SquaredResidual, for_each_regime, in_regime
from jaxvol.models.variances.base import settled
from jaxvol.models.variances.lagged import OMEGA

_FACTOR = Parameter("g", 1.0, domain=(0.0, math.inf), start=3.0, logarithmic=True)


@dataclass(frozen=True)
class SharedRecursion(Regimes):
    """With `by_factor`, regime i has `g_i` times the variance, and `g_1` is 1. Else `omega_i`."""

    by_factor: ClassVar[bool] = True

    def levels(self) -> Iterable[Parameter]:
        omega = replace(OMEGA, start=0.1)
        if self.by_factor:
            return omega, *for_each_regime([_FACTOR], self.k)[1:]
        return for_each_regime([omega], self.k) if "variance" in self.switching else [omega]

    def factor(self, params: Params, regime: int) -> Scalar:
        return params[in_regime("g", regime)] if self.by_factor and regime else 1.0

    def mean_factor(self, params: Params) -> Scalar:
        if not self.by_factor:
            return 1.0
        return self.averaged(params, (self.factor(params, i) for i in range(self.k)))

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.factor(params, regime) * self.own(params, "omega", regime)

    def spread(self, singles: list[Params]) -> Params:
        found = dict(singles[0])
        for i, single in enumerate(singles):
            found[in_regime("omega", i)] = single["omega"]
            found[in_regime("g", i)] = single["omega"] / singles[0]["omega"]
        return found

    def long_run_variance(self, params: Params, law: Distribution) -> Scalar:
        level = self.averaged(params, (self.level(params, law, i) for i in range(self.k)))
        return settled(level, self.response(params, law, 0))

    def stationarity(self, params: Params, law: Distribution) -> dict[str, Scalar]:
        response = self.response(params, law, 0)
        return {} if isinstance(response, float) else {"persistence = 1": 1 - response}


def unscaled(shock: SquaredResidual, factor: Scalar) -> SquaredResidual:
    return SquaredResidual(shock.square / factor, shock.downside / factor)
