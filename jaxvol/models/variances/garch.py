"""Variances that are linear in past squared residuals.

ARCH is from Engle (1982), GARCH from Bollerslev (1986), IGARCH from Engle and Bollerslev (1986),
and GJR from Glosten, Jagannathan and Runkle (1993).
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.lags import LagOrder, as_lags, lags_text
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.lagged import (
    OMEGA,
    LaggedVariance,
    alphas,
    betas,
    gammas,
    split_evenly,
)


@dataclass(frozen=True, init=False)
class GARCH(LaggedVariance):
    """`h = omega + sum alpha[i] e[t-i]^2 + sum beta[j] h[t-j]`, with p alphas and q betas."""

    term = "garch"
    _suits_float32 = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return OMEGA, *alphas(self.p), *betas(self.q)

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        return params[f"alpha[{lag}]"] * residual**2

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return params[f"alpha[{lag}]"]


@dataclass(frozen=True, init=False)
class ARCH(GARCH):
    """`h = omega + sum alpha[i] e[t-i]^2`."""

    def __init__(self, p: LagOrder = 1) -> None:
        super().__init__(as_lags("p", p, minimum=1), 0)

    def __str__(self) -> str:
        return f"arch({lags_text(self.p)})"


@dataclass(frozen=True, init=False)
class IGARCH(GARCH):
    """GARCH whose last beta makes the alphas and betas sum to one."""

    term = "igarch"
    always_integrated = True

    def __init__(self, p: LagOrder = 1, q: LagOrder = 1) -> None:
        super().__init__(as_lags("p", p, minimum=1), as_lags("q", q, minimum=1))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        *free, last = super().parameters
        return *free, replace(last, derived=True)

    def derive(self, params: Params) -> Params:
        _, *others, last = self.parameters
        return {last.name: 1 - sum(params[parameter.name] for parameter in others)}

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return dict(self.derive(params))

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return 1.0


@dataclass(frozen=True, init=False)
class GJR(GARCH):
    """GARCH, in which a negative residual has the coefficient `alpha[i] + gamma[i]`."""

    term = "gjr"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        shared, end = super().parameters, 1 + len(self.p)
        return *shared[:end], *gammas(self.p), *shared[end:]

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        gamma = params[f"gamma[{lag}]"]
        return (params[f"alpha[{lag}]"] + jnp.where(residual < 0, gamma, 0.0)) * residual**2

    def symmetric_news(self, params: Params, lag: int, level: Scalar) -> Scalar:
        return self._arch_coefficient(params, lag, 0.5) * level

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return self._arch_coefficient(params, lag, dist.downside_variance(params))

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {f"alpha[{i}] + gamma[{i}]": self._arch_coefficient(params, i, 1.0) for i in self.p}

    @property
    def one_sided_bounds(self) -> dict[str, tuple[str, ...]]:
        return {
            f"gamma[{i}]": (f"alpha[{i}] at its lower bound", f"alpha[{i}] + gamma[{i}] = 0")
            for i in self.p
        }

    def starts(self) -> list[list[Start]]:
        # One huge fall, such as an unadjusted split, puts a maximum where falls are ignored.
        rises = split_evenly("alpha", self.p, 0.05) | split_evenly("gamma", self.p, -0.05)
        return [*super().starts(), [self._start(0.025, 0.995, 1.0) | rises]]

    def _arch_coefficient(self, params: Params, lag: int, downside: Scalar) -> Scalar:
        return params[f"alpha[{lag}]"] + downside * params[f"gamma[{lag}]"]

    def _news_start(self, total: float) -> Start:
        return split_evenly("alpha", self.p, total / 2) | split_evenly("gamma", self.p, total)
